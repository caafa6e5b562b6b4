"""A snapshot of an image layer and of its place in the world, so that a run needs it no longer."""

import functools
import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from skimage.measure import points_in_poly

from napari_dprior.io import record
from napari_dprior.io.image import Axis, Channel, Image, Lens, Samples, convert_unit
from napari_dprior.io.stack import Stack, as_array
from napari_dprior.notices import in_words
from napari_dprior.options import Options, Region

_LETTERS = {
    "T": ("t", "time", "frame", "frames"),
    "C": ("c", "ch", "channel", "channels"),
    "Z": ("z", "depth", "slice", "slices"),
}


def to_data(layer: Any, point: Sequence[float], dims: Any) -> Any:
    """Return a point of the viewer in the layer's pixels."""
    return layer.world_to_data(np.array(point)[-layer.ndim :] / _factors(layer, dims))


def to_viewer(layer: Any, position: Any, dims: Any) -> Any:
    """Return a position in the layer's pixels as the last coordinates of a point of the viewer."""
    return np.array(layer.data_to_world(position)) * _factors(layer, dims)


def _factors(layer: Any, dims: Any) -> Any:
    """Return the viewer's units in each of the layer's."""
    if dims.units is None:  # The layers' units do not agree, so napari ignores them.
        return np.ones(layer.ndim)
    pairs = zip(layer.units, dims.units[-layer.ndim :], strict=True)
    return np.array([(1 * own).to(str(shared)).magnitude for own, shared in pairs])


def displayed_axes(layer: Any, dims: Any) -> tuple[int, int]:
    """Return the two axes of a layer that are on screen."""
    if dims is None:
        return layer.ndim - 2, layer.ndim - 1
    shown = sorted(axis - (dims.ndim - layer.ndim) for axis in dims.order[-2:])
    if shown[0] < 0:
        raise ValueError(f"'{layer.name}' is seen edge-on. Roll the axes until it faces you.")
    return shown[0], shown[1]


def upright_axes(layer: Any) -> tuple[int, int]:
    """Return the axes of a layer that are y and x, however the viewer is turned."""
    labels = [label.strip().lower() for label in layer.axis_labels]
    named = [axis for axis, label in enumerate(labels) if label in ("y", "x")]
    letters = map(letter_of, labels, layer.units)
    unnamed = [axis for axis, letter in enumerate(letters) if letter == "Q"]
    axes = next(some for some in (named, unnamed, range(layer.ndim)) if len(some) >= 2)
    return axes[-2], axes[-1]


def overlap(first: Any, second: Any, dims: Any) -> bool:
    """Tell whether two layers share a place along the viewer's last two axes."""
    one, other = ((x.extent.world * _factors(x, dims))[:, -2:] for x in (first, second))
    return bool((one[0] <= other[1]).all() and (other[0] <= one[1]).all())


def letter_of(label: str, unit: Any = "") -> str:
    """Return T, C or Z for an axis whose label or unit says so, and else Q."""
    named = (letter for letter, words in _LETTERS.items() if label.strip().lower() in words)
    timed = "[time]" in getattr(unit, "dimensionality", ())
    return next(named, "T" if timed else "Q")


def go_to(layer: Any, indices: dict[int, int], dims: Any) -> None:
    """Move the sliders to an index along some of a layer's axes."""
    position = np.array(to_data(layer, dims.point, dims))
    position[list(indices)] = list(indices.values())
    point = to_viewer(layer, position, dims)
    for axis in indices:
        dims.set_point(dims.ndim - layer.ndim + axis, point[axis])


GEOMETRY = ("scale", "translate", "rotate", "shear", "units", "axis_labels")
LOOK = ("contrast_limits", "gamma", "opacity", "blending", "interpolation2d", "colormap")


