"""The Sections widget: source and result about one point, in xy, xz and yz and along a line."""

import html
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Container, SpinBox
from napari.layers import Image, Shapes
from qtpy.QtCore import QLineF, QRectF, Qt, QTimer
from qtpy.QtGui import QColor, QImage, QPainter, QPen
from qtpy.QtWidgets import QGridLayout, QWidget
from scipy import ndimage

from napari_dprior.array_types import Index, Pixels
from napari_dprior.notices import length_in_words
from napari_dprior.reports import sections
from napari_dprior.viewer import drawing
from napari_dprior.viewer.source import Source, finest, to_data, to_viewer
from napari_dprior.viewer.widgets.panel import Panel, form


@dataclass(frozen=True)
class Cutter:
    """One layer's data about one point. Whatever lies outside the layer is NaN."""

    data: Any
    point: Index
    """Along each of the layer's axes."""
    axes: dict[str, int]
    """The layer's axes for y and x, and for z if it has one."""
    reach: dict[str, int]
    """How many voxels to take on either side."""

    def section(self, name: str) -> Pixels:
        """Return "xy", "xz" or "yz", with the first letter across; one letter gives a profile."""
        spans = {}
        for letter in name:
            at = self.point[self.axes[letter]]
            spans[self.axes[letter]] = range(at - self.reach[letter], at + self.reach[letter] + 1)
        values = self._read(spans)
        return values if list(spans) == sorted(spans, reverse=True) else values.T

    def along(self, ends: Pixels) -> Pixels:
        """Return values a pixel apart, between two ``(y, x)`` places in the point's plane."""
        low, high = np.floor(ends.min(0)).astype(int), np.ceil(ends.max(0)).astype(int) + 1
        spans = {self.axes[letter]: range(low[n], high[n]) for n, letter in enumerate("yx")}
        places = np.linspace(
            ends[0] - low, ends[1] - low, 1 + max(1, round(np.linalg.norm(ends[1] - ends[0])))
        )
        return np.asarray(
            ndimage.map_coordinates(self._read(spans), places.T, order=1, mode="nearest")
        )

    def _read(self, spans: dict[int, range]) -> Pixels:
        wanted = [spans.get(axis, range(at, at + 1)) for axis, at in enumerate(self.point)]
        pairs = zip(wanted, self.data.shape, strict=False)
        inside = [slice(*np.clip([span.start, span.stop], 0, length)) for span, length in pairs]
        values = np.full([len(span) for span in wanted], np.nan, np.float32)
        if (known := np.asarray(self.data[tuple(inside)], np.float32)).size:
            places = zip(inside, wanted, strict=True)
            place = tuple(slice(a.start - b.start, a.stop - b.start) for a, b in places)
            values[place] = known[..., :3].mean(-1) if known.ndim > values.ndim else known
        return values.reshape([len(spans[axis]) for axis in sorted(spans)])


COLOURS = ("#9aa7b4", "#ffb000")
"""Of the source and of the result."""
SIDE = 134
_PLOT_HEIGHT, _TEXT_HEIGHT, _CROSS = 130, 16, (6, 16)


class SectionView(QWidget):  # type: ignore[misc]
    """`clicked` gets how many voxels across and down from the middle the click was."""

    def __init__(self, caption: str, colour: str, clicked: Callable[[int, int], None]) -> None:
        super().__init__()
        self._caption, self._colour, self._clicked = caption, QColor(colour), clicked
        self.values: Pixels | None = None
        self._image = QImage()
        self.setFixedSize(SIDE, SIDE)

    def show_values(self, values: Pixels, limits: tuple[float, float], gamma: float) -> None:
        grey = sections.picture(values, limits, (SIDE, SIDE), gamma).tobytes()
        self.values = values
        self._image = QImage(grey, SIDE, SIDE, SIDE, QImage.Format.Format_Grayscale8).copy()
        self.update()

    def paintEvent(self, _: Any) -> None:  # noqa: N802
        painter = QPainter(self)
        painter.drawImage(0, 0, self._image)
        painter.setPen(self._colour)
        painter.drawText(3, 12, self._caption)
        # The cross leaves the middle free, since that is what the user wants to see.
        for across, down in ((1, 0), (-1, 0), (0, 1), (0, -1)):
            painter.drawLine(
                QLineF(*(SIDE / 2 + far * way for far in _CROSS for way in (across, down)))
            )
        painter.end()

    def mousePressEvent(self, event: Any) -> None:  # noqa: N802
        if self.values is not None:
            shares = np.array([event.position().x(), event.position().y()]) / SIDE - 0.5
            self._clicked(*(shares * self.values.shape[::-1]).round().astype(int).tolist())


