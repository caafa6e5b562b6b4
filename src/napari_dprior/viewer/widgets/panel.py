"""What the docked widgets share: menus of layers, one job at a time, tables and pictures."""

import contextlib
import html
import queue
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox, Container, Label, ProgressBar, PushButton, Table
from napari.layers import Image
from napari.qt.threading import create_worker
from napari.utils.notifications import show_error
from npe2 import PluginManager
from qtpy.QtCore import QCoreApplication, QEvent, QObject, QSize, Qt, QTimer
from qtpy.QtGui import QImage, QPainter, QPixmap
from qtpy.QtWidgets import QScrollArea, QSizePolicy

from napari_dprior.progress import CancelledError, Monitor, Progress
from napari_dprior.viewer.drawing import SOURCE_KEY
from napari_dprior.viewer.report import Report
from napari_dprior.viewer.showcase import Showcase, channels_of

_PLUGIN, _PLUGIN_TITLE = "napari-dprior", "DPrior Deblur"
_MIN_WIDTH, _MIN_SCROLL_HEIGHT = 300, 90
_LIST_EVENTS = ("inserted", "removed", "reordered", "renamed")


class _Scroll(QScrollArea):  # type: ignore[misc]
    """As tall as its content, if there is room."""

    def __init__(self, content: Any) -> None:
        super().__init__(widgetResizable=True, frameShape=QScrollArea.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Maximum)
        self.setWidget(content)

    def sizeHint(self) -> QSize:  # noqa: N802
        content = self.widget()
        wrapped = content.heightForWidth(self.viewport().width())
        return QSize(_MIN_WIDTH, max(wrapped, content.minimumSizeHint().height()) + 2)

    def minimumSizeHint(self) -> QSize:  # noqa: N802
        return QSize(0, min(self.sizeHint().height(), _MIN_SCROLL_HEIGHT))

    def eventFilter(self, watched: Any, event: Any) -> bool:  # noqa: N802
        if event.type() in (QEvent.Type.LayoutRequest, QEvent.Type.Resize):
            self.updateGeometry()
        return bool(super().eventFilter(watched, event))


class Panel(Container):  # type: ignore[type-arg]
    """A widget that follows the viewer's layers for as long as it exists."""

    def __init__(self, viewer: Any) -> None:
        super().__init__(labels=False)
        # A dock hands over a proxy, behind which no layer is itself.
        self.viewer = viewer = getattr(viewer, "__wrapped__", viewer)
        self.showcase = Showcase(viewer)
        self._menus: list[ComboBox] = []
        self._links = links = list[tuple[Any, Callable[..., None]]]()
        self.native.destroyed.connect(lambda: _unlink(links))
        self.status = text_label("status")

    def lay_out(
        self, settings: Sequence[Any], pinned: Sequence[Any] = (), report: Sequence[Any] = ()
    ) -> None:
        """Show three groups of controls. The first and the last scroll, to fit any screen."""
        self._parts = [form(*part, labels=False) for part in (settings, pinned, report) if part]
        layout = self.native.layout()
        for number, part in enumerate(self._parts):
            layout.addWidget(part.native if number == 1 else _Scroll(part.native))
        layout.addStretch()
        self.native.setMinimumWidth(_MIN_WIDTH)
        layers = self.viewer.layers
        self.listen(layers.selection.events.active, self._follow_selection)
        for name in _LIST_EVENTS:
            self.listen(getattr(layers.events, name), self.reset_choices)
        self._follow_selection()

    def listen(self, event: Any, callback: Callable[..., None]) -> None:
        """Connect to one of the viewer's events until this widget is destroyed."""
        event.connect(callback)
        self._links.append((event, callback))

    def reset_choices(self, *_: Any) -> None:
        for menu in self._menus:
            menu.reset_choices()
        self.layer_changed()

    def layer_changed(self) -> None:
        """Show the controls that the chosen layer needs."""

    def select(self, layer: Any) -> None:
        """Take an image layer that the user has selected."""

    def _follow_selection(self) -> None:
        self.reset_choices()
        if isinstance(layer := self.viewer.layers.selection.active, Image):
            self.select(layer)

    def layer_choice(self, name: str, kind: type[Any], tooltip: str, nothing: str = "") -> ComboBox:
        """Return a menu of the viewer's layers of one kind, led by `nothing` if that is given."""
        layers = self.viewer.layers

        def choices(_: Any) -> list[tuple[str, Any]]:
            found = [(layer.name, layer) for layer in layers if isinstance(layer, kind)]
            return [(nothing, "")] * bool(nothing) + found

        box = ComboBox(name=name, choices=choices, tooltip=tooltip)
        # A long name must not widen the dock.
        policy = box.native.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        box.native.setSizeAdjustPolicy(policy)
        self._menus.append(box)
        return box

    def open_other(self, name: str) -> Any:
        """Bring another of the plugin's widgets to the front, and return it."""
        window = self.viewer.window
        # The menu names a dock after the plugin's title, and a script after its package.
        titles = [f"{name} ({plugin})" for plugin in (_PLUGIN_TITLE, _PLUGIN)]
        widget = next((w for title, w in window.dock_widgets.items() if title in titles), None)
        if widget is None:
            offered = PluginManager.instance().get_manifest(_PLUGIN).contributions.widgets or ()
            maker = next(one for one in offered if one.display_name == name).get_callable()
            widget = maker(self.viewer)
            window.add_dock_widget(widget, name=titles[0], tabify=True)
        widget.native.parent().show()
        widget.native.parent().raise_()
        return widget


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


