"""The Sections widget: source and result about one point, in xy, xz and yz and along a line."""

import html
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Container, SpinBox
from napari.layers import Image, Shapes
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QGridLayout

from napari_dprior.viewer import drawing, world
from napari_dprior.viewer.cuts import Cutter
from napari_dprior.viewer.panel import Panel, form
from napari_dprior.viewer.section_views import COLOURS, ProfileView, SectionView
from napari_dprior.viewer.source import Source, finest
from napari_dprior.wording import length_in_words

_SECTIONS, _LINE = ("xy", "xz", "yz"), "line"
_POLL_MILLISECONDS, _LEAST_REACH = 40, 4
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
        self.lay_out(form(*controls), self.status, pictures)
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
        position = world.to_data(layer, self._where(), dims).round()
        for letter, step in zip(name, (across, down), strict=True):
            position[axes[letter]] += step
        position = position.clip(0, np.array(finest(layer).shape[: layer.ndim]) - 1)
        self._point, self.follow.value = np.array(dims.point), False
        self._point[-layer.ndim :] = world.to_viewer(layer, position, dims)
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
            _LEAST_REACH, round(reach["x"] * (pixel / z_step if pixel and z_step else 1))
        )
        places = [tuple(world.to_data(x, point, dims).round().astype(int).tolist()) for x in layers]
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
                ends = (
                    [*before, *world.to_viewer(shapes, x, dims)] for x in shapes.data[lines[-1]]
                )
                return np.array([world.to_data(layer, x, dims) for x in ends])[
                    :, [axes["y"], axes["x"]]
                ]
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