@dataclass(frozen=True)
class Source:
    """A layer's finest data, with the displayed axes last, and where it lies in the world."""

    name: str
    identity: str
    array_id: int
    """Of the layer's own array, which tells when a lazy one is replaced."""
    data: Any
    rgb: bool
    multiscale: bool
    axes: tuple[int, int]
    """The layer's axes that form the image."""
    upright: bool
    """Whether those are y and x, and not a section along another axis."""
    origin: tuple[int, ...]
    """Where the data starts in the layer: not zero if it is one plane of a stack."""
    whole: tuple[int, ...]
    """The layer's own shape, less RGB."""
    geometry: dict[str, Any]
    look: dict[str, Any]
    metadata: dict[str, Any]

    @classmethod
    def of(
        cls, layer: Any, dims: Any = None, whole: str = "TCZQ", upright: bool = False
    ) -> "Source":
        """Take the current plane, and all of the axes whose letters are in `whole`.

        The image is the two axes on screen, or y and x if `upright`. With no `dims`, the last
        two are on screen.
        """
        import napari.layers

        if not isinstance(layer, napari.layers.Image):
            raise ValueError("There is no image layer to work on. Open an image, and choose it.")
        data = finest(layer)
        axes = upright_axes(layer) if upright else displayed_axes(layer, dims)
        origin, shape = [0] * layer.ndim, data.shape
        for axis, letter in enumerate(letters_of(layer)):
            if axis not in axes and letter not in whole:
                origin[axis] = round(to_data(layer, dims.point, dims)[axis])
                if not 0 <= origin[axis] < shape[axis]:
                    raise ValueError(
                        f"'{layer.name}' has no plane at this position. Move the sliders to one."
                    )
                data = data[(slice(None),) * axis + (slice(origin[axis], origin[axis] + 1),)]
        geometry = {name: getattr(layer, name) for name in GEOMETRY}
        geometry["affine"] = layer.affine.affine_matrix.copy()
        return cls(
            layer.name,
            str(layer.unique_id),
            id(layer.data),
            np.moveaxis(data, axes, (layer.ndim - 2, layer.ndim - 1)),
            layer.rgb,
            layer.multiscale,
            axes,
            axes == upright_axes(layer),
            tuple(origin),
            tuple(shape[: layer.ndim]),
            geometry,
            look_of(layer),
            dict(layer.metadata),
        )

    @property
    def plane_axes(self) -> list[int]:
        """The layer's axes that count planes."""
        return [axis for axis in range(len(self.origin)) if axis not in self.axes]

    @property
    def planes(self) -> tuple[int, ...]:
        return tuple(self.data.shape[: len(self.plane_axes)])

    @property
    def letters(self) -> str:
        """Of the axes that count planes."""
        labels, own = self.geometry["axis_labels"], self.geometry["units"]
        return "".join(letter_of(labels[axis], own[axis]) for axis in self.plane_axes)

    @property
    def partial(self) -> bool:
        """Whether the layer has planes that were left out."""
        return self.planes != tuple(self.whole[axis] for axis in self.plane_axes)

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.shape[len(self.planes)], self.data.shape[len(self.planes) + 1]

    @functools.cached_property
    def image(self) -> Image:
        """The data with what the layer's scale and metadata say of it."""
        told, labels = self.metadata.get(record.IMAGE_KEY) or {}, self.geometry["axis_labels"]
        places = zip(f"{self.letters}YX", (*self.plane_axes, *self.axes), strict=True)
        axes = [Axis(x, self.microns(axis), "µm", name=labels[axis]) for x, axis in places]
        image = Image(
            self.data,
            (*axes, *[Axis("S")] * self.rgb),
            lens=Lens(**told.get("lens", {})),
            samples=Samples(rgb=self.rgb, alpha=self.rgb and self.data.shape[-1] == 4),
            record=self.metadata.get(record.KEY),
            deconvolved_by=told.get("deconvolved_by", ""),
        )
        first = self.origin[self.plane_axes[self.letters.index("C")]] if "C" in self.letters else 0
        return replace(image, channels=self.all_channels[first:][: image.length("C")])

    @property
    def all_channels(self) -> tuple[Channel, ...]:
        """Those of the whole layer, as far as its metadata describes them."""
        told = (self.metadata.get(record.IMAGE_KEY) or {}).get("channels", ())
        count = self.whole[self.plane_axes[self.letters.index("C")]] if "C" in self.letters else 1
        return (*map(record.channel_of, told), *[Channel()] * count)[:count]

    @property
    def optics(self) -> list[dict[str, Any]]:
        """The keywords of `Optics` that the layer gives for each channel."""
        return list(map(self.image.optics_of, self.image.each_channel))

    def stack(self, z_axis: int | None) -> Stack:
        return Stack.of(self.image, -1 if self.rgb else None, z_axis)

    def options(self, settings: Mapping[str, Any]) -> Options:
        """Check settings, and fill in the one that the layer decides."""
        z_axis = settings.get("z_axis")
        if not self.rgb and settings.get("channel_axis") is not None:
            raise ValueError("A layer says itself whether it is RGB. Leave channel_axis out.")
        if self.rgb and z_axis is not None:
            raise ValueError(f"'{self.name}' is RGB. For 3D, split it into its channels first.")
        options = Options(**{**settings, "channel_axis": -1 if self.rgb else None})
        if z_axis is not None and not -self.data.ndim <= z_axis < self.data.ndim:
            raise ValueError(f"'{self.name}' has no axis {z_axis}. Give another z_axis.")
        if z_axis is not None and z_axis % self.data.ndim >= len(self.planes):
            raise ValueError(
                "A layer's last two axes are the image. Give an earlier one as z_axis."
            )
        return options

    @property
    def focus_axis(self) -> int | None:
        """Which of the axes that count planes may run through the focus: depth, or else time."""
        times = (n for n, x in enumerate(self.letters) if x == "T" and self.planes[n] > 1)
        depth = next(times, None) if self.image.depth_axis is None else self.image.depth_axis
        return depth if self.upright else None

    def refuse_if_deconvolved(self, options: Options) -> None:
        """Raise where no verdict could say so: for a given kernel, and in a preview."""
        if not options.force and (reason := record.reason_already_sharp(self.image)):
            raise ValueError(
                f"'{self.name}' is already sharp. {in_words([reason])} Use the raw image, or tick "
                "Force."
            )

    def depth_axis(self) -> int:
        """Return the axis of depth, for 3D."""
        if (axis := self.image.depth_axis) is None or not self.upright:
            raise ValueError(
                f"'{self.name}' has no axis of depth. Label one z, or choose Each plane."
            )
        return axis

    def cropped(self, window: Sequence[slice]) -> "Source":
        """Return a part, given as a slice for each of the data's axes but RGB."""
        origin = list(self.origin)
        for axis, side in zip((*self.plane_axes, *self.axes), window, strict=True):
            origin[axis] += side.start
        return replace(self, data=self.data[tuple(window)], origin=tuple(origin))

    def basis(self, options: Mapping[str, Any]) -> tuple[object, ...]:
        """Return all that an estimate with these options depends on. It reads data in memory."""
        place = self.identity, self.axes, self.origin, self.planes
        return *place, self.array_id, digest(self.data), dict(options)

    def covers(self, other: "Source") -> bool:
        """Tell whether this holds every pixel of another snapshot."""
        mine, theirs = self._bounds(), other._bounds()
        if self.identity != other.identity or mine.shape != theirs.shape:
            return False
        return bool((mine[0] <= theirs[0]).all() and (theirs[1] <= mine[1]).all())

    def _bounds(self) -> Any:
        sides = np.take((*self.planes, *self.shape), np.argsort([*self.plane_axes, *self.axes]))
        return np.array([self.origin, self.origin + sides])

    def in_layer(self, index: Sequence[int]) -> dict[int, int]:
        """Return a plane's index along each of the layer's axes that count planes."""
        return {
            axis: self.origin[axis] + at for axis, at in zip(self.plane_axes, index, strict=True)
        }

    def in_layer_order(self, array: Any) -> Any:
        """Move the image axes of ``(*planes, h, w, ...)`` back to where the layer has them."""
        return np.moveaxis(array, (len(self.planes), len(self.planes) + 1), self.axes)

    def placed(
        self, offset: Sequence[float] = (0, 0), deeper: Mapping[int, int] | None = None
    ) -> dict[str, Any]:
        """Return the keywords that put a new layer on the source, moved by `offset` pixels.

        `deeper` moves it along some of the layer's other axes.
        """
        corner = np.array(self.origin, float)
        corner[list(self.axes)] += offset
        for axis, planes in (deeper or {}).items():
            corner[axis] += planes
        return {**self.geometry, "translate": self._to_physical()(corner)}

    def steps(self) -> list[tuple[float, str]]:
        """Return the length and unit of a step along each of the layer's axes."""
        linear = self.geometry["affine"][:-1, :-1] @ self._to_physical().linear_matrix
        lengths = np.linalg.norm(linear, axis=0).tolist()
        return list(zip(lengths, map(str, self.geometry["units"]), strict=True))

    def microns(self, axis: int) -> float | None:
        """Return the step along one of the layer's axes, if it is a length."""
        return convert_unit(*self.steps()[axis], "µm")

    @property
    def voxel_size(self) -> tuple[float | None, float | None]:
        """The pixel's side and the step between planes in µm, where they are known."""
        down, across = (self.microns(axis) or 0 for axis in self.axes)
        depth = self.focus_axis
        z_step = None if depth is None else self.microns(self.plane_axes[depth])
        return (down * across) ** 0.5 or None, z_step

    def _to_physical(self) -> Any:
        from napari.utils.transforms import CompositeAffine

        return CompositeAffine(**{name: self.geometry[name] for name in GEOMETRY[:4]})


