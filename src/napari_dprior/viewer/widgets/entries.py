"""The menu's entries, which all lead to the one dock."""

from typing import Any

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QWidget

from napari_dprior.viewer.widgets import deblur_widget
from napari_dprior.viewer.widgets.deblur_widget import DeblurWidget


def widget_for(viewer: Any, blur: str) -> DeblurWidget:
    """Return the viewer's own `DeblurWidget`, or a new one, with this source of the blur.

    napari gives each entry a frame of its own. The widget moves there with all that it holds, and
    its earlier frame is removed.
    """
    window = getattr(viewer, "__wrapped__", viewer).window
    widget = next((w for w in window.dock_widgets.values() if isinstance(w, DeblurWidget)), None)
    if widget is None:
        widget = DeblurWidget(viewer)
    else:
        frame = widget.native.parent()

        def remove_if_left() -> None:
            if widget.native.parent() is not frame:
                window.remove_dock_widget(frame)

        timer = QTimer(frame, singleShot=True)
        timer.timeout.connect(remove_if_left)
        timer.start(0)
    widget.blur.value = blur
    return widget


class Deblur(QWidget):  # type: ignore[misc]
    """Stands for `widget_for`, since napari gives the viewer only to a class of widget."""

    blur = deblur_widget.ESTIMATED

    def __new__(cls, napari_viewer: Any) -> Any:
        return widget_for(napari_viewer, cls.blur)

    def __init__(self, napari_viewer: Any) -> None:
        """Never called. napari looks here for the name of the parameter."""


class ApplyKernel(Deblur):
    """Opens it on a kernel layer."""

    blur = deblur_widget.LAYER


class MeasurePsf(Deblur):
    """Opens it on beads."""

    blur = deblur_widget.BEADS
