"""A user's kernel or measured PSF, made fit for the solver."""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import interpolate, optimize

from napari_dprior.blur import kernels
from napari_dprior.images.stack import Index, Pixels, Stack, as_array

MAX_SIDE = 511
_LEAST_SIDE_WITH_BACKGROUND = 7
# In pixels. Rounding to the nearest pixel, or a lopsided tail, moves an image by less.
_OFF_CENTRE = 1.5


def kernels_by_plane(kernel: Any, stack: Stack) -> dict[Index, Pixels]:
    """Return each plane's kernel, or grid of kernels: square, odd and of sum 1."""
    array = as_array(kernel)
    if array.dtype.kind not in "buif" or array.ndim < 2 or 0 in array.shape:
        raise ValueError(
            f"The kernel (PSF) has shape {array.shape} and dtype {array.dtype}. "
            "Pass a 2-D array of real numbers."
        )
    planes, leading = stack.planes, array.shape[:-2]
    by_plane = leading[: len(planes)] == planes and len(leading) - len(planes) in (0, 2)
    if not by_plane and len(leading) not in (0, 2):
        raise ValueError(
            f"A kernel of shape {array.shape} does not fit an image with planes {planes}. Pass "
            "(h, w), or one for each plane. For a 3-D PSF, name the stack's z_axis."
        )
    if any(
        side > min(length, MAX_SIDE)
        for side, length in zip(array.shape[-2:], stack.shape, strict=True)
    ):
        raise ValueError(
            f"The kernel, {array.shape[-2:]}, is too large: it must fit in the image, "
            f"{stack.shape}, and in {MAX_SIDE} px. Crop the kernel around its peak."
        )
    # A kernel that was broadcast over many planes is prepared once.
    shared = [not by_plane or getattr(array, "strides", planes)[n] == 0 for n in range(len(planes))]

    @functools.cache
    def prepared(index: Index) -> Pixels:
        return _prepared(np.array(array[index] if by_plane else array, np.float64), stack)

    return {
        index: prepared(tuple(0 if same else at for at, same in zip(index, shared, strict=True)))
        for index in stack.indices()
    }


def resampled(kernel: Pixels, factors: Sequence[float]) -> Pixels:
    """Enlarge each of ``(..., h, w)`` kernels about its origin, keeping the light in place."""
    check_finite(kernel)
    cells = [_cleaned(cell.astype(np.float64)) for cell in kernel.reshape(-1, *kernel.shape[-2:])]
    side = 2 * max(kernels.reach(cell, 1e-6) for cell in cells) + 1
    values = torch.stack([kernels.framed(cell, side) for cell in cells]).double().numpy()
    for axis, factor in zip((-2, -1), factors, strict=True):
        values = rebinned(values, axis, factor)
    return np.asarray(values.reshape(*kernel.shape[:-2], *values.shape[-2:]), np.float32)


def rebinned(values: Pixels, axis: int, factor: float) -> Pixels:
    """Share the light along an odd axis among pixels that are `factor` times as many."""
    length = values.shape[axis]
    running = np.insert(values.cumsum(axis), 0, 0, axis)
    curve = interpolate.CubicSpline(np.arange(length + 1) - length / 2, running, axis, "clamped")
    count = math.ceil(length * factor) | 1
    edges = ((np.arange(count + 1) - count / 2) / factor).clip(-length / 2, length / 2)
    return np.diff(curve(edges), axis=axis).clip(0)


def check_finite(kernel: Pixels) -> None:
    """Refuse NaN and infinity."""
    if not np.isfinite(kernel).all():
        raise ValueError("The kernel (PSF) is not finite. Replace its NaN or infinite values by 0.")


def _prepared(kernel: Pixels, stack: Stack) -> Pixels:
    check_finite(kernel)
    if kernel.ndim == 4 and any(
        4 * n > side for n, side in zip(kernel.shape, stack.shape, strict=False)
    ):
        raise ValueError(
            f"A grid of {kernel.shape[:2]} kernels is too fine for an image of {stack.shape}. "
            "Use the grid on an image like the one that it came from."
        )
    cells = [_cleaned(cell) for cell in kernel.reshape(-1, *kernel.shape[-2:])]
    if kernel.ndim == 2 and (shift := -kernels.centroid(cells[0])).abs().max() > _OFF_CENTRE:
        warnings.warn(
            f"The kernel (PSF) lies off its middle, so the result moves by {shift[0]:+.0f} px down "
            f"and {shift[1]:+.0f} px across. Unless that is meant, crop it around its centre.",
            stacklevel=2,
        )
    side = 2 * max(kernels.reach(cell, 1e-6) for cell in cells) + 1
    framed = torch.stack([kernels.normalised(kernels.framed(cell, side)) for cell in cells])
    return framed.view(*kernel.shape[:-2], side, side).numpy()


