"""Whether a given PSF is too wide for an image: no clear feature is finer than a point's image."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_dprior.array_types import Pixels
from napari_dprior.sensor.noise import local_level
from napari_dprior.sensor.observation import Observation

_MAX_PEAKS, _MIN_PEAKS = 200, 4
# In deviations of the noise.
_MIN_HEIGHT = 10.0
# Of a feature's height above the darkest level, and of the image's range. A faint ripple can be
# finer than the PSF.
_MIN_CONTRAST, _MIN_RANGE = 0.4, 0.1
# In widths of a hot pixel.
_MIN_WIDTH = 1.2
# In widths of the PSF: where a feature's surroundings begin and end.
_SURROUNDINGS = (0.7, 1.5)
_SAMPLES = 49
_ANGLES = np.linspace(0, np.pi, 8, endpoint=False)


class _Direction(NamedTuple):
    """Across or along z: where a width is measured, and how it is judged."""

    vectors: Pixels
    """``(3, count)``, unit vectors."""
    axes: tuple[int, ...]
    words: str
    step: str
    too_wide: float
    """A PSF that is this many times as wide as the finest features cannot be the image's."""


_ACROSS = _Direction(
    np.stack([0 * _ANGLES, np.sin(_ANGLES), np.cos(_ANGLES)]),
    (1, 2),
    "px wide",
    "its voxel size",
    1.5,
)
# A PSF's length changes with depth, so it is given more room.
_ALONG_Z = _Direction(np.eye(3, 1), (0,), "planes deep", "the z step of both", 1.9)


def refuse_if_too_wide(psf: Pixels, observed: Observation, hot_pixel: float) -> None:
    """Raise if a kernel or a 3D PSF is much wider than the finest features of what it blurred.

    `hot_pixel` is the width that one has in this image. Features about that fine do not count.
    """
    noise = observed.noise.deviation(local_level(observed.values))
    noise = noise.masked_fill(observed.measured == 0, np.nan)
    arrays = observed.values.cpu().numpy(), noise.cpu().numpy(), psf
    image, noise_of_voxels, psf = (np.array(array, ndmin=3) for array in arrays)
    for direction in (_ACROSS, _ALONG_Z)[: 1 + (len(psf) > 1)]:
        widths = _compare_widths(image, noise_of_voxels, psf, direction, _MIN_WIDTH * hot_pixel)
        if widths and widths[1] > direction.too_wide * widths[0]:
            raise ValueError(
                f"The kernel (PSF) is {widths[1]:.1f} {direction.words} at half maximum, and the "
                f"image's own finest features are {widths[0]:.1f} {direction.words}, so it is not "
                f"this image's blur. Check {direction.step}, its objective and the size of its "
                "beads, or use force to apply it."
            )


def _compare_widths(
    image: Pixels, noise: Pixels, psf: Pixels, direction: _Direction, finest: float
) -> tuple[float, float] | None:
    """Return the width of the finest bright features, and the PSF's, in voxels.

    All three are ``(z, y, x)``, and `noise` is each voxel's deviation, or NaN if it is missing. A
    width is at half maximum, in the direction in which it is least. None if the image has too few
    clear features.
    """
    own = _width_of_psf(psf, direction)
    smooth = ndimage.uniform_filter(image, (1, 3, 3))
    # Grain that was enlarged or smoothed can be stronger than the noise model knows.
    grain = np.abs(image - ndimage.gaussian_filter(image, own / 5, axes=direction.axes)) / noise
    # The flattest fifth shows it, which in Gaussian noise stays under a quarter of a deviation.
    noise = noise * max(1, np.nanquantile(grain[:, ::2, ::2], 0.2) / 0.25)
    dark, top = smooth.min(), smooth.max()
    crests = (smooth == ndimage.maximum_filter(smooth, 3)) & (smooth > dark + _MIN_HEIGHT * noise)
    relief = smooth - ndimage.uniform_filter(smooth, 2 * round(own) + 1, axes=direction.axes)
    places = np.argwhere(crests)[np.argsort(-relief[crests])][:_MAX_PEAKS]
    offsets = np.linspace(0, _SURROUNDINGS[1] * own, _SAMPLES)
    # A feature that the border or padding cuts off only seems to be narrow.
    profiles = _profiles(
        np.where(np.isnan(noise), np.nan, image), places, offsets, direction, np.nan
    )
    outer = np.ma.masked_invalid(profiles[..., offsets > _SURROUNDINGS[0] * own])
    around = outer.mean(-1).filled(np.nan).mean(-1)
    peaks = image[*places.T][:, None]
    least = np.maximum(_MIN_CONTRAST * (peaks - dark), _MIN_RANGE * (top - dark))
    is_clear = peaks - around > np.maximum(least, _MIN_HEIGHT * noise[*places.T][:, None])
    with np.errstate(all="ignore"):
        widths = _full_widths(profiles - around[..., None, None], offsets)
    widths = np.where(is_clear & np.isfinite(widths), widths, np.inf).min(1)
    widths = np.sort(widths[(widths > finest) & np.isfinite(widths)])
    if len(widths) < _MIN_PEAKS:
        return None
    return float(widths[max(_MIN_PEAKS - 2, len(widths) // 4)]), own


def _width_of_psf(psf: Pixels, direction: _Direction) -> float:
    """Take the narrowest of its peaks, since a trail has several."""
    psf = np.pad(psf, 1)
    crests = (psf > 0.5 * psf.max()) & (psf == ndimage.maximum_filter(psf, 3))
    offsets = np.arange(0, max(psf.shape), 0.5)
    profiles = _profiles(psf, np.argwhere(crests)[:_MAX_PEAKS], offsets, direction, 0)
    return float(_full_widths(profiles, offsets).min())


def _profiles(
    light: Pixels, places: Pixels, offsets: Pixels, direction: _Direction, outside: float
) -> Pixels:
    """Return ``(places, angles, 2, offsets)``: the values along rays, which go both ways."""
    rays = direction.vectors[:, None, :, None, None] * np.multiply.outer([1, -1], offsets)
    points = places.T[:, :, None, None, None] + rays
    return np.asarray(ndimage.map_coordinates(light, points, order=1, cval=outside))


def _full_widths(profiles: Pixels, offsets: Pixels) -> Pixels:
    shares = profiles / profiles[..., :1]
    shares[..., -1] = 0
    beyond = (shares < 0.5).argmax(-1)[..., None]
    inner, outer = (np.take_along_axis(shares, beyond - n, -1) for n in (1, 0))
    return np.asarray(offsets[1] * (beyond - (0.5 - outer) / (inner - outer)).sum((-2, -1)))
