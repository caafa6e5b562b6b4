"""Prepare a user's kernel or PSF: its background, its centre and its sampling."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
import torch
from scipy import ndimage

from napari_dprior.array_types import Pixels
from napari_dprior.notices import Routine, warn
from napari_dprior.operators import kernels
from napari_dprior.psf import geometry

MIN_SIDE_WITH_BACKGROUND = 7
_SMOOTHING = (0.8, 1.5, 3.0, 6.0)
# In standard deviations of the noise.
_SIGNIFICANT = 4.0


def without_background(psf: Pixels) -> tuple[Pixels, bool]:
    """Return a 2D or 3D PSF above its background, and whether it had noise.

    A 2D kernel may be a trail that touches its frame or lies in pieces, so it is only cut at the
    noise. Most of a 3D PSF's light lies in wings under the noise, so those are smoothed instead.
    """
    if min(psf.shape[-2:]) < MIN_SIDE_WITH_BACKGROUND:
        return psf, False
    if psf.ndim == 2:
        return _cut_at_noise(psf)
    level, noise = _level_and_noise(psf)
    return (_denoised(psf - level, noise) if noise else psf - level), bool(noise)


def robust_mean(values: Pixels) -> float:
    """Return a mean that outliers do not move. A median of few counts is a whole number."""
    middle = np.median(values)
    return float(values[np.abs(values - middle) <= 3 * values.std()].mean())


def _rim(planes: Pixels) -> Pixels:
    """Return the outermost pixels of each plane."""
    sides = planes[..., 0, :], planes[..., -1, :], planes[..., 1:-1, 0], planes[..., 1:-1, -1]
    return np.concatenate(sides, -1)


def _cut_at_noise(kernel: Pixels) -> tuple[Pixels, bool]:
    """Subtract the level of a flat rim, and zero what does not stand out of the rim's noise."""
    rim, inner = _rim(kernel), _rim(kernel[1:-1, 1:-1])
    level = np.median(rim)
    noise = 1.48 * np.median(np.abs(rim - level))
    height = kernel.max() - level
    flat = np.median(inner) - level <= 0.6 * noise + 0.004 * height
    if not flat or height <= 8 * noise:
        return kernel - _pedestal(kernel), False
    return np.where(kernel > level + 3 * noise, kernel - level, 0), bool(noise)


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
    fit = scipy.optimize.least_squares(misfit, start, x_scale=[height, height, 1, 1, 1, 1, 1])
    corners = np.median(kernel[[0, 0, -1, -1], [0, -1, 0, -1]])
    is_spot = fit.x[1] > 0 and np.sqrt(np.mean(fit.fun**2)) < 0.06
    return float(np.clip(fit.x[0], 0, corners)) if is_spot else 0.0


def _level_and_noise(psf: Pixels) -> tuple[Any, float]:
    """Return the level and the noise of the rim of the planes in focus, which are dark there."""
    rims = _rim(psf)
    peaks = ndimage.uniform_filter(psf, (1, 3, 3)).max((1, 2)) - np.median(rims, 1)
    focus = int(peaks.argmax())
    near = rims[max(0, focus - 1) : focus + 2]
    level, noise = robust_mean(near), float(np.sqrt(np.mean(np.diff(near, 2) ** 2) / 6))
    if (height := psf.max() - level) <= 6 * noise or not height:
        return 0.0, 0.0
    if noise < 3e-4 * height:  # A model's rim holds its own faint rings.
        return float(psf.min()) if level > 0.01 * height else 0.0, 0.0
    # No plane has more of the bead's light than the focus. More is a background that bleached.
    levels = np.array([robust_mean(rim) for rim in rims])
    spare = 1.5 * (psf[focus].mean() - level) + 2 * noise / rims.shape[1] ** 0.5
    return levels[:, None, None] if np.abs(levels - level).max() > spare else level, noise