class ProfileView(QWidget):  # type: ignore[misc]
    """Each curve fills the height, so that widths compare. The legend gives its range."""

    def __init__(self) -> None:
        super().__init__()
        self.curves: Sequence[Pixels] = ()
        self._length = ""
        self.setFixedHeight(_PLOT_HEIGHT + 3 * _TEXT_HEIGHT)

    def show_curves(self, curves: Sequence[Pixels], length: str) -> None:
        self.curves, self._length = curves, length
        self.update()

    def paintEvent(self, _: Any) -> None:  # noqa: N802
        painter, width = QPainter(self), self.width()
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.fillRect(self.rect(), Qt.GlobalColor.black)
        painter.setPen(QColor(COLOURS[0]))
        below = QRectF(0, self.height() - _TEXT_HEIGHT, width, _TEXT_HEIGHT)
        painter.drawText(below, Qt.AlignmentFlag.AlignCenter, self._length)
        for row, (name, curve) in enumerate(zip(("source", "result"), self.curves, strict=False)):
            if not np.isfinite(curve).any():
                continue
            low, high = np.nanmin(curve), np.nanmax(curve)
            painter.setPen(QPen(QColor(COLOURS[row]), 1.5))
            painter.drawText(3, 13 + row * _TEXT_HEIGHT, f"{name}: {low:.5g} to {high:.5g}")
            heights = _PLOT_HEIGHT * (curve - low) / (high - low or 1)
            points = np.column_stack([np.linspace(0, width, len(curve)), below.top() - heights])
            for line in np.hstack([points[:-1], points[1:]]):
                if np.isfinite(line).all():
                    painter.drawLine(QLineF(*line))
        painter.end()


_SECTIONS, _LINE = ("xy", "xz", "yz"), "line"
_POLL_MILLISECONDS, _MIN_REACH = 40, 4
_READER = ThreadPoolExecutor(1)


