"""Prepare a user's kernel, PSF or raw bead for the solvers, in 2D or 3D."""

import numpy as np
import torch
from scipy import ndimage

from napari_dprior.array_types import Pixels
from napari_dprior.notices import warn
from napari_dprior.operators import kernels
from napari_dprior.psf import boxes
from napari_dprior.psf.background import LEAST_SIDE_WITH_BACKGROUND, without_background

_MOST_REACH_3D = (64, 96, 96)
# In voxels. Aberration moves a model's peak this far from its middle; a careless crop, further.
_OFF_CENTRE_3D = (2.5, 1.5, 1.5)
MOST_CHROMATIC_SHIFT = (8.0, 5.0, 5.0)
# In pixels. Rounding to the nearest pixel, or a lopsided tail, moves an image by less.
_OFF_CENTRE_2D = 1.5


def prepared(given: Pixels, ndim: int) -> Pixels:
    """Return float32 PSFs with odd sides and sum 1, without background, centred on their origin.

    The last `ndim` axes are one PSF. Those along any leading axes get one common frame.
    """
    if not np.isfinite(given).all():
        raise ValueError("The kernel (PSF) is not finite. Replace its NaN or infinite values by 0.")
    each = given.reshape(-1, *given.shape[-ndim:])
    psfs = boxes.stacked([_one_prepared(psf.astype(np.float64)) for psf in each])
    return psfs.reshape(*given.shape[:-ndim], *psfs.shape[1:])


def warn_if_off_centre(kernel: Pixels) -> None:
    """Say how far a prepared 2D kernel will move the image, if that is noticeable."""
    if (shift := -kernels.centroid(torch.from_numpy(kernel))).abs().max() > _OFF_CENTRE_2D:
        warn(
            f"The kernel (PSF) lies off its middle, so the result moves by {shift[0]:+.0f} px down "
            f"and {shift[1]:+.0f} px across. Unless that is meant, crop it around its centre."
        )


def _one_prepared(psf: Pixels) -> Pixels:
    psf, noisy = without_background(_unwrapped(psf))
    if not psf.max() > 0:
        raise ValueError(
            "The kernel (PSF) is zero or negative everywhere. Pass one with a bright peak."
        )
    psf = psf / psf.max()
    psf = _framed_about_middle(psf.clip(0)) if psf.ndim == 2 else _framed_about_peak(psf, noisy)
    return np.asarray(psf / psf.sum(), np.float32)


def _framed_about_middle(kernel: Pixels) -> Pixels:
    """Return a square. A trail has no one peak, so its origin is the middle of its frame."""
    even = [1 - side % 2 for side in kernel.shape]
    odd = torch.from_numpy(np.pad(kernel, [(0, extra) for extra in even])).float()
    square = kernels.normalised(kernels.framed(odd, max(odd.shape) + 4))
    # An even side has no middle pixel, so the centre of mass says which was meant.
    if any(even) and kernels.centroid(square).abs().max() < 1.25:
        square = kernels.centred(square)
    return kernels.framed(square, 2 * kernels.reach(square, 1e-6) + 1).numpy()


def _framed_about_peak(psf: Pixels, noisy: bool) -> Pixels:
    """Centre a bead on its core. A computed PSF keeps its middle, if the core lies near it."""
    centre, middle = boxes.centre_of(psf), np.array(psf.shape) // 2
    is_model = not noisy and all(side % 2 for side in psf.shape)
    # A PSF that was moved on purpose has left a side of its frame empty.
    behind = [
        psf.take(0 if at > mid else -1, n)
        for n, (at, mid) in enumerate(zip(centre, middle, strict=True))
    ]
    most = np.where([side.any() for side in behind], _OFF_CENTRE_3D, MOST_CHROMATIC_SHIFT)
    if is_model and (np.abs(centre - middle) <= most).all():
        centre = middle
    voxel = np.round(centre).astype(int)
    if np.abs(centre - voxel).max() > 0.05:
        psf = ndimage.shift(psf, voxel - centre, mode="nearest")
    reach = np.abs(np.argwhere(psf > 1e-7 * psf.max()) - voxel).max(0)
    return boxes.around(psf.clip(0), voxel, np.minimum(reach, _MOST_REACH_3D))


def _unwrapped(kernel: Pixels) -> Pixels:
    """Move an origin in the corner, where an FFT wants it, to the middle."""
    light = (kernel - np.median(kernel)).clip(0) ** 2
    peak = np.unravel_index(light.argmax(), light.shape)
    long = [axis for axis, side in enumerate(kernel.shape) if side >= LEAST_SIDE_WITH_BACKGROUND]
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
    warn("The kernel (PSF) had its origin in the corner, and was recentred.")
    return np.fft.fftshift(kernel, long)