def _cleaned(kernel: Pixels) -> torch.Tensor:
    kernel = _without_background(unwrapped(kernel)).clip(0)
    if not kernel.max() > 0:
        raise ValueError(
            "The kernel (PSF) is zero or negative everywhere. Pass one with a bright peak."
        )
    kernel = kernel / kernel.max()
    even = [1 - side % 2 for side in kernel.shape]
    odd = torch.from_numpy(np.pad(kernel, [(0, extra) for extra in even])).float()
    square = kernels.normalised(kernels.framed(odd, max(odd.shape) + 4))
    # An even side has no middle pixel, so the centre of mass says which was meant.
    if any(even) and kernels.centroid(square).abs().max() < 1.25:
        return kernels.centred(square)
    return square


def unwrapped(kernel: Pixels) -> Pixels:
    """Move an origin in the corner, where an FFT wants it, to the middle."""
    light = (kernel - np.median(kernel)).clip(0) ** 2
    peak = np.unravel_index(light.argmax(), light.shape)
    long = [axis for axis, side in enumerate(kernel.shape) if side >= _LEAST_SIDE_WITH_BACKGROUND]
    if not long or not light.any():
        return kernel
    for axis in long:
        profile, side = (
            np.moveaxis(light, axis, 0).reshape(light.shape[axis], -1).sum(1),
            light.shape[axis],
        )
        middle = profile[side // 3 : side - side // 3].sum()
        # Light that wraps is at both ends of every axis, and so in all the corners.
        at_ends = min(peak[axis], side - peak[axis]) <= side // 6
        if (
            not at_ends
            or middle > 0.02 * profile.sum()
            or min(profile[[0, -1]]) < 0.02 * max(profile)
        ):
            return kernel
    if light[(0,) * light.ndim] < 0.05 * light.max():
        return kernel
    warnings.warn("The kernel (PSF) had its origin in the corner, and was recentred.", stacklevel=2)
    return np.fft.fftshift(kernel, long)


def _without_background(kernel: Pixels) -> Pixels:
    """Subtract the level of a flat rim, and the noise on it."""
    if min(kernel.shape) < _LEAST_SIDE_WITH_BACKGROUND:
        return kernel
    rim, inner = _rim(kernel), _rim(kernel[1:-1, 1:-1])
    level = np.median(rim)
    noise = 1.48 * np.median(np.abs(rim - level))
    height = kernel.max() - level
    flat = np.median(inner) - level <= 0.6 * noise + 0.004 * height
    if not flat or height <= 8 * noise:
        return kernel - _pedestal(kernel)
    return np.where(kernel > level + 3 * noise, kernel - level, 0)


def _pedestal(kernel: Pixels) -> float:
    """Return the camera's offset under a bead that was cropped too tightly to leave a flat rim."""
    least, height = kernel.min(), np.ptp(kernel)
    if least <= 0.002 * height or not height:
        return 0.0
    rows, columns = np.indices(kernel.shape)

    def misfit(terms: Pixels) -> Pixels:
        level, peak, row, column, down, across, shear = terms
        y, x = (rows - row) / down, (columns - column) / across
        return (
            level + peak * np.exp(-((y + shear * x) ** 2 + x * x) / 2) - kernel
        ).ravel() / height

    start = [least, height, *np.unravel_index(kernel.argmax(), kernel.shape), 2, 2, 0]
    fit = optimize.least_squares(misfit, start, x_scale=[height, height, 1, 1, 1, 1, 1])
    corners = np.median(kernel[[0, 0, -1, -1], [0, -1, 0, -1]])
    is_spot = fit.x[1] > 0 and np.sqrt(np.mean(fit.fun**2)) < 0.06
    return float(np.clip(fit.x[0], 0, corners)) if is_spot else 0.0


def _rim(kernel: Pixels) -> Pixels:
    return np.concatenate([kernel[0], kernel[-1], kernel[1:-1, 0], kernel[1:-1, -1]])
