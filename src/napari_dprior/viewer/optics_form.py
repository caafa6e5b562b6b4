"""The microscope's settings, filled in from a layer's scale and metadata."""

import contextlib
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox, LineEdit

from napari_dprior import optics
from napari_dprior.formats import known_optics, notes
from napari_dprior.formats.picture import Channel, Lens
from napari_dprior.viewer.job import form
from napari_dprior.viewer.scope import Scope
from napari_dprior.viewer.source import Source

_FIELDS = {
    "na": ("NA", "The objective's numerical aperture."),
    "refractive_index": ("immersion index", "Air has 1, water 1.333 and oil 1.515."),
    "sample_index": ("sample index", "Water has 1.333, cells about 1.37 and glycerol 1.47."),
    "wavelength": ("emission, µm", "For several channels, one for each, with semicolons between."),
    "excitation": ("excitation, µm", "For several channels, one for each."),
    "pinhole": ("pinhole, AU", "Its diameter in Airy units. For several channels, one for each."),
    "sheet_thickness": ("sheet, µm", "The light sheet's thickness, at half its peak."),
    "pixel_size": ("pixel, µm", "In the specimen."),
    "z_step": ("z step, µm", "Between planes."),
}
_UNKNOWN = "?"


class OpticsForm:
    """`if_empty` says what becomes of a setting that is left empty."""

    def __init__(self, if_empty: str = "estimated") -> None:
        self.fields = {
            name: LineEdit(name=name, label=label, tooltip=tooltip)
            for name, (label, tooltip) in _FIELDS.items()
        }
        for field in self.fields.values():
            field.native.setPlaceholderText(if_empty)
        names = (
            if_empty.capitalize(),
            "Widefield",
            "Confocal",
            "Light sheet",
            "Spinning disc",
            "Two-photon",
        )
        choices = list(zip(names, ("", *optics.MODALITIES), strict=True))
        self.modality = ComboBox(
            name="modality", choices=choices, tooltip="The kind of microscope."
        )
        self.form = form(self.modality, *self.fields.values(), visible=False)
        self._filled_from: object = None
        self.modality.changed.connect(self._show_fields)
        self._show_fields()

    def fill(self, sources: list[Source]) -> None:
        """Show what the layers say. What the user typed stays until they say something else."""
        known = [entry for source in sources for entry in _known(source)]
        if (basis := ([source.identity for source in sources], known)) == self._filled_from:
            return
        self._filled_from = basis
        modalities = {entry.get("modality", "") for entry in known}
        self.modality.value = modalities.pop() if len(modalities) == 1 else ""
        for name, field in self.fields.items():
            values = [
                entry.get(name) for entry in known[: None if name in optics.BY_CHANNEL else 1]
            ]
            texts = [_UNKNOWN if value is None else f"{value:.4g}" for value in values]
            field.value = "; ".join(texts) if any(values) else ""

    def follow(self, scope: Scope, layer: Any) -> None:
        """Fill in from a layer. One with no plane at the sliders is reported at the press."""
        with contextlib.suppress(ValueError):
            self.fill(scope.sources(layer))

    def by_source(self, sources: list[Source], in_3d: bool) -> list[Any]:
        """Return the `optics` of `deblur` for each source."""
        typed = {
            name: _numbers(field) for name, field in self.fields.items() if self._applies(name)
        }
        given = {name: values if len(values) > 1 else values[0] for name, values in typed.items()}
        plain = optics.plain(given | {"modality": self.modality.value or None})
        counts = [_channels(source) for source in sources]
        known = [entry for source in sources for entry in _known(source)]
        # The form has one modality, so channels that differ keep their own until one is chosen.
        differ = not self.modality.value and len({entry.get("modality") for entry in known}) > 1
        kept = ("modality", *optics.ONLY_FOR) if differ else ()
        own = [{name: entry[name] for name in kept if name in entry} for entry in known]
        entries = iter(known_optics.overridden(own, plain))
        found = []
        for source, count in zip(sources, counts, strict=True):
            each = np.array([next(entries) for _ in range(count)])
            shape = [count if letter == "C" else 1 for letter in source.letters]
            shape = np.delete(shape, source.depth_axis()).tolist() if in_3d else shape
            found.append(each.reshape(shape).tolist() if count > 1 else each[0])
        return found

    def _applies(self, name: str) -> bool:
        return name not in optics.ONLY_FOR or self.modality.value in optics.ONLY_FOR[name]

    def _show_fields(self) -> None:
        for name in optics.ONLY_FOR:
            self.fields[name].visible = self._applies(name)


def _channels(source: Source) -> int:
    return source.planes[source.letters.index("C")] if "C" in source.letters else 1


def _known(source: Source) -> list[dict[str, Any]]:
    described, depth = source.metadata.get(notes.KEY) or {}, source.focus_axis
    channels = [notes.channel_of(fields) for fields in described.get("channels", ())]
    first = (
        source.origin[source.plane_axes[source.letters.index("C")]] if "C" in source.letters else 0
    )
    channels = [*channels[first:], *[Channel()] * _channels(source)][: _channels(source)]
    z_step = None if depth is None else source.microns(source.plane_axes[depth])
    lens, pixel_size = Lens(**described.get("lens", {})), list(map(source.microns, source.axes))
    return [known_optics.of_channel(lens, channel, pixel_size, z_step) for channel in channels]


def _numbers(field: LineEdit) -> list[float | None]:
    words = field.value.replace(";", " ").replace(", ", " ").replace(",", ".").split() or [_UNKNOWN]
    try:
        return [None if word == _UNKNOWN else float(word) for word in words]
    except ValueError:
        raise ValueError(
            f"'{field.value}' is no number, for {field.label}. Type one, or leave it empty."
        ) from None
