"""Where a blur that is not estimated comes from: a kernel layer, or the optics."""

import typing
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import FloatSpinBox, PushButton
from napari.layers import Image

from napari_dprior import api
from napari_dprior.io import record
from napari_dprior.io.kernel_file import Kernel
from napari_dprior.notices import in_words
from napari_dprior.optics import Optics
from napari_dprior.viewer import drawing, reader
from napari_dprior.viewer.report import IN_WIDGET
from napari_dprior.viewer.source import Source
from napari_dprior.viewer.widgets.actions import ask_for_path
from napari_dprior.viewer.widgets.controls import Scope
from napari_dprior.viewer.widgets.optics_form import OpticsForm
from napari_dprior.viewer.widgets.panel import JobWidget, Task, form

_MAX_CHANNELS = 8


class GivenPsf(typing.Protocol):
    """What the dock needs from each of these."""

    form: Any

    def to_make(self) -> Task | None:
        """Return the task that makes the PSFs' layers, unless they are there and up to date."""

    def layers(self, sources: Sequence[Source]) -> list[Any]:
        """Return the PSF's layer for each source."""

    def remarks(self) -> list[str]:
        """Return rich text on how the PSFs were made."""


class KernelLayers:
    """A menu of layers, and one more for each channel of a composite."""

    def __init__(self, widget: JobWidget) -> None:
        self._widget = widget
        self._files: dict[str, Path] = {}
        tooltip = "A kernel that was estimated before, or a measured PSF."
        self.kernel = widget.layer_choice("kernel", Image, tooltip, "Choose a layer")
        tooltip = "This channel's own PSF."
        self.by_channel = [
            widget.layer_choice(f"kernel_{n}", Image, tooltip, "The kernel above")
            for n in range(_MAX_CHANNELS)
        ]
        self.save_button = PushButton(
            text="Save kernel...", name="save_button", tooltip="Write the kernel as a float TIFF."
        )
        self.save_button.changed.connect(lambda: widget.guarded(lambda: self._save(self._chosen())))
        self.form = form(self.kernel, *self.by_channel, self.save_button, visible=False)

    def fit(self, channels: Sequence[Any]) -> None:
        """Show a menu for each of several channels."""
        for number, menu in enumerate(self.by_channel):
            menu.visible = number < len(channels) > 1
            if number < len(channels):
                menu.label = f"for {channels[number].name[-14:]}"

    def to_make(self) -> None:
        return None

    def layers(self, sources: Sequence[Source]) -> list[Any]:
        count = len(sources)
        own = [*(menu.value for menu in self.by_channel if count > 1), *[""] * count][:count]
        return [self._chosen() if layer == "" else layer for layer in own]

    def remarks(self) -> list[str]:
        return []

    def take(self, kernel: Kernel, name: str) -> int:
        """Add a protocol's PSFs as layers, choose them, and return their number."""
        made, viewer = reader.layers_of_kernel(kernel, f"{name} PSF"), self._widget.viewer
        with self._widget.showcase.keeping_selection():
            added = [viewer.add_image(data, **more, visible=False) for data, more, _ in made]
        self.kernel.value = added[0]
        for number, menu in enumerate(self.by_channel):
            menu.value = added[number] if number < len(added) else ""
        return len(added)

    def file_of(self, layer: Any) -> Path:
        """Return the file that holds a kernel, and ask for one if there is none."""
        if path := self._files.get(str(layer.unique_id)) or layer.source.path or self._save(layer):
            return Path(path)
        raise ValueError(f"Code needs '{layer.name}' in a file. Save it, or save a protocol.")

    def _chosen(self) -> Any:
        if self.kernel.value == "":
            raise ValueError("No kernel is chosen. Choose a kernel layer, or open a PSF first.")
        return self.kernel.value

    def _save(self, layer: Any) -> Path | None:
        from napari_dprior.io import tiff_writing
        from napari_dprior.viewer import writer

        image = writer.kernel_image(layer.as_layer_data_tuple())
        # As `save_kernel` does, write a plain TIFF wherever ImageJ's kind holds the axes.
        plain = replace(image, flavour="imagej") if image.flavour == "ome" else image
        suffix = tiff_writing.suffix_for(plain)
        kinds = {f"TIFF (*{suffix})": suffix}
        if path := ask_for_path(self._widget, "Save kernel", layer.name, kinds):
            writer.write_image(path, image if ".ome." in path.name else plain)
            self._files[str(layer.unique_id)] = path
            self._widget.announce("The kernel is saved.")
        return path


class MadeLayers:
    """The layers of some PSFs, with all that they were made from."""

    def __init__(self, widget: JobWidget) -> None:
        self._showcase = widget.showcase
        self._basis: object = None
        self._shown: list[Any] = []

    def are_of(self, basis: object) -> bool:
        return basis == self._basis and all(self._showcase.find(x.identity) for x in self._shown)

    def replace(self, basis: object, add: Callable[[], list[Any]]) -> None:
        """Remove the earlier layers that the user has left as they were, and add others."""
        with self._showcase.keeping_selection():
            for shown in self._shown:
                self._showcase.discard(shown)
            self._basis, self._shown = basis, add()

    def layers(self) -> list[Any]:
        layers = [self._showcase.find(shown.identity) for shown in self._shown]
        if not layers or None in layers:
            raise ValueError("There is no PSF yet. Press the main button to make it.")
        return layers


class TheoreticalPsf:
    """Makes the PSF of the optics for each chosen channel."""

    def __init__(self, widget: JobWidget, scope: Scope, optics: OpticsForm) -> None:
        self._widget, self._scope, self._optics = widget, scope, optics
        self._made, self._remarks = MadeLayers(widget), list[str]()
        self.depth = FloatSpinBox(
            name="depth",
            label="depth, µm",
            max=2000,
            tooltip="How far the focus is from the coverslip.",
        )
        self.form = form(self.depth, visible=False)

    def to_make(self) -> Task | None:
        sources = self._scope.sources(self._widget.layer.value)
        if not self._scope.in_3d:
            raise ValueError(
                "The optics give a 3D PSF, so choose 3D. For a plane, let the blur be estimated, "
                "and tick Use the optics on planes, under Advanced."
            )
        settings, depth = self._optics.by_source(sources, in_3d=True), self.depth.value
        basis = [(source.identity, source.origin) for source in sources], settings, depth
        if self._made.are_of(basis):
            return None

        def add(psfs: list[Any]) -> list[Any]:
            below, shown = 0, []
            for source, optics, psf in zip(sources, settings, psfs, strict=True):
                note = record.record(theoretical_psf={"optics": optics, "depth": depth})
                data, keywords, kind = drawing.psf_layer(
                    source, psf, source.depth_axis(), note, below
                )
                named = data, keywords | {"name": f"{source.name} theoretical PSF"}, kind
                shown.append(self._widget.showcase.show(named))
                below += psf.shape[-2] + drawing.gap_beside(source)
            return shown

        def finish(psfs: list[Any]) -> None:
            from napari_dprior.psf import theory

            self._made.replace(basis, lambda: add(psfs))
            first = settings[0] if isinstance(settings[0], dict) else np.ravel(settings[0])[0]
            self._remarks = [in_words(theory.assumptions(Optics(**first)), names=IN_WIDGET)]

        return lambda _: [api.psf_from_optics(one, depth=depth) for one in settings], finish

    def layers(self, sources: Sequence[Source]) -> list[Any]:
        return self._made.layers()

    def remarks(self) -> list[str]:
        return self._remarks