def finest(layer: Any) -> Any:
    """Return a layer's data at full resolution, unread."""
    return as_array(layer.data[0] if layer.multiscale else layer.data)


def letters_of(layer: Any) -> str:
    """Return T, C, Z or Q for each of a layer's axes."""
    return "".join(map(letter_of, layer.axis_labels, layer.units))


def look_of(layer: Any) -> dict[str, Any]:
    """Return how a layer is drawn."""
    return {name: getattr(layer, name) for name in LOOK if name != "colormap" or not layer.rgb}


def digest(data: Any) -> object:
    """Return a value that changes when data in memory is edited."""
    if not isinstance(data, np.ndarray):
        return None
    planes = data.reshape(1, *data.shape) if data.ndim < 3 else data
    value = 0
    for plane in planes:
        value = zlib.crc32(np.ascontiguousarray(plane).view(np.uint8).data, value)
    return data.shape, data.dtype, value


_AREAS = ("rectangle", "polygon", "ellipse")
_CELLS = 96


def region_of(shapes: Any, layer: Any, axes: tuple[int, int], dims: Any) -> Region:
    """Return the largest upright rectangle in the selected, or else the last, closed shape."""
    closed = [n for n, kind in enumerate(shapes.shape_type) if kind in _AREAS]
    if not closed:
        raise ValueError(
            f"'{shapes.name}' holds no rectangle, polygon or ellipse. Draw one around clear detail."
        )
    chosen = ([n for n in closed if n in shapes.selected_data] or closed)[-1]
    before = dims.point[: dims.ndim - shapes.ndim]
    points = ([*before, *to_viewer(shapes, corner, dims)] for corner in shapes.data[chosen])
    outline = np.array([to_data(layer, point, dims) for point in points])[:, axes]
    if shapes.shape_type[chosen] == "ellipse":  # napari keeps the corners of its box.
        turns = np.linspace(0, 2 * math.pi, 48, endpoint=False)[:, None]
        down, across = (outline[1] - outline[0]) / 2, (outline[3] - outline[0]) / 2
        outline = outline.mean(0) + np.cos(turns) * down + np.sin(turns) * across
    return inscribed(outline, np.array(finest(layer).shape)[list(axes)])


