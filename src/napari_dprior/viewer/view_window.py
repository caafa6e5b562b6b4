"""The part of a layer that is in view, cut down to what can be restored within seconds."""

import math
from typing import Any

import numpy as np

from napari_dprior.array_types import Window
from napari_dprior.viewer import world
from napari_dprior.viewer.source import Source

MOST_VALUES = {False: 2**20, True: 2**21}
"""Of all channels together: for planes, and in 3D."""

_MOST_PLANES, _LEAST_SIDE = 40, 96
# The networks' stride. A window that starts on it gives the same values as the whole image.
_ALIGNMENT = 8


def window_in_view(source: Source, layer: Any, dims: Any, in_3d: bool, share: float) -> Window:
    """Return a slice for each of the source's axes, in one plane or volume.

    It holds at most a `share` of `MOST_VALUES`.
    """
    order, lengths = [*source.plane_axes, *source.axes], (*source.planes, *source.shape)
    low, high = (_corners(layer, dims) - source.origin)[:, order]
    middles, sides = (low + high) / 2, [1] * len(source.planes)
    if in_3d:
        depth = source.depth_axis()
        sides[depth] = min(_MOST_PLANES, lengths[depth])
    area = share * MOST_VALUES[in_3d] / math.prod(sides) / (3 if source.rgb else 1)
    seen = np.maximum((high - low)[-2:] + 2 * _ALIGNMENT, _LEAST_SIDE)
    sides += (
        np.maximum(seen * min(1, (area / seen.prod()) ** 0.5), _LEAST_SIDE).astype(int).tolist()
    )
    window = []
    for axis, (middle, side, length) in enumerate(zip(middles, sides, lengths, strict=True)):
        start = max(0, min(round(middle - (side - 1) / 2), length - side))
        stop = min(start + side, length)
        window.append(slice(start - start % _ALIGNMENT * (axis >= len(source.planes)), stop))
    return tuple(window)


def _corners(layer: Any, dims: Any) -> Any:
    """Return the first and the last pixel in view along each axis; on a slider they are one."""
    corners = np.array([world.to_data(layer, dims.point, dims)] * 2)
    factors = layer.downsample_factors[layer.data_level] if layer.multiscale else 1
    shown = [axis - dims.ndim + layer.ndim for axis in dims.displayed]
    shown = [axis for axis in shown if axis >= 0]
    corners[:, shown] = (layer.corner_pixels * factors)[:, shown]
    return corners
