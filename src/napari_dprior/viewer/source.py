"""A snapshot of an image layer, so that a run needs the layer no longer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_dprior.images.stack import as_array
from napari_dprior.options import Region

_GEOMETRY = ("scale", "translate", "rotate", "shear", "units", "axis_labels")
_LOOK = ("contrast_limits", "gamma", "opacity", "blending", "interpolation2d")


@dataclass(frozen=True)
class Source:
    """A layer's finest data, with the displayed axes last, and where it lies in the world."""

    name: str
    data: Any
    rgb: bool
    multiscale: bool
    axes: tuple[int, int]
    """The layer's axes that form the image."""
    origin: tuple[int, ...]
    """Where the data starts in the layer: not zero if it is one plane of a stack."""
    partial: bool
    """Whether the layer has planes that were left out."""
    geometry: dict[str, Any]
    look: dict[str, Any]

    @classmethod
    def of(cls, layer: Any, dims: Any = None, *, whole_stack: bool = True) -> "Source":
        """Take the whole layer or its current plane. With no `dims`, the last axes are shown."""
        from napari.layers import Image

        if not isinstance(layer, Image):
            raise ValueError("There is no image layer to work on. Open an image, and choose it.")
        data = as_array(layer.data[0] if layer.multiscale else layer.data)
        axes = displayed_axes(layer, dims)
        origin, full_shape = [0] * layer.ndim, data.shape
        if not whole_stack and dims is not None:
            point = layer.world_to_data(dims.point)
            for axis in set(range(layer.ndim)) - set(axes):
                origin[axis] = round(point[axis])
                if not 0 <= origin[axis] < data.shape[axis]:
                    raise ValueError(
                        f"'{layer.name}' has no plane at this position. Move the sliders to one."
                    )
                data = data[(slice(None),) * axis + (slice(origin[axis], origin[axis] + 1),)]
        geometry = {name: getattr(layer, name) for name in _GEOMETRY}
        geometry["affine"] = layer.affine.affine_matrix.copy()
        look = {name: getattr(layer, name) for name in (*_LOOK, *["colormap"] * (not layer.rgb))}
        partial = data.shape != full_shape
        data = np.moveaxis(data, axes, (layer.ndim - 2, layer.ndim - 1))
        return cls(
            layer.name,
            data,
            layer.rgb,
            layer.multiscale,
            axes,
            tuple(origin),
            partial,
            geometry,
            look,
        )

    @property
    def planes(self) -> tuple[int, ...]:
        return tuple(self.data.shape[: len(self.origin) - 2])

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.shape[len(self.planes)], self.data.shape[len(self.planes) + 1]

    def in_layer_order(self, array: Any) -> Any:
        """Move the image axes of ``(*planes, h, w, ...)`` back to where the layer has them."""
        return np.moveaxis(array, (len(self.planes), len(self.planes) + 1), self.axes)

    def placed(self, offset: Sequence[float] = (0, 0)) -> dict[str, Any]:
        """Return the keywords that put a new layer on the source, moved by `offset` pixels."""
        corner = np.array(self.origin, float)
        corner[list(self.axes)] += offset
        return {**self.geometry, "translate": self._to_physical()(corner)}

    def pixel_size(self) -> list[tuple[float, str]]:
        """Return the length and unit of a step down, and across."""
        linear = self.geometry["affine"][:-1, :-1] @ self._to_physical().linear_matrix
        return [
            (float(np.linalg.norm(linear[:, axis])), f"{self.geometry['units'][axis]:~P}")
            for axis in self.axes
        ]

    def _to_physical(self) -> Any:
        from napari.utils.transforms import CompositeAffine

        return CompositeAffine(**{name: self.geometry[name] for name in _GEOMETRY[:4]})


def displayed_axes(layer: Any, dims: Any) -> tuple[int, int]:
    """Return the two axes of a layer that are on screen."""
    if dims is None:
        return layer.ndim - 2, layer.ndim - 1
    shown = sorted(axis - (dims.ndim - layer.ndim) for axis in dims.order[-2:])
    if shown[0] < 0:
        raise ValueError(f"'{layer.name}' is seen edge-on. Roll the axes until it faces you.")
    return shown[0], shown[1]


def region_of(shapes: Any, layer: Any, dims: Any) -> Region:
    """Return the selected, or else the last, rectangle of a Shapes layer in a layer's pixels."""
    rectangles = [n for n, kind in enumerate(shapes.shape_type) if kind == "rectangle"]
    if not rectangles:
        raise ValueError(f"'{shapes.name}' holds no rectangle. Draw one around clear detail.")
    chosen = ([n for n in rectangles if n in shapes.selected_data] or rectangles)[-1]
    corners = [
        layer.world_to_data([*dims.point[: dims.ndim - shapes.ndim], *shapes.data_to_world(corner)])
        for corner in shapes.data[chosen]
    ]
    points = np.array(corners)[:, displayed_axes(layer, dims)].round().astype(int)
    (top, left), (bottom, right) = points.min(0).tolist(), points.max(0).tolist()
    return top, left, bottom, right
