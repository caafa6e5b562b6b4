"""The Blur map widget: where an image is blurred, and which plane is sharpest."""

from collections.abc import Callable
from typing import Any

import numpy as np
from magicgui.widgets import PushButton, Table

from napari_dprior.result import BlurMap
from napari_dprior.viewer import layers
from napari_dprior.viewer.job import JobWidget, Work, form
from napari_dprior.viewer.source import Source


class BlurMapWidget(JobWidget):
    """Overlay the C9 map, and score each plane of a stack."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Show blur map", "Overlay where the classifier sees blur.")
        self.scores = Table(name="scores", visible=False, tooltip="A lower score is sharper.")
        self.scores.read_only = True
        self.jump_button = PushButton(
            text="Go to the sharpest plane",
            name="jump_button",
            visible=False,
            tooltip="Move the sliders to the plane with the lowest score.",
        )
        self.extend([form(self.layer), self.run_button, self.progress, self.cancel_button])
        self.extend([self.status, self.jump_button, self.scores])
        self.native.layout().addStretch()
        self.jump_button.changed.connect(self._jump)
        self._sharpest: dict[int, float] = {}

    def prepare(self) -> tuple[Work, Callable[[Any], None]]:
        source = Source.of(self.layer.value, self._viewer.dims)

        def work(progress: Any, cancel: Any) -> Any:
            return layers.mapped(source, progress=progress, cancel=cancel)

        def finish(outcome: tuple[layers.LayerData, BlurMap]) -> None:
            (overlay,), found = self.add_layers([outcome[0]]), outcome[1]
            self.scores.visible = self.jump_button.visible = np.size(found.score) > 1
            self.status.value = "Red is blurred or empty, and blue is sharp.<br>" + (
                self._tabulate(found, source, overlay)
                if np.size(found.score) > 1
                else f"Blur probability: {np.mean(found.probability):.0%}"
            )

        return work, finish

    def _tabulate(self, found: BlurMap, source: Source, overlay: Any) -> str:
        names = [", ".join(map(str, index)) for index in np.ndindex(source.planes)]
        rows = zip(found.score.ravel(), found.probability.ravel(), strict=True)
        self.scores.value = {
            "data": [[f"{s:.1f}" if np.isfinite(s) else "too faint", f"{p:.0%}"] for s, p in rows],
            "index": names,
            "columns": ["score", "blur"],
        }
        best = int(found.score.argmin())
        axes = [axis for axis in range(overlay.ndim) if axis not in source.axes]
        place = np.zeros(overlay.ndim)
        place[axes] = np.unravel_index(best, source.planes)
        # Counted from the end, an axis keeps its number when the viewer gains another.
        self._sharpest = {axis - overlay.ndim: overlay.data_to_world(place)[axis] for axis in axes}
        return f"The sharpest plane is {names[best]}."

    def _jump(self) -> None:
        for axis, position in self._sharpest.items():
            if -axis <= self._viewer.dims.ndim:
                self._viewer.dims.set_point(axis, position)
