"""A user's 3D PSF or raw bead, made fit for the solver."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from napari_dprior.images.psf import check_finite, rebinned, unwrapped
from napari_dprior.images.stack import Index, Pixels, as_array

_MOST_REACH = (64, 96, 96)
# In voxels. Aberration moves a model's peak this far from its middle; a careless crop, further.
_OFF_CENTRE = (2.5, 1.5, 1.5)
_SMOOTHING = (0.8, 1.5, 3.0, 6.0)
_SIGNIFICANT = 4.0


def by_volume(kernel: Any, counts: Index) -> dict[Index, Pixels]:
    """Return each volume's PSF. Leading axes spread over the volumes as NumPy broadcasts."""
    array = as_array(kernel)
    leading = array.shape[:-3]
    pairs = zip(leading[::-1], counts[::-1], strict=False)
    fits = array.ndim >= 3 and len(leading) <= len(counts) and all(a in (1, b) for a, b in pairs)
    if not fits or array.dtype.kind not in "buif" or 0 in array.shape:
        raise ValueError(
            f"The PSF has shape {array.shape} and dtype {array.dtype}, and the image has volumes "
            f"of shape {counts}. With z_axis, pass real numbers as (z, y, x), or one such PSF for "
            "each volume or channel."
        )
    # A PSF that was broadcast over many volumes is prepared once.
    own = [
        n > 1 and getattr(array, "strides", leading)[axis] != 0 for axis, n in enumerate(leading)
    ]

    @functools.cache
    def one(index: Index) -> Pixels:
        return prepared(np.asarray(array[index]))

    def place(index: Index) -> Index:
        return tuple(at * it for at, it in zip(index[len(index) - len(own) :], own, strict=True))

    return {index: one(place(index)) for index in np.ndindex(counts)}


def resampled(kernel: Pixels, factors: Sequence[float]) -> Pixels:
    """Enlarge each of ``(..., d, h, w)`` PSFs about its peak."""
    psfs = [prepared(psf) for psf in kernel.reshape(-1, *kernel.shape[-3:])]
    frame = np.max([psf.shape for psf in psfs], 0)
    values = np.stack([around(psf, np.array(psf.shape) // 2, frame // 2) for psf in psfs])
    for axis, factor in zip((-3, -2, -1), factors, strict=True):
        values = rebinned(np.float64(values), axis, factor)  # type: ignore[arg-type]
    return np.asarray(values.reshape(*kernel.shape[:-3], *values.shape[-3:]), np.float32)


def prepared(kernel: Pixels) -> Pixels:
    """Return a PSF with odd sides and sum 1, centred, and without background or noise."""
    check_finite(kernel)
    psf = unwrapped(np.array(kernel, np.float64))
    level, noise = _background(psf)
    psf = _denoised(psf - level, noise) if noise else psf - level
    if not psf.max() > 0:
        raise ValueError("The PSF is zero or negative everywhere. Pass one with a bright peak.")
    centre, middle = centre_of(psf), np.array(psf.shape) // 2
    is_model = not noise and all(side % 2 for side in psf.shape)
    if is_model and (np.abs(centre - middle) <= _OFF_CENTRE).all():
        centre = middle
    whole = np.round(centre).astype(int)
    if np.abs(centre - whole).max() > 0.05:
        psf = ndimage.shift(psf, whole - centre, mode="nearest")
    lit = np.argwhere(psf > 1e-7 * psf.max())
    psf = around(psf.clip(0), whole, np.minimum(np.abs(lit - whole).max(0), _MOST_REACH))
    return np.asarray(psf / psf.sum(), np.float32)


def around(volume: Pixels, centre: Any, reach: Any) -> Pixels:
    """Cut a box about a voxel, with zeros beyond the volume."""
    first, last = np.subtract(centre, reach), np.add(centre, reach) + 1
    inside = volume[tuple(map(slice, first.clip(0), last))]
    return np.pad(inside, np.stack([-first, last - volume.shape], 1).clip(0))


def centre_of(psf: Pixels) -> Any:
    """Return the centre of the brightest core, to a fraction of a voxel."""
    smooth = ndimage.gaussian_filter(psf, 0.7, mode="constant")
    core = (smooth - 0.6 * smooth.max()).clip(0)
    labels = ndimage.label(core)[0]
    return np.array(ndimage.center_of_mass(core, labels, labels.flat[core.argmax()]))


def typical(values: Pixels) -> float:
    """Return a mean that outliers do not move. A median of few counts is a whole number."""
    middle = np.median(values)
    return float(values[np.abs(values - middle) <= 3 * values.std()].mean())


def _background(psf: Pixels) -> tuple[Any, float]:
    """Return the level and the noise of the rim of the planes in focus, which are dark there."""
    if min(psf.shape[1:]) < 7:
        return 0.0, 0.0
    rims = np.concatenate([psf[:, 0], psf[:, -1], psf[:, :, 0], psf[:, :, -1]], 1)
    peaks = ndimage.uniform_filter(psf, (1, 3, 3)).max((1, 2)) - np.median(rims, 1)
    focus = int(peaks.argmax())
    near = rims[max(0, focus - 1) : focus + 2]
    level, noise = typical(near), float(np.sqrt(np.mean(np.diff(near, 2) ** 2) / 6))
    if (height := psf.max() - level) <= 6 * noise or not height:
        return 0.0, 0.0
    if noise < 3e-4 * height:  # A model's rim holds its own faint rings.
        return float(psf.min()) if level > 0.01 * height else 0.0, 0.0
    # No plane has more of the bead's light than the focus. More is a background that bleached.
    levels = np.array([typical(rim) for rim in rims])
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
