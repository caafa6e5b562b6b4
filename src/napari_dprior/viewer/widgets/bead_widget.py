"""The Measure PSF widget: from a stack of beads to a PSF for each channel."""

import contextlib
import html
from collections.abc import Callable
from typing import Any

import numpy as np
from magicgui.widgets import FloatSpinBox

from napari_dprior import api
from napari_dprior.io import record
from napari_dprior.options import Options
from napari_dprior.progress import Monitor
from napari_dprior.reports import beads
from napari_dprior.result import MeasuredPsf
from napari_dprior.viewer import drawing
from napari_dprior.viewer.showcase import channels_of
from napari_dprior.viewer.source import Source, go_to
from napari_dprior.viewer.widgets.optics_form import OpticsForm
from napari_dprior.viewer.widgets.panel import JobWidget, KernelPicture, Work, form

Measurement = tuple[tuple[int, ...], dict[str, Any], MeasuredPsf]
"""A volume's index in its source, its optics, and its PSF."""


class BeadWidget(JobWidget):
    """Find the beads in a z-stack, and add their PSF as a layer."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Measure PSF", "Fit all the beads of this z-stack.")
        self.diameter = FloatSpinBox(
            name="diameter",
            label="beads, µm",
            max=1,
            step=0.01,
            tooltip="Their diameter, which is taken out of the PSF. At 0 they count as points.",
        )
        self.optics = OpticsForm()
        self.kernel_picture = KernelPicture(self.status.native.sizePolicy())
        self.report_parts.append(self.kernel_picture)
        self.lay_out(
            *(form(self.layer, self.diameter), self.optics.form, self.run_button),
            *(self.progress, self.cancel_button, self.kernel_picture, self.status),
        )
        self.optics.form.visible = True

    def layer_changed(self) -> None:
        if self.chosen() is not None:
            with contextlib.suppress(ValueError):  # It is reported at the press.
                self.optics.fill(self._sources())

    def _sources(self) -> list[Source]:
        layer, layers = self.layer.value, self.viewer.layers
        channels = [layer] if layer is None else channels_of(layer, layers)
        return [Source.of(channel, self.viewer.dims, "ZQC", upright=True) for channel in channels]

    def prepare(self) -> tuple[Work, Callable[[Any], None]]:
        sources, diameter = self._sources(), self.diameter.value
        if sources[0].rgb:
            raise ValueError(f"'{sources[0].name}' is RGB. Split it into its channels first.")
        settings = self.optics.by_source(sources, in_3d=True)

        def work(monitor: Monitor) -> list[list[Measurement]]:
            pairs = enumerate(zip(sources, settings, strict=True))
            return [_measured(*pair, diameter, monitor.part(n, len(sources))) for n, pair in pairs]

        def finish(found: list[list[Measurement]]) -> None:
            from napari_dprior.psf.bead_field import measure_shifts

            text, below, psfs = [], 0, [psf for volumes in found for *_, psf in volumes]
            remaining = iter(measure_shifts(psfs, (0, *sources[0].shape)))
            for source, volumes in zip(sources, found, strict=True):
                shifts = [next(remaining) for _ in volumes]
                below += self._show(source, volumes, shifts, diameter, below)
                for number, (_, optics, psf) in enumerate(volumes):
                    name = f"{source.name}, channel {number}" if len(volumes) > 1 else source.name
                    text += [
                        f"<b>{html.escape(name)}</b>",
                        *beads.lines(psf, optics, shifts[number]),
                    ]
            self.kernel_picture.show_kernel(found[0][0][2].psf, in_3d=True)
            self.status.value = "<br>".join([*text, "Use it with Apply kernel, in 3D."])
            self.viewer.fit_to_view()
            if layer := self.showcase.find((source := sources[0]).identity):
                # A mark shows only in its own plane, and the beads lie together on the coverslip.
                plane = round(float(np.median(found[0][0][2].beads[:, 0])))
                go_to(layer, {source.plane_axes[source.depth_axis()]: plane}, self.viewer.dims)

        return work, finish

    def _show(
        self,
        source: Source,
        volumes: list[Measurement],
        shifts: list[Any],
        diameter: float,
        below: int,
    ) -> int:
        """Add a source's PSF and its beads, and return the height that the PSF takes."""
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
        self.showcase.show((data, keywords | {"name": f"{source.name} PSF"}, kind))
        places, used = [], []
        for index, _, found in volumes:
            for z, y, x in (*found.beads, *found.rejected_beads):
                places.append([*np.insert(np.array(index, float), depth, z), y, x])
            used += [True] * len(found.beads) + [False] * found.rejected
        self.viewer.add_points(
            np.array(places)[:, np.argsort([*source.plane_axes, *source.axes])],
            name=f"{source.name} beads",
            features={"used": used},
            size=4 * max(volumes[0][2].widths),
            face_color="transparent",
            border_color=[beads.USED if is_used else beads.REJECTED for is_used in used],
            projection_mode="rescale_spherical",
            **source.placed(),
        )
        return int(psfs.shape[-2]) + drawing.gap_beside(source)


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