def _denoised(psf: Pixels, noise: float) -> Pixels:
    """Smooth each voxel until it stands out of the noise. Clipped noise would add up to a haze."""
    clean, faint = psf.copy(), ndimage.uniform_filter(psf, (1, 3, 3)) < _SIGNIFICANT * noise / 2
    for width in _SMOOTHING:
        # Brighter voxels are left out, or their light would be counted twice.
        light, share = (
            ndimage.gaussian_filter(part, (width / 3, width, width), truncate=3)
            for part in (psf * faint, faint * 1.0)
        )
        clean[faint] = light[faint] / share[faint]
        faint &= clean < _SIGNIFICANT * noise / (12.6 * width**2 * max(1, 1.2 * width)) ** 0.5
    # Other beads, and the camera's own marks, are islands apart from the core.
    islands = ndimage.label(~faint)[0]
    core = islands.flat[ndimage.uniform_filter(clean, 3, mode="constant").argmax()]
    return np.where(~faint & (islands == core), clean, 0)


_MAX_REACH_3D = (64, 96, 96)
# In voxels. Aberration moves a model's peak this far from its middle; a careless crop, further.
_OFF_CENTRE_3D = (2.5, 1.5, 1.5)
MAX_CHROMATIC_SHIFT = (8.0, 5.0, 5.0)
# In pixels. Rounding to the nearest pixel, or a lopsided tail, moves an image by less.
_OFF_CENTRE_2D = 1.5


def prepare_kernel(given: Pixels, ndim: int) -> Pixels:
    """Return float32 PSFs with odd sides and sum 1, without background, centred on their origin.

    The last `ndim` axes are one PSF. Those along any leading axes get one common frame.
    """
    if not np.isfinite(given).all():
        raise ValueError("The kernel (PSF) is not finite. Replace its NaN or infinite values by 0.")
    each = given.reshape(-1, *given.shape[-ndim:])
    psfs = geometry.stack_centred([_one_prepared(psf.astype(np.float64)) for psf in each])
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
    centre, middle = geometry.centre_of(psf), np.array(psf.shape) // 2
    is_model = not noisy and all(side % 2 for side in psf.shape)
    # A PSF that was moved on purpose has left a side of its frame empty.
    behind = [
        psf.take(0 if at > mid else -1, n)
        for n, (at, mid) in enumerate(zip(centre, middle, strict=True))
    ]
    most = np.where([side.any() for side in behind], _OFF_CENTRE_3D, MAX_CHROMATIC_SHIFT)
    if is_model and (np.abs(centre - middle) <= most).all():
        centre = middle
    voxel = np.round(centre).astype(int)
    if np.abs(centre - voxel).max() > 0.05:
        psf = ndimage.shift(psf, voxel - centre, mode="nearest")
    reach = np.abs(np.argwhere(psf > 1e-7 * psf.max()) - voxel).max(0)
    return geometry.crop_around(psf.clip(0), voxel, np.minimum(reach, _MAX_REACH_3D))


def _unwrapped(kernel: Pixels) -> Pixels:
    """Move an origin in the corner, where an FFT wants it, to the middle."""
    light = (kernel - np.median(kernel)).clip(0) ** 2
    peak = np.unravel_index(light.argmax(), light.shape)
    long = [axis for axis, side in enumerate(kernel.shape) if side >= MIN_SIDE_WITH_BACKGROUND]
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
    warn(Routine("The kernel (PSF) had its origin in the corner, and was recentred."))
    return np.fft.fftshift(kernel, long)


def resample_psf(kernels: Pixels, factors: Sequence[float]) -> Pixels:
    """Enlarge the last axes, one for each factor, about the origin of each kernel."""
    values = prepare_kernel(kernels, len(factors)).astype(np.float64)
    for axis, factor in enumerate(factors, -len(factors)):
        values = rebin(values, axis, factor)
    return values.astype(np.float32)


def rebin(values: Pixels, axis: int, factor: float) -> Pixels:
    """Share the light along an odd axis among pixels that are `factor` times as many."""
    length = values.shape[axis]
    running = np.insert(values.cumsum(axis), 0, 0, axis)
    curve = scipy.interpolate.CubicSpline(
        np.arange(length + 1) - length / 2, running, axis, "clamped"
    )
    count = math.ceil(length * factor) | 1
    edges = ((np.arange(count + 1) - count / 2) / factor).clip(-length / 2, length / 2)
    return np.diff(curve(edges), axis=axis).clip(0)
