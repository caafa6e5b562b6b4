"""The preview of a large image: the region in view, restored again at each change."""

import contextlib
import html
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox
from qtpy.QtCore import QTimer

from napari_dprior.array_types import Window
from napari_dprior.notices import silenced
from napari_dprior.progress import Monitor
from napari_dprior.viewer import report
from napari_dprior.viewer.layers import LayerTask
from napari_dprior.viewer.runs import Previewed, run_previews
from napari_dprior.viewer.showcase import Shown
from napari_dprior.viewer.source import Source, to_data
from napari_dprior.viewer.widgets.controls import Scope
from napari_dprior.viewer.widgets.panel import (
    SETTLING_MILLISECONDS,
    CloseWatch,
    JobWidget,
    Task,
    Work,
    form,
    text_label,
)


class PreviewSwitch:
    """Restores what is in view, for as long as its switch is on and its dock is open.

    `tasks` reads the widget's controls, `estimates` counts the blurs still to be found, and
    `to_make` returns the task for any PSFs that must be made first.
    """

    def __init__(
        self,
        widget: JobWidget,
        scope: Scope,
        tasks: Callable[[], list[LayerTask]],
        estimates: Callable[[list[Source]], int | None],
        to_make: Callable[[], Task | None],
    ) -> None:
        self._widget, self._scope, self._tasks, self._estimates = widget, scope, tasks, estimates
        self._to_make = to_make
        self.latest: list[Previewed] = []
        """A run on the whole takes its estimates from these."""
        self._shown: list[Shown] = []
        self._asked: object = None
        self._layer: Any = None
        self._slowness: float | None = None
        self._is_running = False
        self.switch = CheckBox(
            text="Preview the region in view",
            name="preview_switch",
            tooltip="It follows the view and the settings. The whole then runs with the same PSF.",
        )
        self.duration = text_label("duration")
        self.form = form(self.duration, self.switch, labels=False, visible=False)
        self._settling = QTimer(widget.native, singleShot=True, interval=SETTLING_MILLISECONDS)
        self._settling.timeout.connect(self._refresh)
        self.switch.changed.connect(self._switched)
        widget.cancel_button.changed.connect(self.stop)
        viewer = widget.viewer
        camera = getattr(viewer, "scene", viewer).camera
        for event in (camera.events.center, camera.events.zoom, viewer.dims.events.point):
            widget.listen(event, self._wait)
        widget.listen(viewer.layers.events, self._layer_changed)
        self._watch = CloseWatch(widget.native, self.stop)

    def follow(self, estimating: Iterable[Any], finishing: Iterable[Any]) -> None:
        """Refresh when a control changes. One that the estimate depends on cancels that."""
        for control in estimating:
            control.changed.connect(self._restart)
        for control in finishing:
            control.changed.connect(self._restart_later)

    def fit(self) -> None:
        """Offer the preview, and say how long the whole takes, if the chosen layer is large."""
        layer, in_3d, sources = self._widget.chosen(), self._scope.in_3d, []
        with contextlib.suppress(ValueError):
            sources = self._scope.sources(layer)
        identities = [source.identity for source in sources]
        is_large = sum(map(size_of, sources)) > 2 * MAX_VALUES[in_3d]
        if self._layer not in identities or not is_large:
            self.stop()
        self._layer, self.form.visible = next(iter(identities), None), is_large
        if is_large:
            seconds = seconds_for(sources, in_3d, self._estimates(sources))
            guess = "about" if self._slowness else "on a laptop, roughly"
            words = duration_in_words(seconds * (self._slowness or 1))
            self.duration.value = f"All of it takes {guess} {words}."

    def stop(self) -> None:
        self.switch.value = False

    def _switched(self) -> None:
        self._asked = None
        if self.switch.value:
            self._refresh()
            return
        if self._is_running:
            self._widget.request_cancel()
        shown, self._shown = self._shown, []
        with self._widget.showcase.keeping_selection():
            for one in shown:
                self._widget.showcase.discard(one)

    def _layer_changed(self, event: Any) -> None:
        if event.type in ("data", "set_data", "scale") and not self._is_running:
            self._wait()

    def _wait(self) -> None:
        if self.switch.value:
            self._settling.start()

    def _restart_later(self) -> None:
        self._asked = None
        self._wait()

    def _restart(self) -> None:
        if self._is_running:
            self._widget.request_cancel()
        self._restart_later()
        self.fit()

    def _refresh(self) -> None:
        widget, in_3d = self._widget, self._scope.in_3d
        if widget.busy or not self.switch.value:
            self._wait()
            return
        try:
            if making := self._to_make():
                self._make(*making)
                return
            tasks = self._tasks()
            windows = [self._window(task.source, 1 / len(tasks)) for task in tasks]
        except ValueError as error:  # The user may still be typing, so there is no notification.
            self._asked, widget.status.value = None, f"<b>No preview.</b> {html.escape(str(error))}"
            return
        if (asked := (windows, [(t.source.origin, t.kernel_digest) for t in tasks])) == self._asked:
            return
        self._asked, self._is_running, earlier = asked, True, self.latest

        def work(monitor: Monitor) -> list[Previewed]:
            with silenced():  # The run on the whole reports them.
                return run_previews(tasks, windows, earlier, monitor)

        def finish(found: list[Previewed]) -> None:
            self.latest = found
            self._show([task.source for task in tasks], in_3d)

        def end() -> None:
            self._is_running = False
            self._wait()  # A layer may have been edited meanwhile.

        widget.launch(work, finish, end)

    def _make(self, work: Work, finish: Callable[[Any], None]) -> None:
        """Make the PSFs. If that fails, the preview stays off."""

        def go_on(outcome: Any) -> None:
            finish(outcome)
            self.switch.value = was_on[0]

        def end() -> None:
            was_on[0] = self.switch.value
            self.stop()

        was_on = [True]
        self._widget.launch(work, go_on, end)

    def _window(self, source: Source, share: float) -> Any:
        layer, dims = self._widget.showcase.find(source.identity), self._widget.viewer.dims
        return window_in_view(source, layer, dims, self._scope.in_3d, share)

    def _show(self, sources: list[Source], in_3d: bool) -> None:
        showcase, layers = self._widget.showcase, [one.layer for one in self.latest]
        with showcase.keeping_selection():
            self._shown = showcase.show_in_place_of(layers, self._shown)
        previewed = [one.preview for one in self.latest]
        if restored := [p for p in previewed if p.estimate.kernel is not None]:
            seconds, size = np.sum([(p.seconds, p.latent.size) for p in restored], 0)
            self._slowness = slowness(seconds, size, in_3d)
        reasons = [p.estimate.verdict.notices for p in previewed]
        self._widget.tell(report.of_preview(sources, reasons))
        self.fit()


