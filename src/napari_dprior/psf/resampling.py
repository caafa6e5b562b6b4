"""Change the pixel size of a kernel or a PSF."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import interpolate

from napari_dprior.array_types import Pixels
from napari_dprior.psf.given import prepared


def resampled(kernels: Pixels, factors: Sequence[float]) -> Pixels:
    """Enlarge the last axes, one for each factor, about the origin of each kernel."""
    values = prepared(kernels, len(factors)).astype(np.float64)
    for axis, factor in enumerate(factors, -len(factors)):
        values = rebinned(values, axis, factor)
    return values.astype(np.float32)


def rebinned(values: Pixels, axis: int, factor: float) -> Pixels:
    """Share the light along an odd axis among pixels that are `factor` times as many."""
    length = values.shape[axis]
    running = np.insert(values.cumsum(axis), 0, 0, axis)
    curve = interpolate.CubicSpline(np.arange(length + 1) - length / 2, running, axis, "clamped")
    count = math.ceil(length * factor) | 1
    edges = ((np.arange(count + 1) - count / 2) / factor).clip(-length / 2, length / 2)
    return np.diff(curve(edges), axis=axis).clip(0)
