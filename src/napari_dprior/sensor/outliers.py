"""Hot and dead pixels, and how they are told from spots that are as small as a pixel.

A specimen's light reaches the detector through the PSF, so its finest spot still raises the four
pixels beside it. The share of the spot's height that they get is here called its skirt. A fault of
the detector has none.
"""

from typing import NamedTuple

import torch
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
