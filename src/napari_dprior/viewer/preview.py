"""The preview of a large image: the region in view, restored again at each change."""

import contextlib
import html
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox
from qtpy.QtCore import QTimer

from napari_dprior.notices import silenced
from napari_dprior.progress import Monitor
from napari_dprior.viewer import durations, report, view_window
from napari_dprior.viewer.deblurring import Previewed, previews
from napari_dprior.viewer.job import SETTLING_MILLISECONDS, JobWidget
from napari_dprior.viewer.layers import Task
from napari_dprior.viewer.panel import form, text_label
from napari_dprior.viewer.scope import Scope
from napari_dprior.viewer.showcase import Shown
from napari_dprior.viewer.source import Source


class Preview:
    """`tasks` reads the widget's controls, and `estimates` counts the blurs still to be found."""

    def __init__(
        self,
        widget: JobWidget,
        scope: Scope,
        tasks: Callable[[], list[Task]],
        estimates: Callable[[list[Source]], int | None] = lambda _: None,
    ) -> None:
        self._widget, self._scope, self._tasks, self._estimates = widget, scope, tasks, estimates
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
        is_large = sum(map(durations.size_of, sources)) > 2 * view_window.MOST_VALUES[in_3d]
        if self._layer not in identities or not is_large:
            self.stop()
        self._layer, self.form.visible = next(iter(identities), None), is_large
        if is_large:
            seconds = durations.seconds_for(sources, in_3d, self._estimates(sources))
            guess = "about" if self._slowness else "on a laptop, roughly"
            words = durations.in_words(seconds * (self._slowness or 1))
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
            tasks = self._tasks()
            windows = [self._window(task.source, 1 / len(tasks)) for task in tasks]
        except ValueError as error:  # The user may still be typing, so there is no notification.
            self._asked, widget.status.value = None, f"<b>No preview.</b> {html.escape(str(error))}"
            return
        if (asked := (windows, [task.source.origin for task in tasks])) == self._asked:
            return
        self._asked, self._is_running, earlier = asked, True, self.latest

        def work(monitor: Monitor) -> list[Previewed]:
            with silenced():  # The run on the whole reports them.
                return previews(tasks, windows, earlier, monitor)

        def finish(found: list[Previewed]) -> None:
            self.latest = found
            self._show([task.source for task in tasks], in_3d)

        def end() -> None:
            self._is_running = False

        widget.launch(work, finish, end)

    def _window(self, source: Source, share: float) -> Any:
        layer, dims = self._widget.showcase.find(source.identity), self._widget.viewer.dims
        return view_window.window_in_view(source, layer, dims, self._scope.in_3d, share)

    def _show(self, sources: list[Source], in_3d: bool) -> None:
        showcase, layers = self._widget.showcase, [one.layer for one in self.latest]
        with showcase.keeping_selection():
            self._shown = showcase.show_in_place_of(layers, self._shown)
        previewed = [one.preview for one in self.latest]
        if restored := [p for p in previewed if p.estimate.kernel is not None]:
            seconds, size = np.sum([(p.seconds, p.latent.size) for p in restored], 0)
            self._slowness = durations.slowness(seconds, size, in_3d)
        reasons = [p.estimate.verdict.notices for p in previewed]
        self._widget.status.value = report.of_preview(
            sources, reasons, self._widget.run_button.text
        )
        self.fit()
