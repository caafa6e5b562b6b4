"""From a drawn shape to the rectangle of pixels that the kernel is estimated in."""

import math
from typing import Any

import numpy as np
from skimage.measure import points_in_poly

from napari_dprior.options import Region
from napari_dprior.viewer import world
from napari_dprior.viewer.source import finest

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
    points = ([*before, *world.to_viewer(shapes, corner, dims)] for corner in shapes.data[chosen])
    outline = np.array([world.to_data(layer, point, dims) for point in points])[:, axes]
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
