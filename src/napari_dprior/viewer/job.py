"""Run one job at a time off the GUI thread, with a progress bar and Cancel."""

import contextlib
import html
import queue
import threading
from collections.abc import Callable
from typing import Any

from magicgui.widgets import ComboBox, Container, Label, ProgressBar, PushButton
from napari.layers import Image
from napari.qt.threading import create_worker
from napari.utils.notifications import show_error
from qtpy.QtCore import QCoreApplication, QEvent, QObject, Qt, QTimer
from qtpy.QtWidgets import QScrollArea, QSizePolicy

from napari_dprior.result import CancelledError, Progress
from napari_dprior.viewer.sharing import Share
from napari_dprior.viewer.showcase import Showcase

Work = Callable[[Share], Any]
_POLL_MILLISECONDS = 50
_LEAST_SIZE = (290, 190)
_LIST_EVENTS = ("inserted", "removed", "reordered", "renamed")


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


class JobWidget(Container):  # type: ignore[type-arg]
    """A widget with an image layer to work on, one main button, and a status line."""

    def __init__(self, viewer: Any, action: str, tooltip: str) -> None:
        super().__init__(labels=False)
        # A dock hands over a proxy, behind which no layer is itself.
        self._viewer = viewer = getattr(viewer, "__wrapped__", viewer)
        self._showcase = Showcase(viewer)
        self._menus: list[ComboBox] = []
        self._cancel: threading.Event | None = None
        self.layer = self.layer_choice("layer", Image, "The image to work on. It is never changed.")
        self.run_button = PushButton(text=action, name="run_button", tooltip=tooltip)
        self.cancel_button = PushButton(text="Cancel", name="cancel_button", visible=False)
        self.progress = ProgressBar(max=100, name="progress", visible=False)
        self.status = Label(name="status")
        self.status.native.setWordWrap(True)
        self.status.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.status.native.setTextFormat(Qt.TextFormat.RichText)
        self.run_button.changed.connect(self.start)
        self.cancel_button.changed.connect(self._request_cancel)

    def lay_out(self, *widgets: Any) -> None:
        """Show the controls, which scroll so that several docks fit any screen."""
        self._body = form(*widgets, labels=False)
        self._body.native.layout().addStretch()
        area = QScrollArea(widgetResizable=True, frameShape=QScrollArea.Shape.NoFrame)
        area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        area.setMinimumSize(*_LEAST_SIZE)
        area.setWidget(self._body.native)
        self.native.layout().addWidget(area)
        layers = self._viewer.layers
        links = [(layers.selection.events.active, self._follow_selection)]
        links += [(getattr(layers.events, name), self.reset_choices) for name in _LIST_EVENTS]
        for event, callback in links:
            event.connect(callback)
        self.native.destroyed.connect(lambda: _unlink(links))
        self.layer.changed.connect(self.layer_changed)
        self._follow_selection()

    def reset_choices(self, *_: Any) -> None:
        for menu in self._menus:
            menu.reset_choices()
        self.layer_changed()

    def layer_changed(self) -> None:
        """Show the controls that the chosen layer needs."""

    def select(self, layer: Any) -> None:
        """Work on a layer that the user has selected; one of our own stands for its source."""
        self.layer.value = self._showcase.source_of(layer) or layer

    def _follow_selection(self) -> None:
        self.reset_choices()
        if isinstance(layer := self._viewer.layers.selection.active, Image):
            self.select(layer)

    @property
    def busy(self) -> bool:
        return self._cancel is not None

    def layer_choice(self, name: str, kind: type[Any], tooltip: str, nothing: str = "") -> ComboBox:
        """Return a menu of the viewer's layers of one kind, led by `nothing` if that is given."""
        layers = self._viewer.layers

        def choices(_: Any) -> list[tuple[str, Any]]:
            found = [(layer.name, layer) for layer in layers if isinstance(layer, kind)]
            return [(nothing, "")] * bool(nothing) + found

        box = ComboBox(name=name, choices=choices, tooltip=tooltip)
        # A long name must not widen the dock.
        policy = box.native.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        box.native.setSizeAdjustPolicy(policy)
        self._menus.append(box)
        return box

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
            if isinstance(error, MemoryError) and "Close other" not in message:
                message = "There is not enough memory. Close other programs, or crop the image."
            elif not isinstance(error, ValueError | ImportError | MemoryError | OSError):
                message = f"Unexpected {type(error).__name__}: {error}"
            self.status.value = f"<b>Failed.</b> {html.escape(message)}"
            show_error(message)

    def start(self) -> None:
        """Do what the main button does."""
        if not self.busy:
            self.guarded(lambda: self.launch(*self.prepare()))

    def launch(self, work: Work, finish: Callable[[Any], None]) -> None:
        """Do `work` in a thread, and then `finish` here with its outcome."""
        cancel = self._cancel = threading.Event()
        messages: queue.SimpleQueue[Progress | tuple[Any, Exception | None]] = queue.SimpleQueue()

        # The thread touches no widget, so it may outlive them all.
        def run() -> None:
            try:
                messages.put((work(Share(messages.put, cancel)), None))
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
                self.guarded(lambda last=message: conclude(*last))  # type: ignore[misc]
                watch.deleteLater()

        cancelled = cancel.is_set
        watch = _CloseWatch(self.native, cancel)
        timer = QTimer(watch)
        timer.timeout.connect(poll)
        timer.start(_POLL_MILLISECONDS)
        self._set_busy(cancel)
        create_worker(run, _start_thread=True)

    def _request_cancel(self) -> None:
        if self._cancel is not None:
            self._cancel.set()
            self.status.value = "Cancelling..."

    def _set_busy(self, cancel: threading.Event | None) -> None:
        self._cancel = cancel
        self.run_button.enabled = not self.busy
        self.progress.value = 0
        self.progress.visible = self.cancel_button.visible = self.busy
        self.status.value = "Working..." if self.busy else ""


def _unlink(links: list[tuple[Any, Callable[..., None]]]) -> None:
    # A viewer that is collected with the widget may have been taken apart first.
    with contextlib.suppress(AttributeError):
        for event, callback in links:
            event.disconnect(callback)


def form(*widgets: Any, visible: bool = True, labels: bool = True) -> Container:  # type: ignore[type-arg]
    """Return rows with no margin of their own."""
    rows: Any = Container(widgets=list(widgets), labels=labels)
    rows.margins = (0, 0, 0, 0)
    if not visible:
        rows.hide()
    return rows
