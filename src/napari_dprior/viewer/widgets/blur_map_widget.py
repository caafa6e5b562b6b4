"""The Blur map widget: where an image is blurred, and which plane is sharpest."""

from collections.abc import Callable
from typing import Any

import numpy as np
from magicgui.widgets import PushButton

from napari_dprior.result import BlurMap
from napari_dprior.viewer import layers, report
from napari_dprior.viewer.drawing import LayerData
from napari_dprior.viewer.source import Source, go_to, to_data
from napari_dprior.viewer.widgets import panel
from napari_dprior.viewer.widgets.blur_maps import legend
from napari_dprior.viewer.widgets.panel import JobWidget, Work, form

_MAX_NAMED = 6


class BlurMapWidget(JobWidget):
    """Overlay the C9 map, and score each plane of a stack."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Show blur map", "Overlay where the classifier sees blur.")
        tooltip = "A lower score is sharper, within one channel. Click a row to go there."
        self.scores = panel.plane_table("scores", tooltip, self._go_to)
        self.jump_button = PushButton(
            text="Go to the sharpest plane",
            name="jump_button",
            visible=False,
            tooltip="Move through the focus, in the channel and at the time on screen.",
        )
        self.legend = legend()
        self.report_parts += [self.scores, self.jump_button, self.legend]
        pinned = *self.job_controls, self.legend
        self.lay_out([form(self.layer)], pinned, [self.jump_button, self.scores])
        self.jump_button.changed.connect(self._jump)

    def prepare(self) -> tuple[Work, Callable[[Any], None]]:
        source = Source.of(self.layer.value, self.viewer.dims)

        def finish(outcome: tuple[LayerData, BlurMap]) -> None:
            self._overlay = self.showcase.show(outcome[0])
            self._source, found = source, outcome[1]
            self._score = found.score
            indices = list(np.ndindex(source.planes))
            rows = [
                [
                    report.plane_name(source, index),
                    f"{found.score[index]:.1f}" if np.isfinite(found.score[index]) else "too faint",
                    f"{found.probability[index]:.0%}",
                ]
                for index in indices
            ]
            panel.fill_table(self.scores, ("score", "blur"), rows)
            self.jump_button.visible = source.focus_axis is not None
            words = f"Blur probability: {rows[0][2]}" if len(rows) == 1 else self._sharpest_planes()
            self.status.value = words
            self.legend.visible = True

        return lambda monitor: layers.map_layer_blur(source, monitor), finish

    def _sharpest(self, index: tuple[int, ...]) -> tuple[int, ...] | None:
        """Return the sharpest plane that differs from this one only in its focus."""
        if (axis := self._source.focus_axis) is None:
            return None
        scores = self._score[(*index[:axis], slice(None), *index[axis + 1 :])]
        best = (*index[:axis], int(scores.argmin()), *index[axis + 1 :])
        return best if np.isfinite(scores).any() else None

    def _sharpest_planes(self) -> str:
        found = dict.fromkeys(filter(None, map(self._sharpest, np.ndindex(self._source.planes))))
        names = [report.plane_name(self._source, index) for index in found]
        if len(names) == 1:
            return f"The sharpest plane is {names[0]}."
        return f"The sharpest planes are {'; '.join(names)}." * (0 < len(names) <= _MAX_NAMED)

    def _layer(self) -> Any:
        find = self.showcase.find
        return find(self._source.identity) or find(self._overlay.identity)

    def _go_to(self, row: int) -> None:
        if layer := self._layer():
            index = np.unravel_index(row, self._source.planes)
            go_to(layer, self._source.in_layer([int(at) for at in index]), self.viewer.dims)

    def _jump(self) -> None:
        if layer := self._layer():
            source, dims = self._source, self.viewer.dims
            position = to_data(layer, dims.point, dims)[source.plane_axes].round()
            here = position.clip(0, np.array(source.planes) - 1).astype(int).tolist()
            if best := self._sharpest(tuple(here)):
                go_to(layer, source.in_layer(best), dims)
