"""The microscope's settings, filled in from a layer's scale and metadata."""

import contextlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import platformdirs
from magicgui.widgets import ComboBox, LineEdit

from napari_dprior import drafts, optics
from napari_dprior.viewer.source import Source
from napari_dprior.viewer.widgets.controls import Scope
from napari_dprior.viewer.widgets.panel import form, link, text_label

_SEVERAL = " For several channels, give one for each, with semicolons between."
_UNKNOWN = "?"


class OpticsForm:
    """A field for each setting."""

    def __init__(self) -> None:
        self.fields = {
            name: LineEdit(
                name=name,
                label=one.label,
                tooltip=f"{one.help}.{_SEVERAL * (name in optics.BY_CHANNEL)}",
            )
            for name, one in optics.SETTINGS.items()
        }
        names = (
            "Estimated",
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
        self.controls: dict[str, Any] = {"modality": self.modality, **self.fields}
        self.kept = text_label("kept")
        self.kept.native.linkActivated.connect(lambda _: self.forget())
        self.form = form(form(*self.controls.values()), self.kept, labels=False, visible=False)
        self.kept.hide()
        self._filled_from: object = None
        self._own, self._typed, self._filling = _texts([{}]), TypedOptics(), False
        self.modality.changed.connect(self._show_fields)
        for name, control in self.controls.items():
            control.changed.connect(lambda _, name=name: self._remember(name))
        self._show_fields()

    def name_empty(self, word: str) -> None:
        """Say what becomes of a setting that is left empty."""
        for field in self.fields.values():
            field.native.setPlaceholderText(word)
        self.modality.native.setItemText(0, word.capitalize())

    def fill(self, sources: list[Source]) -> None:
        """Show what the layers say, and elsewhere what was last typed."""
        known = [entry for source in sources for entry in source.optics]
        if (basis := ([source.identity for source in sources], known)) == self._filled_from:
            return
        self._filled_from, self._own = basis, _texts(known)
        kept = {
            name: text
            for name, text in self._typed.applying_to(self._own).items()
            if text.count(";") + 1 in (1, len(known))
            and (name != "modality" or text in self.modality.choices)
        }
        self._show(self._own | kept)
        names = [self.controls[name].label.split(",")[0] for name in kept]
        self.kept.value = f"Kept from before: {', '.join(names)}. {link('Clear')}"
        self.kept.visible = bool(kept)

    def forget(self) -> None:
        """Go back to what the layers say."""
        self._typed.clear()
        self._show(self._own)
        self.kept.hide()

    def take(self, given: Any) -> None:
        """Show a protocol's optics over those of the layers, as if they were typed."""
        self.forget()
        for name, text in _texts(given if isinstance(given, list) else [given or {}]).items():
            if text:
                self.controls[name].value = text

    def follow(self, scope: Scope, layer: Any) -> None:
        """Fill in from a layer. One with no plane at the sliders is reported at the press."""
        with contextlib.suppress(ValueError):
            self.fill(scope.sources(layer, upright=True))

    def by_source(self, sources: list[Source], in_3d: bool) -> list[Any]:
        """Return the `optics` of `deblur` for each source."""
        if not all(source.upright for source in sources):
            raise ValueError(
                "The optics describe planes of y and x, and the viewer shows another section. "
                "Roll the axes back, or choose 3D."
            )
        entries = iter(self._by_channel(sources))
        return [
            source.stack(source.depth_axis() if in_3d else None).by_channel(
                [next(entries) for _ in source.optics]
            )
            for source in sources
        ]

    def for_protocol(self, sources: list[Source], in_3d: bool) -> Any:
        """Return only the optics that were typed, since other files state their own."""
        theirs = {name for name, field in self.controls.items() if field.value == self._own[name]}
        # A pinhole or a sheet means nothing without its kind of microscope.
        if any(self._applies(name) and name not in theirs for name in optics.ONLY_FOR):
            theirs.discard("modality")
        # Planes use optics only if some are stated, so the objective stands for that choice.
        if not in_3d and theirs == set(self.controls):
            theirs.discard("na")
        each = [
            {name: value for name, value in entry.items() if name not in theirs}
            for entry in self._by_channel(sources)
        ]
        return each[0] if each == each[:1] * len(each) else each

    def _by_channel(self, sources: list[Source]) -> list[dict[str, Any]]:
        typed = {
            name: _numbers(field) for name, field in self.fields.items() if self._applies(name)
        }
        given = {name: values if len(values) > 1 else values[0] for name, values in typed.items()}
        plain = optics.plain(given | {"modality": self.modality.value or None})
        known = [entry for source in sources for entry in source.optics]
        # The form has one modality, so channels that differ keep their own until one is chosen.
        differ = not self.modality.value and len({entry.get("modality") for entry in known}) > 1
        kept = ("modality", *optics.ONLY_FOR) if differ else ()
        own = [{name: entry[name] for name in kept if name in entry} for entry in known]
        return optics.overridden(own, plain)

    def _show(self, texts: dict[str, str]) -> None:
        self._filling = True
        for name, control in self.controls.items():
            control.value = texts[name]
        self._filling = False

    def _remember(self, name: str) -> None:
        if not self._filling:
            self._typed.note(name, self.controls[name].value, self._own[name])

    def _applies(self, name: str) -> bool:
        return name not in optics.ONLY_FOR or self.modality.value in optics.ONLY_FOR[name]

    def _show_fields(self) -> None:
        for name in optics.ONLY_FOR:
            self.fields[name].visible = self._applies(name)


def _texts(each: list[dict[str, Any]]) -> dict[str, str]:
    """Return what the controls show for the optics of some channels."""
    modalities = {entry.get("modality", "") for entry in each}
    texts = {"modality": modalities.pop() if len(modalities) == 1 else ""}
    for name in optics.SETTINGS:
        values = [entry.get(name) for entry in each[: None if name in optics.BY_CHANNEL else 1]]
        words = [_UNKNOWN if value is None else f"{value:.4g}" for value in values]
        texts[name] = "; ".join(words) if any(values) else ""
    return texts


def _numbers(field: LineEdit) -> list[float | None]:
    words = field.value.replace(";", " ").replace(", ", " ").replace(",", ".").split() or [_UNKNOWN]
    try:
        return [None if word == _UNKNOWN else float(word) for word in words]
    except ValueError:
        raise ValueError(
            f"'{field.value}' is no number, for {field.label}. Type one, or leave it empty."
        ) from None


FORMAT_VERSION = 1


def settings_path() -> Path:
    """Return where they are kept."""
    return platformdirs.user_config_path("napari-dprior", appauthor=False) / "typed_optics.json"


class TypedOptics:
    """For each setting, the text that was typed, and the layer's own text that it replaced.

    All widgets share the file. If it cannot be used, each still remembers for itself.
    """

    def __init__(self) -> None:
        self._entries: dict[str, tuple[str, str]] = {}
        self._can_share = True

    def applying_to(self, own: Mapping[str, str]) -> dict[str, str]:
        """Return the texts for a layer that says nothing, or says what was corrected before."""
        self._read()
        return {
            name: text
            for name, (text, replaced) in self._entries.items()
            if own.get(name) in ("", replaced) and text != own[name]
        }

    def note(self, name: str, text: str, own: str) -> None:
        self._read()
        self._entries[name] = text, own
        if text == own:
            del self._entries[name]
        self._write()

    def clear(self) -> None:
        self._entries = {}
        self._write()

    def _read(self) -> None:
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            content = json.loads(settings_path().read_text("utf-8"))
            self._can_share &= content["format_version"] <= FORMAT_VERSION
            if self._can_share:
                self._entries = {k: (str(a), str(b)) for k, (a, b) in content["typed"].items()}

    def _write(self) -> None:
        if not self._can_share:
            return
        content = {"format_version": FORMAT_VERSION, "typed": self._entries}
        try:
            settings_path().parent.mkdir(parents=True, exist_ok=True)
            with drafts.drafted(settings_path()) as (draft,):
                draft.write_text(json.dumps(content), "utf-8")
        except OSError:
            self._can_share = False
