"""What is no part of the specimen: hot and dead pixels, stripes, and padding.

A specimen's light reaches the detector through the PSF, so its finest spot still raises the four
pixels beside it. The share of the spot's height that they get is here called its skirt. A fault of
the detector has none.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from napari_dprior.sensor import filters
from napari_dprior.sensor.noise import Noise

WIDE_SKIRT = 0.7
"""That of a PSF which is sampled well. A wider one rules out no more."""
# Counts have a longer tail than a Gaussian, by about this many photons.
_TAIL_PHOTONS = 5
# In standard deviations: a skirt that is surely there, or surely missing.
_SURE = 2.5
# A PSF may be somewhat wider than the truth, so this share of its skirt is enough.
_ENOUGH = 0.5
# Crosstalk in a sensor gives a hot pixel up to about this skirt.
_CROSSTALK = 0.015
_NEAR = ((-1, 0), (1, 0), (0, -1), (0, 1))
_FAR = ((-2, -1), (2, 1), (1, -2), (-1, 2), (-2, 1), (2, -1), (-1, -2), (1, 2))


class _Peaks(NamedTuple):
    """Lone pixels, each measured from the ring of pixels around its neighbours."""

    height: Tensor
    skirts: Tensor
    """``(2, count)``, down and across, in the units of `height`."""
    background: Tensor
    texture: Tensor
    """How uneven the ring is."""

    @classmethod
    def at(cls, plane: Tensor, places: Tensor) -> "_Peaks":
        padded = functional.pad(plane[None], (2,) * 4, mode="reflect")[0]
        rows, columns = places.T + 2
        near, far = (
            torch.stack([padded[rows + y, columns + x] for y, x in ring]) for ring in (_NEAR, _FAR)
        )
        # The mean of opposite pixels cancels a slope.
        near, far = (ring.unflatten(0, (-1, 2)).mean(1) for ring in (near, far))
        background = far.mean(0)
        height = padded[rows, columns] - background
        texture = (far - background).square().sum(0).div(3).sqrt()
        return cls(height.abs(), (near - background) * height.sign(), background, texture)

    def doubt(self, noise: Noise, skirt: float = 0.0) -> Tensor:
        """Return the standard deviation of the mean skirt, if it were as large as `skirt`."""
        return 0.6 * noise.deviation(self.background + skirt * self.height)

    def evidence(self, noise: Noise) -> Tensor:
        """Return by how many deviations each has a skirt. A pair of hot pixels has none one way."""
        least = self.skirts.mean(0).minimum(2 * self.skirts.amin(0) + self.doubt(noise))
        return (least - _CROSSTALK * self.height) / self.doubt(noise).maximum(self.texture)


def find_outliers(values: Tensor, lone: Tensor, noise: Noise, skirt: float) -> Tensor:
    """Mark those of the `lone_pixels` that no specimen gives through a PSF of this skirt."""
    if len(places := lone[0, 0].nonzero()):
        peaks = _Peaks.at(values[0, 0], places)
        found, expected = peaks.skirts.mean(0), skirt * peaks.height
        lacks_it = (found < _ENOUGH * expected) & (
            expected - found > _SURE * peaks.doubt(noise, skirt)
        )
        lone = lone.clone()
        lone[0, 0, places[:, 0], places[:, 1]] = lacks_it & (peaks.evidence(noise) < 2 * _SURE)
    return lone


def pixel_sized_spots(values: Tensor, smooth: Tensor) -> tuple[float, Tensor]:
    """Return the skirt of an image's own bright spots, or else `WIDE_SKIRT`, and where they lie.

    They fill the finest detail, in which the noise is measured, so no model of it is known yet.
    """
    jump = (values - smooth).abs()
    noise = Noise((1.8 * jump[..., ::2, ::2].median().item()) ** 2)
    nowhere = torch.zeros_like(values, dtype=torch.bool)
    bright = lone_pixels(values, smooth, noise) & (values > smooth)
    peaks = _Peaks.at(values[0, 0], bright[0, 0].nonzero())
    evidence = peaks.evidence(noise)
    # Around hot pixels, noise and texture make dips as often as skirts.
    skirts, dips = (int((sign * evidence > 1.5).sum()) for sign in (1, -1))
    if skirts - dips < 2 * (skirts + dips + 1) ** 0.5:
        return WIDE_SKIRT, nowhere
    shares = (peaks.skirts.mean(0) / peaks.height)[evidence > 1.5]
    spots = filters.box_maximum((jump > 6 * noise.deviation(smooth)).float(), 3) > 0
    skirt = min(WIDE_SKIRT, shares.cpu().quantile(0.25).item())
    return skirt, spots if spots.float().mean() < 0.7 else nowhere


def skirt_of_psf(psf: Tensor) -> float:
    """Return the least skirt that a point has, through a kernel, a grid of them or a 3D PSF."""
    planes = functional.pad(psf.reshape(-1, 1, *psf.shape[-2:]), (3,) * 4)
    crests = (planes == filters.maximum(planes)) & (planes > 0.5 * planes.max())
    least = WIDE_SKIRT
    for plane, marked in zip(planes[:, 0], crests[:, 0], strict=True):
        if marked.any():
            peaks = _Peaks.at(plane, marked.nonzero())
            sharp = peaks.height > 0.25 * plane.max()
            least = min([least, *(peaks.skirts.mean(0) / peaks.height)[sharp].tolist()])
    return max(0.0, least)


def lone_pixels(values: Tensor, smooth: Tensor, noise: Noise) -> Tensor:
    """Find pixels of ``(1, 1, h, w)`` that neither noise, texture nor an edge explains."""
    jump = (values - smooth).abs()
    relief = filters.maximum(smooth) + filters.maximum(-smooth)
    chance = 4.5 * noise.deviation(smooth) + _TAIL_PHOTONS * noise.shot
    wild = jump > chance + filters.median(jump) + 0.5 * relief
    # The median also cuts real peaks and ridges, which a cubic through the neighbours follows.
    padded = functional.pad(values, (2,) * 4, mode="reflect")
    down, across = padded[..., 2:-2].diff(4, -2), padded[..., 2:-2, :].diff(4, -1)
    least, most = (f(down.abs(), across.abs()) / 6 - 0.01 for f in (torch.minimum, torch.maximum))
    # Along a pair of hot pixels, the cubic still misses by a third.
    return wild & (
        (least > 0.6 * jump) | (least > 0.25 * jump) & (most > 0.9 * jump - 0.01) & (jump > 0.15)
    )


_MIN_SIDE = 48
# In standard errors. Less agreement between the halves of the lines may be chance.
_MIN_AGREEMENT = 4.0
# In units of a pixel's variance. Stronger stripes are taken for the specimen's own.
_MAX_VARIANCE = 1.0


def find_stripes(values: Tensor, deviation: Tensor) -> Tensor:
    """Return the pattern of columns and rows in ``(1, 1, h, w)``; mostly there is none."""
    if min(values.shape[-2:]) < _MIN_SIDE:
        return torch.zeros_like(values)
    plane, weights = values[0, 0], deviation[0, 0] ** -2
    pattern = _columns(plane, weights) + _columns(plane.T, weights.T)[:, None]
    return pattern[None, None]


def _columns(plane: Tensor, weights: Tensor) -> Tensor:
    """Offsets are white across the columns, and the same from top to bottom; a scene is not."""
    width, variance = plane.shape[1], weights.reciprocal().median()
    detail = (plane.diff(2, 1) / 6**0.5).clamp(-3 * variance.sqrt(), 3 * variance.sqrt())
    top, bottom = (half.mean(0) for half in detail.chunk(2))
    agreement = (top * bottom).sign().mean() * width**0.5
    strength = ((top + bottom).abs().median() ** 2 - (top - bottom).abs().median() ** 2) * 0.55
    if agreement < _MIN_AGREEMENT or not 0 < strength < _MAX_VARIANCE * variance:
        return plane.new_zeros(width)
    shares = (weights[:, 1:] + weights[:, :-1]) / 2
    profile = functional.pad(((plane.diff(1, 1) * shares).sum(0) / shares.sum(0)).cumsum(0), (1, 0))
    spectrum = torch.fft.rfft(torch.cat([profile, profile.flip(0)]), norm="ortho")
    # A Wiener filter leaves alone the frequencies at which the scene's own profile is stronger.
    seen = functional.avg_pool1d(spectrum.abs().square()[None], 25, 1, 12, count_include_pad=False)
    offsets = torch.fft.irfft(spectrum * (strength / seen[0]).clamp(max=1), norm="ortho")[:width]
    offsets = offsets.clamp(-3 * strength.sqrt(), 3 * strength.sqrt())
    return offsets - offsets.mean()


_SIDE = 5
# A blurred scene slopes into a clipped or empty region, in steps of about equal size.
_ABRUPT = 4.0


def find_padding(plane: NDArray[Any]) -> NDArray[np.bool_]:
    """Return where a plane is constant up to a cliff, which no blurred scene could be."""
    found = np.zeros(plane.shape, bool)
    # Padding the border lets a strip along it count however thin it is.
    edged = np.pad(plane, _SIDE - 1, "edge")
    level = (edged[1:, 1:] == edged[:-1, 1:]) & (edged[1:, 1:] == edged[1:, :-1])
    level[: _SIDE - 1, : _SIDE - 1] = False
    for _ in range(2):
        runs = [level[n : len(level) - (_SIDE - 2) + n] for n in range(_SIDE - 1)]
        level = np.logical_and.reduce(runs).T
    if level.sum() < _SIDE**2:
        return found
    middles = edged[_SIDE // 2 :, _SIDE // 2 :][: level.shape[0], : level.shape[1]]
    values, counts = np.unique(middles[level], return_counts=True)
    fill = values[counts.argmax()]
    cores = (level & (middles == fill))[_SIDE // 2 :, _SIDE // 2 :][: len(plane), : plane.shape[1]]
    cores = cores.copy()
    for rim in (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1]):
        cores[rim] |= (plane[rim] == fill).all()
    regions, count = ndimage.label(plane == fill)
    owners, cliffs, slopes = _steps_out(plane.astype(np.float64), regions)
    large = np.flatnonzero(np.bincount(regions[cores], minlength=count + 1)[1:] >= _SIDE**2) + 1
    for region in np.intersect1d(large, owners):
        cliff, slope = (np.median(steps[owners == region]) for steps in (cliffs, slopes))
        # Beyond the cliff of a sharp drawing lies another flat, and not a measurement.
        if cliff > _ABRUPT * slope > 0:
            found |= regions == region
    return found


def _steps_out(plane: NDArray[Any], regions: NDArray[Any]) -> NDArray[Any]:
    """Return, for each way out of a region: the region, the step out, and the two after it."""
    steps = []
    for turns in range(4):
        values, labels = np.rot90(plane, turns), np.rot90(regions, turns)
        rows, columns = np.nonzero((labels[:-4] > 0) & (labels[1:-3] == 0))
        path = values[rows + np.arange(5)[:, None], columns]
        with np.errstate(invalid="ignore"):
            # Interpolation may leave one pixel halfway up the cliff.
            cliff, slope = np.abs(path[2] - path[0]), np.abs(np.diff(path[2:], axis=0)).sum(0)
        steps.append(np.stack([labels[rows, columns], cliff, slope])[:, np.isfinite(cliff + slope)])
    return np.hstack(steps)