def inscribed(outline: Any, shape: Any) -> Region:
    """Return the largest upright rectangle that lies in both a polygon and the image."""
    first, last = (corner.clip(0, shape) for corner in (outline.min(0), outline.max(0)))
    rows, columns = np.linspace(first, last, _CELLS + 1).T
    middles = np.meshgrid(
        (rows[1:] + rows[:-1]) / 2, (columns[1:] + columns[:-1]) / 2, indexing="ij"
    )
    inside = points_in_poly(np.stack(middles, -1).reshape(-1, 2), outline).reshape(_CELLS, _CELLS)
    best = 0
    box: tuple[Any, ...] = (0, 0, 0, 0)
    for top in range(_CELLS):
        # For each bottom row, the run of columns that are inside all the way down.
        clear = np.logical_and.accumulate(inside[top:])
        places = np.arange(1, _CELLS + 1)
        widths = places - np.maximum.accumulate(places * ~clear, 1)
        areas = widths * places[: len(clear), None]
        if areas.max() > best:
            below, right = np.unravel_index(areas.argmax(), areas.shape)
            best, box = (
                areas.max(),
                (top, right + 1 - widths[below, right], top + below + 1, right + 1),
            )
    return round(rows[box[0]]), round(columns[box[1]]), round(rows[box[2]]), round(columns[box[3]])
