"""Run one job at a time off the GUI thread, with a progress bar and Cancel."""

import html
import queue
import threading
from collections.abc import Callable
from typing import Any

from magicgui.widgets import ProgressBar, PushButton
from napari.layers import Image
from napari.qt.threading import create_worker
from napari.utils.notifications import show_error
from qtpy.QtCore import QCoreApplication, QEvent, QObject, QTimer

from napari_dprior.progress import CancelledError, Monitor, Progress
from napari_dprior.viewer.channels import channels_of
from napari_dprior.viewer.drawing import SOURCE_KEY
from napari_dprior.viewer.panel import Panel

Work = Callable[[Monitor], Any]
SETTLING_MILLISECONDS = 400
"""A spin box reports each click, and only the last is wanted."""
_POLL_MILLISECONDS = 50


class _CloseWatch(QObject):  # type: ignore[misc]
    """Cancels when the window closes, or the widget leaves its dock."""

    def __init__(self, widget: Any, cancel: threading.Event) -> None:
        super().__init__(widget)
        self._cancel = cancel
        for watched in {widget, widget.window()}:
            watched.installEventFilter(self)
        self.destroyed.connect(lambda: cancel.set())
        QCoreApplication.instance().aboutToQuit.connect(self._quit)

    def eventFilter(self, watched: Any, event: Any) -> bool:  # noqa: N802
        undocked = event.type() == QEvent.Type.ParentChange and watched.parent() is None
        if undocked or event.type() == QEvent.Type.Close:
            self._cancel.set()
        return False

    def _quit(self) -> None:
        self._cancel.set()


class JobPanel(Panel):
    """A widget with one main button."""

    def __init__(self, viewer: Any, action: str, tooltip: str) -> None:
        super().__init__(viewer)
        self._cancel: threading.Event | None = None
        self.run_button = PushButton(text=action, name="run_button", tooltip=tooltip)
        self.cancel_button = PushButton(text="Cancel", name="cancel_button", visible=False)
        self.progress = ProgressBar(max=100, name="progress", visible=False)
        self.run_button.changed.connect(self.start)
        self.cancel_button.changed.connect(self.request_cancel)

    @property
    def busy(self) -> bool:
        return self._cancel is not None

    def prepare(self) -> tuple[Work, Callable[[Any], None]]:
        """Read the controls. Return the work for the thread, and what to do with its outcome."""
        raise NotImplementedError

    def show_progress(self, report: Progress) -> None:
        self.progress.value = round(100 * report.fraction)

    def guarded(self, action: Callable[[], object]) -> None:
        """Turn any failure into a notification, so that the widget stays usable."""
        try:
            action()
        except CancelledError:
            self.status.value = "Cancelled."
        except Exception as error:
            message = str(error)
            if isinstance(error, MemoryError):
                message = "There is not enough memory. Close other programs, or crop the image."
            elif not isinstance(error, ValueError | ImportError | MemoryError | OSError):
                message = f"Unexpected {type(error).__name__}: {error}"
            self.fail(message)

    def fail(self, message: str) -> None:
        self.status.value = f"<b>Failed.</b> {html.escape(message)}"
        show_error(message)

    def start(self) -> None:
        """Do what the main button does."""
        if not self.busy:
            self.guarded(lambda: self.launch(*self.prepare()))

    def launch(
        self, work: Work, finish: Callable[[Any], None], end: Callable[[], None] = lambda: None
    ) -> None:
        """Do `work` in a thread. Then call `end` here, and `finish` if there is an outcome."""
        cancel = self._cancel = threading.Event()
        messages: queue.SimpleQueue[Progress | tuple[Any, Exception | None]] = queue.SimpleQueue()

        # The thread touches no widget, so it may outlive them all.
        def run() -> None:
            try:
                messages.put((work(Monitor.of(messages.put, cancel)), None))
            except Exception as error:
                messages.put((None, error))

        def conclude(outcome: Any, error: Exception | None) -> None:
            if error is not None or cancelled():
                raise error or CancelledError
            finish(outcome)

        def poll() -> None:
            while not messages.empty():
                if isinstance(message := messages.get(), Progress):
                    self.show_progress(message)
                    continue
                timer.stop()
                self._set_busy(None)
                end()
                self.guarded(lambda last=message: conclude(*last))  # type: ignore[misc]
                watch.deleteLater()

        cancelled = cancel.is_set
        watch = _CloseWatch(self.native, cancel)
        timer = QTimer(watch)
        timer.timeout.connect(poll)
        timer.start(_POLL_MILLISECONDS)
        self._set_busy(cancel)
        create_worker(run, _start_thread=True)

    def request_cancel(self) -> None:
        if self._cancel is not None:
            self._cancel.set()
            self.status.value = "Cancelling..."

    def _set_busy(self, cancel: threading.Event | None) -> None:
        self._cancel = cancel
        self.run_button.enabled = not self.busy
        self.progress.value = 0
        self.progress.visible = self.cancel_button.visible = self.busy
        self.status.value = "Working..." if self.busy else ""


class JobWidget(JobPanel):
    """It works on one image layer, and shows its report only while that layer is chosen."""

    def __init__(self, viewer: Any, action: str, tooltip: str) -> None:
        super().__init__(viewer, action, tooltip)
        self.layer = self.layer_choice("layer", Image, "The image to work on. It is never changed.")
        self.report_parts: list[Any] = []
        """The controls that belong to the report, besides the status."""
        self._announced = ""
        self._subject: set[str] = set()
        self._put_away: tuple[str, list[Any]] | None = None
        self.layer.changed.connect(self._follow_subject)
        self.layer.changed.connect(self.layer_changed)

    def select(self, layer: Any) -> None:
        """One of our own layers stands for its source."""
        self.layer.value = self.showcase.source_of(layer) or layer

    def chosen(self) -> Any:
        """Return the chosen layer, or None if there is none or it is being removed."""
        layer = self.layer.value
        return layer if layer is not None and layer in self.viewer.layers else None

    def start(self) -> None:
        if not self.busy:
            self._take_subject()
        super().start()

    def launch(
        self, work: Work, finish: Callable[[Any], None], end: Callable[[], None] = lambda: None
    ) -> None:
        self._take_subject()
        super().launch(work, finish, end)

    def announce(self, text: str) -> None:
        """Put a line above the report, in place of an earlier such line."""
        report = self.status.value.removeprefix(self._announced)
        self._announced = f"<i>{html.escape(text)}</i><br>"
        self.status.value = self._announced + report

    def _take_subject(self) -> None:
        channels = [] if self.chosen() is None else channels_of(self.chosen(), self.viewer.layers)
        self._subject, self._put_away = {str(one.unique_id) for one in channels}, None

    def _follow_subject(self) -> None:
        if self.busy:
            return
        layer, own = self.chosen(), set()
        if layer is not None:
            own = {str(layer.unique_id), layer.metadata.get(SOURCE_KEY, ("",))[0]}
        if own & self._subject and self._put_away:
            (self.status.value, parts), self._put_away = self._put_away, None
            for part in parts:
                part.visible = True
        elif not own & self._subject and not self._put_away:
            parts = [part for part in self.report_parts if not part.native.isHidden()]
            self._put_away, self.status.value = (self.status.value, parts), ""
            for part in parts:
                part.visible = False