def row(*widgets: Any) -> Container:  # type: ignore[type-arg]
    """Return controls side by side."""
    line: Any = Container(widgets=list(widgets), labels=False, layout="horizontal")
    line.margins = (0, 0, 0, 0)
    return line


def text_label(name: str) -> Label:
    """Return a label for rich text, which wraps rather than widen the dock."""
    label = Label(name=name)
    label.native.setWordWrap(True)
    label.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    label.native.setTextFormat(Qt.TextFormat.RichText)
    return label


def link(text: str) -> str:
    """Return rich text that can be clicked, in a colour that shows on napari's themes."""
    return f'<a href="#" style="color:#3d9bff">{text}</a>'


Work = Callable[[Monitor], Any]
Task = tuple[Work, Callable[[Any], None]]
"""The work for a thread, and what to do with its outcome."""
SETTLING_MILLISECONDS = 400
"""A spin box reports each click, and only the last is wanted."""
_POLL_MILLISECONDS = 50


class CloseWatch(QObject):  # type: ignore[misc]
    """Calls `closed` when the window closes, or the widget leaves its dock."""

    def __init__(self, widget: Any, closed: Callable[[], None]) -> None:
        super().__init__(widget)
        self._closed = closed
        for watched in {widget, widget.window()}:
            watched.installEventFilter(self)
        QCoreApplication.instance().aboutToQuit.connect(self._quit)

    def eventFilter(self, watched: Any, event: Any) -> bool:  # noqa: N802
        undocked = event.type() == QEvent.Type.ParentChange and watched.parent() is None
        if undocked or event.type() == QEvent.Type.Close:
            self._closed()
        return False

    def _quit(self) -> None:
        self._closed()


class JobPanel(Panel):
    """A widget with one main button."""

    def __init__(self, viewer: Any, action: str, tooltip: str) -> None:
        super().__init__(viewer)
        self._cancel: threading.Event | None = None
        self.run_button = PushButton(text=action, name="run_button", tooltip=tooltip)
        self.cancel_button = PushButton(text="Cancel", name="cancel_button", visible=False)
        self.progress = ProgressBar(max=100, name="progress", visible=False)
        self.job_controls = self.run_button, self.progress, self.cancel_button, self.status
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
        watch = CloseWatch(self.native, cancel.set)
        watch.destroyed.connect(lambda: cancel.set())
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
        self.details = Fold("Details")
        self.report_parts.append(self.details.form)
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

    def tell(self, report: Report) -> None:
        """Show a report's line, with the rest folded away unless it asks for something."""
        self.status.value = report.line
        self.details.show(report.details, is_open=report.needs_a_look)

    def launch_aside(self, work: Work, finish: Callable[[Any], None]) -> None:
        """Do some work that leaves the report as it is."""
        line = self.status.value

        def restore() -> None:
            self.status.value = line

        JobPanel.launch(self, work, finish, restore)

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


