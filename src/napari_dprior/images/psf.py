"""A user's kernel or measured PSF, made fit for the solver."""

from typing import Any

import numpy as np
import torch

from napari_dprior.blur import kernels
from napari_dprior.images.stack import Index, Pixels, Stack, as_array

MAX_SIDE = 511
_LEAST_SIDE_WITH_BACKGROUND = 7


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
            "(h, w), or one for each plane. This is not 3-D deconvolution: take the in-focus "
            "plane of a 3-D PSF."
        )
    if any(
        side > min(length, MAX_SIDE)
        for side, length in zip(array.shape[-2:], stack.shape, strict=True)
    ):
        raise ValueError(
            f"The kernel, {array.shape[-2:]}, is too large: it must fit in the image, "
            f"{stack.shape}, and in {MAX_SIDE} px. Crop the kernel around its peak."
        )
    if not by_plane:
        return dict.fromkeys(stack.indices(), _prepared(np.array(array, np.float64), stack))
    return {i: _prepared(np.array(array[i], np.float64), stack) for i in stack.indices()}


def _prepared(kernel: Pixels, stack: Stack) -> Pixels:
    if not np.isfinite(kernel).all():
        raise ValueError("The kernel (PSF) is not finite. Replace its NaN or infinite values by 0.")
    if kernel.ndim == 4 and any(
        4 * n > side for n, side in zip(kernel.shape, stack.shape, strict=False)
    ):
        raise ValueError(
            f"A grid of {kernel.shape[:2]} kernels is too fine for an image of {stack.shape}. "
            "Use the grid on an image like the one that it came from."
        )
    cells = [_cleaned(cell) for cell in kernel.reshape(-1, *kernel.shape[-2:])]
    side = 2 * max(kernels.reach(cell, 1e-6) for cell in cells) + 1
    framed = torch.stack([kernels.normalised(kernels.framed(cell, side)) for cell in cells])
    return framed.view(*kernel.shape[:-2], side, side).numpy()


def _cleaned(kernel: Pixels) -> torch.Tensor:
    kernel = _without_background(kernel).clip(0)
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


def _without_background(kernel: Pixels) -> Pixels:
    """Subtract the level of a flat rim, and the noise on it. A sloping rim is signal."""
    if min(kernel.shape) < _LEAST_SIDE_WITH_BACKGROUND:
        return kernel
    rim, inner = _rim(kernel), _rim(kernel[1:-1, 1:-1])
    level = np.median(rim)
    noise = 1.48 * np.median(np.abs(rim - level))
    height = kernel.max() - level
    flat = np.median(inner) - level <= 0.6 * noise + 0.004 * height
    if not flat or height <= 8 * noise:
        return kernel
    return np.where(kernel > level + 3 * noise, kernel - level, 0)


def _rim(kernel: Pixels) -> Pixels:
    return np.concatenate([kernel[0], kernel[-1], kernel[1:-1, 0], kernel[1:-1, -1]])
