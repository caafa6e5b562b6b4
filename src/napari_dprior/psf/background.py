"""Remove the camera's offset and the noise from a measured PSF."""

from typing import Any

import numpy as np
from scipy import ndimage, optimize

from napari_dprior.array_types import Pixels

LEAST_SIDE_WITH_BACKGROUND = 7
_SMOOTHING = (0.8, 1.5, 3.0, 6.0)
# In standard deviations of the noise.
_SIGNIFICANT = 4.0


def without_background(psf: Pixels) -> tuple[Pixels, bool]:
    """Return a 2D or 3D PSF above its background, and whether it had noise.

    A 2D kernel may be a trail that touches its frame or lies in pieces, so it is only cut at the
    noise. Most of a 3D PSF's light lies in wings under the noise, so those are smoothed instead.
    """
    if min(psf.shape[-2:]) < LEAST_SIDE_WITH_BACKGROUND:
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
    fit = optimize.least_squares(misfit, start, x_scale=[height, height, 1, 1, 1, 1, 1])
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