_MAX_ROWS_SHOWN = 7


def plane_table(name: str, tooltip: str, clicked: Callable[[int], None]) -> Table:
    """Return a hidden table that calls `clicked` with the number of a row."""
    table = Table(name=name, visible=False, tooltip=tooltip)
    table.read_only = True
    native: Any = table.native
    native.setSelectionBehavior(native.SelectionBehavior.SelectRows)
    native.setSelectionMode(native.SelectionMode.SingleSelection)
    native.horizontalHeader().setStretchLastSection(True)
    native.cellClicked.connect(lambda row, _: clicked(row))
    return table


def fill_table(
    table: Table,
    columns: Sequence[str],
    rows: Sequence[Sequence[str]],
    tips: Sequence[str] = (),
) -> None:
    """Show rows whose first cell names the plane; one with no name and no other stays hidden."""
    table.value = {
        "data": [list(row[1:]) for row in rows],
        "index": [row[0] for row in rows],
        "columns": list(columns),
    }
    native: Any = table.native
    for number, tip in enumerate(tips):
        for column in range(len(columns)):
            native.item(number, column).setToolTip(tip)
    for column in range(len(columns)):
        native.showColumn(column)
    native.resizeColumnsToContents()
    height = native.rowHeight(0) * min(len(rows), _MAX_ROWS_SHOWN)
    native.setFixedHeight(height + native.horizontalHeader().sizeHint().height() + 18)
    table.visible = len(rows) > 1 or bool(rows and rows[0][0])


_SIDE, _GAP = 96, 6


class KernelPicture(Label):
    """Hidden until there is a kernel."""

    def __init__(self, size_policy: Any) -> None:
        super().__init__(
            name="kernel_picture", visible=False, tooltip="The kernel: the blur's shape."
        )
        self.native.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.native.setSizePolicy(size_policy)

    def show_kernel(self, kernel: Any, *, in_3d: bool) -> None:
        """Show the middle one of any number of kernels; a PSF's faint wings are lifted."""
        kernel = kernel[tuple(length // 2 for length in kernel.shape[: -2 - in_3d])]
        views = {"": kernel}
        if in_3d:
            views = {"xy": kernel[len(kernel) // 2], "xz": kernel[:, kernel.shape[1] // 2]}
        picture = QPixmap(len(views) * (_SIDE + _GAP) - _GAP, _SIDE)
        picture.fill(Qt.GlobalColor.transparent)
        painter = QPainter(picture)
        painter.setPen(Qt.GlobalColor.white)
        for number, (name, view) in enumerate(views.items()):
            grey = np.ascontiguousarray(
                255 * (view / kernel.max()) ** (0.35 if in_3d else 0.7), np.uint8
            )
            height, width = grey.shape
            pixels = grey.tobytes()  # The image does not own them.
            image = QImage(pixels, width, height, width, QImage.Format.Format_Grayscale8)
            painter.drawImage(number * (_SIDE + _GAP), 0, image.scaled(_SIDE, _SIDE))
            painter.drawText(number * (_SIDE + _GAP) + 3, 12, name)
        painter.end()
        self.native.setPixmap(picture)
        self.visible = True


class Fold:
    """Rich text under a link that shows or hides it."""

    def __init__(self, title: str) -> None:
        self._title = title
        self.link, self.text = text_label("fold"), text_label("details")
        self.form = form(self.link, self.text, labels=False, visible=False)
        self.link.native.linkActivated.connect(lambda _: self._open(self.text.native.isHidden()))

    def show(self, lines: Sequence[str], *, is_open: bool) -> None:
        self.text.value = "<br>".join(filter(None, lines))
        self.form.visible = any(lines)
        self._open(is_open)

    def _open(self, is_open: bool) -> None:
        self.text.visible = is_open
        self.link.value = link(f"{'▾' if is_open else '▸'} {self._title}")
