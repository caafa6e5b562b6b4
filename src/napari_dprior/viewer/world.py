"""Between a layer's pixels and the viewer's world, whose units need not be the layer's."""

from collections.abc import Sequence
from typing import Any

import numpy as np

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