class SectionsWidget(Panel):
    """The point follows the mouse, until a click on the canvas or on a section holds it."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.source = self.layer_choice("source", Image, "The image as it was recorded.")
        self.result = self.layer_choice("result", Image, "Its restoration.", "None")
        self.field = SpinBox(label="field, px", value=48, min=8, max=512, step=16)
        self.profile = ComboBox(
            name="profile",
            choices=[*((f"Along {x}", x) for x in "xyz"), ("Along a drawn line", _LINE)],
            tooltip="Through the point, or along the last line in a Shapes layer.",
        )
        self.follow = CheckBox(
            text="Follow the mouse", value=True, tooltip="A click on the image holds the point."
        )
        self.views: dict[tuple[str, int], SectionView] = {}
        self.plot, pictures, grid = ProfileView(), Container[Any](), QGridLayout()
        for row, name in enumerate(_SECTIONS):
            for column, whose in enumerate(("source", "result")):
                view = SectionView(f"{name} {whose}", COLOURS[column], partial(self._step, name))
                grid.addWidget(self.views.setdefault((name, column), view), row, column)
        grid.addWidget(self.plot, len(_SECTIONS), 0, 1, 2)
        grid.setSpacing(2)
        pictures.margins = (0, 0, 0, 0)
        pictures.native.layout().addLayout(grid)
        self._point: Any = None
        """In the viewer's coordinates."""
        self._reading: Future[Any] | None = None
        self._is_stale = False
        self._timer = QTimer(self.native, interval=_POLL_MILLISECONDS)
        self._timer.timeout.connect(self._poll)
        controls = self.source, self.result, self.field, self.profile, self.follow
        self.lay_out([form(*controls), self.status, pictures])
        for control in controls:
            control.changed.connect(self.layer_changed)
        self.listen(self.viewer.cursor.events.position, self._follow_mouse)
        self.listen(self.viewer.dims.events.point, self.layer_changed)
        callbacks, hold = self.viewer.mouse_drag_callbacks, self._hold
        callbacks.append(hold)
        self.native.destroyed.connect(lambda: hold in callbacks and callbacks.remove(hold))

    @property
    def busy(self) -> bool:
        return bool(self._timer.isActive())

    def select(self, layer: Any) -> None:
        """Show the selected result with its source, or a source with its topmost result."""
        if drawing.is_kernel(layer.metadata):
            return
        source = self.showcase.source_of(layer) or layer
        results = [x for x in self.viewer.layers if _is_restoration_of(x, source)]
        if results or self.result.value == "" or self.showcase.source_of(self.result.value):
            self.source.value = source
            self.result.value = layer if layer in results else results[-1] if results else ""

    def layer_changed(self) -> None:
        self._is_stale = True
        if not self.busy:
            self._timer.start()

    def _follow_mouse(self) -> None:
        if self.follow.value and self.viewer.dims.ndisplay == 2:
            self._point = np.array(self.viewer.cursor.position, float)
            self.layer_changed()

    def _hold(self, _: Any, event: Any) -> Iterator[None]:
        """Hold the point at a click. A drag only moves the view."""
        pressed = np.array(event.pos)
        yield
        while event.type == "mouse_move":
            yield
        if np.abs(event.pos - pressed).max() < 3 and self.viewer.dims.ndisplay == 2:
            self._point, self.follow.value = np.array(event.position, float), False
        self.layer_changed()

    def _step(self, name: str, across: int, down: int) -> None:
        """Move the point by so many voxels within a section, and the sliders with it."""
        if (layer := self.source.value) is None:
            return
        dims, axes = self.viewer.dims, self._axes()
        position = to_data(layer, self._where(), dims).round()
        for letter, step in zip(name, (across, down), strict=True):
            position[axes[letter]] += step
        position = position.clip(0, np.array(finest(layer).shape[: layer.ndim]) - 1)
        self._point, self.follow.value = np.array(dims.point), False
        self._point[-layer.ndim :] = to_viewer(layer, position, dims)
        dims.set_point(dims.not_displayed, self._point[list(dims.not_displayed)].tolist())
        self.layer_changed()

    def _where(self) -> Any:
        """Return the point: on the sliders where they are, and at first in mid view."""
        viewer, point = self.viewer, np.array(self.viewer.dims.point)
        shown = list(viewer.dims.displayed)
        if self._point is not None and len(self._point) == len(point):
            point[shown] = self._point[shown]
        else:
            point[shown] = getattr(viewer, "scene", viewer).camera.center[-len(shown) :]
        return point

    def _axes(self) -> dict[str, int]:
        source = Source.of(self.source.value, upright=True)
        axes = dict(zip("yx", source.axes, strict=True))
        if (depth := source.focus_axis) is not None and source.letters[depth] != "T":
            axes["z"] = source.plane_axes[depth]
        return axes

    def _poll(self) -> None:
        try:
            if self._reading and self._reading.done():
                reading, self._reading = self._reading, None
                self._draw(*reading.result())
            if self._is_stale and not self._reading:
                self._is_stale = False
                self._reading = _READER.submit(self._work())
        except (ValueError, OSError) as error:
            self.status.value = html.escape(str(error))
        if not self._reading and not self._is_stale:
            self._timer.stop()

    def _work(self) -> Any:
        """Read the controls, and return what the thread does."""
        axes, dims, point = self._axes(), self.viewer.dims, self._where()
        layers = [self.source.value, *[self.result.value] * (self.result.value != "")]
        if len({tuple(np.round(layer.scale / layers[0].scale.max(), 6)) for layer in layers}) > 1:
            raise ValueError("The two layers differ in their axes or scale. Choose another pair.")
        pixel, z_step = Source.of(layers[0], upright=True).voxel_size
        reach = dict.fromkeys("yx", self.field.value // 2)
        reach["z"] = max(
            _MIN_REACH, round(reach["x"] * (pixel / z_step if pixel and z_step else 1))
        )
        places = [tuple(to_data(x, point, dims).round().astype(int).tolist()) for x in layers]
        cutters = [Cutter(finest(x), at, axes, reach) for x, at in zip(layers, places, strict=True)]
        names = _SECTIONS if "z" in axes else _SECTIONS[:1]
        way = self.profile.value if self.profile.value in (*axes, _LINE) else "x"
        ends = [self._line_in(layer, axes) for layer in layers] if way == _LINE else []
        looks = [(layer.contrast_limits, layer.gamma) for layer in layers]
        where = ", ".join(f"{letter} {places[0][axes[letter]]}" for letter in sorted(axes))

        def work() -> Any:
            cuts = {(n, c): one.section(n) for n in names for c, one in enumerate(cutters)}
            curves = [c.along(ends[n]) if ends else c.section(way) for n, c in enumerate(cutters)]
            steps, step = len(curves[0]) - 1, z_step if way == "z" else pixel
            plain = f"{steps} {'planes' if way == 'z' else 'px'}"
            length = length_in_words(steps * step) if step else plain
            return cuts, looks, curves, f"{length} along {'the line' if ends else way}", where

        return work

    def _line_in(self, layer: Any, axes: dict[str, int]) -> Any:
        """Return the ends of the last drawn line, in a layer's pixels."""
        dims = self.viewer.dims
        for shapes in reversed([x for x in self.viewer.layers if isinstance(x, Shapes)]):
            if lines := [n for n, kind in enumerate(shapes.shape_type) if kind == "line"]:
                before = dims.point[: dims.ndim - shapes.ndim]
                ends = ([*before, *to_viewer(shapes, x, dims)] for x in shapes.data[lines[-1]])
                return np.array([to_data(layer, x, dims) for x in ends])[:, [axes["y"], axes["x"]]]
        raise ValueError("There is no line. Add a Shapes layer, and draw one.")

    def _draw(self, cuts: Any, looks: Any, curves: Any, length: str, where: str) -> None:
        for key, view in self.views.items():
            view.setVisible(key in cuts)
            if key in cuts:
                view.show_values(cuts[key], *looks[key[1]])
        self.plot.show_curves(curves, length)
        self.status.value = f"At {where}. Each has its layer's contrast."


def _is_restoration_of(layer: Any, source: Any) -> bool:
    identity, part = layer.metadata.get(drawing.SOURCE_KEY, ("", ""))
    return identity == str(source.unique_id) and part in ("deblurred", "preview")
