"""From a stack of beads in the viewer to a PSF for each channel."""

import contextlib
import html
from collections.abc import Sequence
from typing import Any

import numpy as np
from magicgui.widgets import FloatSpinBox
from napari.layers import Image

from napari_dprior import api
from napari_dprior.io import record
from napari_dprior.io.kernel_file import match_channels
from napari_dprior.options import Options
from napari_dprior.progress import Monitor
from napari_dprior.reports import beads
from napari_dprior.result import MeasuredPsf
from napari_dprior.viewer import drawing
from napari_dprior.viewer.kernel_layers import join_layers
from napari_dprior.viewer.showcase import Shown, channels_of
from napari_dprior.viewer.source import Source, go_to
from napari_dprior.viewer.widgets.given_psfs import MadeLayers
from napari_dprior.viewer.widgets.optics_form import OpticsForm
from napari_dprior.viewer.widgets.panel import JobWidget, Task, form

COLUMNS = ("beads", "width across", "along z")
Measurement = tuple[tuple[int, ...], dict[str, Any], MeasuredPsf]
"""A volume's index in its source, its optics, and its PSF."""


class BeadPsf:
    """Finds the beads in a z-stack, and adds their PSF as a layer."""

    def __init__(self, widget: JobWidget, optics: OpticsForm) -> None:
        self._widget, self._optics = widget, optics
        self._made, self._remarks = MadeLayers(widget), list[str]()
        self.summary: list[list[str]] = []
        """For each channel, the cells of a table with these `COLUMNS`."""
        tooltip = "A z-stack of beads, taken with the same objective and wavelengths."
        self.stack = widget.layer_choice("beads", Image, tooltip, "The layer above")
        self.diameter = FloatSpinBox(
            name="diameter",
            label="their size, µm",
            max=1,
            step=0.01,
            tooltip="Their diameter, which is taken out of the PSF. At 0 they count as points.",
        )
        self.form = form(self.stack, self.diameter, visible=False)

    @property
    def has_specimen(self) -> bool:
        """Whether the chosen layer is another than the beads."""
        return not any(layer is self._widget.layer.value for layer in self._channels())

    def fill_optics(self) -> None:
        with contextlib.suppress(ValueError):  # It is reported at the press.
            self._optics.fill(self._sources())

    def to_make(self) -> Task | None:
        sources, diameter, viewer = self._sources(), self.diameter.value, self._widget.viewer
        if sources[0].rgb:
            raise ValueError(f"'{sources[0].name}' is RGB. Split it into its channels first.")
        settings = self._optics.by_source(sources, in_3d=True)
        basis = [source.basis({}) for source in sources], settings, diameter
        if self._made.are_of(basis):
            return None

        def work(monitor: Monitor) -> list[list[Measurement]]:
            pairs = enumerate(zip(sources, settings, strict=True))
            return [_measured(*pair, diameter, monitor.part(n, len(sources))) for n, pair in pairs]

        def finish(found: list[list[Measurement]]) -> None:
            self._made.replace(basis, lambda: self._show_all(sources, found, diameter))
            if (layer := self._widget.showcase.find((source := sources[0]).identity)) is None:
                return
            self.stack.value = layer
            if not self.has_specimen:
                viewer.fit_to_view()
                # A mark shows only in its own plane, and the beads lie together on the coverslip.
                plane = round(float(np.median(found[0][0][2].beads[:, 0])))
                go_to(layer, {source.plane_axes[source.depth_axis()]: plane}, viewer.dims)

        return work, finish

    def layers(self, sources: Sequence[Source]) -> list[Any]:
        """Match the PSFs to the channels by name and wavelength."""
        if len(made := self._made.layers()) == 1:
            return made * len(sources)
        channels = [source.image.each_channel[0] for source in sources]
        origins = join_layers(made, in_3d=True).origins or ({},) * len(made)
        # A PSF of another wavelength is refused later, unless the run is forced.
        return [made[n] for n in match_channels(origins, channels, range(len(channels)), True)]

    def remarks(self) -> list[str]:
        return self._remarks

    def psf(self) -> Any:
        """Return the first channel's PSF."""
        return self._made.layers()[0].metadata[drawing.KERNEL_KEY]

    def marks(self) -> list[Any]:
        """Return the layers that show the beads, which would hide a specimen under them."""
        channels = self._channels()
        identities = [(str(layer.unique_id), "beads") for layer in channels]
        layers = self._widget.viewer.layers
        return channels + [x for x in layers if x.metadata.get(drawing.SOURCE_KEY) in identities]

    def _channels(self) -> list[Any]:
        layer = self._widget.layer.value if self.stack.value == "" else self.stack.value
        return [layer] if layer is None else channels_of(layer, self._widget.viewer.layers)

    def _sources(self) -> list[Source]:
        dims = self._widget.viewer.dims
        return [Source.of(layer, dims, "ZQC", upright=True) for layer in self._channels()]

    def _show_all(
        self, sources: list[Source], found: list[list[Measurement]], diameter: float
    ) -> list[Shown]:
        from napari_dprior.psf.bead_field import measure_shifts

        self._remarks, self.summary, below, shown = [], [], 0, []
        psfs = [psf for volumes in found for *_, psf in volumes]
        remaining = iter(measure_shifts(psfs, (0, *sources[0].shape)))
        for source, volumes in zip(sources, found, strict=True):
            shifts = [next(remaining) for _ in volumes]
            shown.append(self._show(source, volumes, shifts, diameter, below))
            below += max(psf.psf.shape[-2] for *_, psf in volumes) + drawing.gap_beside(source)
            for number, (_, optics, psf) in enumerate(volumes):
                name = f"{source.name}, channel {number}" if len(volumes) > 1 else source.name
                self._remarks += [f"<b>{html.escape(name)}</b>"]
                self._remarks += beads.lines(psf, optics, shifts[number])
                self.summary.append([name, *beads.cells(psf, optics)])
        return shown

    def _show(
        self,
        source: Source,
        volumes: list[Measurement],
        shifts: list[Any],
        diameter: float,
        below: int,
    ) -> Shown:
        """Add a source's PSF and its beads, and return the first."""
        from napari_dprior.psf import bead_field, geometry

        depth = source.depth_axis()
        pairs = list(zip(volumes, shifts, strict=True))
        psfs = geometry.stack_centred(
            [bead_field.shifted_psf(found.psf, shift) for (*_, found), shift in pairs]
        )
        psfs = psfs.reshape(*np.delete(source.planes, depth), *psfs.shape[1:])
        note = record.record(
            measured_psf=[beads.note(f, optics, diameter, shift) for (_, optics, f), shift in pairs]
        )
        data, keywords, kind = drawing.psf_layer(source, psfs, depth, note, below)
        shown = self._widget.showcase.show((data, keywords | {"name": f"{source.name} PSF"}, kind))
        places, used = [], []
        for index, _, found in volumes:
            for z, y, x in (*found.beads, *found.rejected_beads):
                places.append([*np.insert(np.array(index, float), depth, z), y, x])
            used += [True] * len(found.beads) + [False] * found.rejected
        viewer, origin = self._widget.viewer, (source.identity, "beads")
        for earlier in [x for x in viewer.layers if x.metadata.get(drawing.SOURCE_KEY) == origin]:
            if earlier.name == f"{source.name} beads":
                viewer.layers.remove(earlier)
        viewer.add_points(
            np.array(places)[:, np.argsort([*source.plane_axes, *source.axes])],
            name=f"{source.name} beads",
            metadata={drawing.SOURCE_KEY: origin},
            features={"used": used},
            size=4 * max(volumes[0][2].widths),
            face_color="transparent",
            border_color=[beads.USED if is_used else beads.REJECTED for is_used in used],
            projection_mode="rescale_spherical",
            **source.placed(),
        )
        return shown


def _measured(source: Source, optics: Any, diameter: float, monitor: Monitor) -> list[Measurement]:
    stacks = np.moveaxis(source.data, source.depth_axis(), -3)
    each: Any = np.broadcast_to(np.array(optics, object), stacks.shape[:-3])
    found = []
    for number, index in enumerate(np.ndindex(each.shape)):
        options, part = Options(z_axis=0, optics=each[index]), monitor.part(number, each.size)
        with api.torch_loaded():
            from napari_dprior.pipeline.run import measure_psf

            psf = measure_psf(stacks[index], options, diameter, part)
        found.append((index, each[index], psf))
    return found