@dataclass(frozen=True)
class _Pace:
    """Seconds on two cores, from benchmarks/speed.py and volume_speed.py."""

    estimate: float
    restoration: float
    """This and the blur map are for a million pixels or voxels."""
    blur_map: float


_PACES = {False: _Pace(1, 1.1, 0.2), True: _Pace(3, 0.65, 0.15)}
"""For planes, and in 3D."""


def size_of(source: Source) -> int:
    """Return how many values are restored."""
    return math.prod(source.data.shape)


def image_count(source: Source, in_3d: bool) -> int:
    """Return how many planes or volumes a source has."""
    depth = source.focus_axis if in_3d else None
    return math.prod(length for axis, length in enumerate(source.planes) if axis != depth)


def slowness(seconds: float, size: int, in_3d: bool) -> float:
    """Return how many times as long as usual the restoration of so many values took."""
    return seconds / (1e-6 * size * _PACES[in_3d].restoration)


def seconds_for(sources: Sequence[Source], in_3d: bool, estimates: int | None) -> float:
    """Return the usual time, with so many blurs to estimate, or None if the kernel is given."""
    pace, millions = _PACES[in_3d], 1e-6 * sum(map(size_of, sources))
    if estimates is None:
        return millions * pace.restoration
    return millions * (pace.restoration + pace.blur_map) + estimates * pace.estimate


def duration_in_words(seconds: float) -> str:
    """Return a duration with no more precision than a guess deserves."""
    if seconds < 85:
        return f"{max(5, 5 * round(seconds / 5))} seconds"
    if (minutes := seconds / 60) < 90:
        return f"{max(2, round(minutes) if minutes < 10 else 5 * round(minutes / 5))} minutes"
    return f"{max(2, round(minutes / 60))} hours"


MAX_VALUES = {False: 2**20, True: 2**21}
"""Of all channels together: for planes, and in 3D."""

_MAX_PLANES, _MIN_SIDE = 40, 96
# The networks' stride. A window that starts on it gives the same values as the whole image.
_ALIGNMENT = 8


def window_in_view(source: Source, layer: Any, dims: Any, in_3d: bool, share: float) -> Window:
    """Return a slice for each of the source's axes, in one plane or volume.

    It holds at most a `share` of `MAX_VALUES`.
    """
    order, lengths = [*source.plane_axes, *source.axes], (*source.planes, *source.shape)
    low, high = (_corners(layer, dims) - source.origin)[:, order]
    middles, sides = (low + high) / 2, [1] * len(source.planes)
    if in_3d:
        depth = source.depth_axis()
        sides[depth] = min(_MAX_PLANES, lengths[depth])
    area = share * MAX_VALUES[in_3d] / math.prod(sides) / (3 if source.rgb else 1)
    seen = np.maximum((high - low)[-2:] + 2 * _ALIGNMENT, _MIN_SIDE)
    sides += np.maximum(seen * min(1, (area / seen.prod()) ** 0.5), _MIN_SIDE).astype(int).tolist()
    window = []
    for axis, (middle, side, length) in enumerate(zip(middles, sides, lengths, strict=True)):
        start = max(0, min(round(middle - (side - 1) / 2), length - side))
        stop = min(start + side, length)
        window.append(slice(start - start % _ALIGNMENT * (axis >= len(source.planes)), stop))
    return tuple(window)


def _corners(layer: Any, dims: Any) -> Any:
    """Return the first and the last pixel in view along each axis; on a slider they are one."""
    corners = np.array([to_data(layer, dims.point, dims)] * 2)
    factors = layer.downsample_factors[layer.data_level] if layer.multiscale else 1
    shown = [axis - dims.ndim + layer.ndim for axis in dims.displayed]
    shown = [axis for axis in shown if axis >= 0]
    corners[:, shown] = (layer.corner_pixels * factors)[:, shown]
    return corners
