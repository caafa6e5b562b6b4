"""What every docked widget has: menus of layers, a status line, and room to scroll."""

import contextlib
from collections.abc import Callable
from typing import Any

from magicgui.widgets import ComboBox, Container, Label
from napari.layers import Image
from npe2 import PluginManager
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QScrollArea, QSizePolicy

from napari_dprior.viewer.showcase import Showcase

_PLUGIN, _PLUGIN_TITLE = "napari-dprior", "DPrior Deblur"
_LEAST_SIZE = (290, 190)
_LIST_EVENTS = ("inserted", "removed", "reordered", "renamed")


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

    def lay_out(self, *widgets: Any) -> None:
        """Show the controls, which scroll so that several docks fit any screen."""
        self._body = form(*widgets, labels=False)
        self._body.native.layout().addStretch()
        area = QScrollArea(widgetResizable=True, frameShape=QScrollArea.Shape.NoFrame)
        area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        area.setMinimumSize(*_LEAST_SIZE)
        area.setWidget(self._body.native)
        self.native.layout().addWidget(area)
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
