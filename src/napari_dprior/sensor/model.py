"""What the detector did to an image: noise, clipping, and hot or dead pixels."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from napari_dprior.sensor import filters
from napari_dprior.sensor.defects import (
    WIDE_SKIRT,
    find_outliers,
    find_stripes,
    lone_pixels,
    pixel_sized_spots,
)
from napari_dprior.sensor.noise import NOISE_FLOOR, Noise, local_level
from napari_dprior.sensor.observation import Observation
from napari_dprior.sensor.spectrum import NoiseSpectrum, axial_spectrum

_CLIP_MARGIN = 0.06
_PAGE_SHARE = 0.03
_INK_SHARE = 0.15
_MIN_PIXELS = 24
# Spots have spoilt the noise model if they make its photons this many times larger.
_TOO_LARGE = 3
# A squared slope under this share of the noise's variance leaves any filter about linear.
_CALM = 0.2
# A cut has this share of the pixels, and the values amid them lie so many photons or counts higher.
_MIN_CUT, _MIN_PHOTONS = 0.01, 2.5


class Faults(NamedTuple):
    """What the camera did to one plane."""

    mended: Tensor
    """The plane, with a smooth guess for the outliers and for what is missing."""
    outliers: Tensor
    stripes: Tensor


@dataclass(frozen=True)
class Sensor:
    """A model of one image of about unit contrast, in which NaN marks a missing pixel."""

    noise: Noise
    floor: float
    ceiling: float
    """Where the values are clipped; infinite if they are not."""
    saturates: bool
    """Whether the ceiling hides brighter highlights. A white page only touches it."""
    dark_on_bright: bool = False
    margin: float = _CLIP_MARGIN
    """Values this near the ceiling may be clipped ones, moved by noise or compression."""
    skirt: float = WIDE_SKIRT
    """The least that the specimen's finest spot has; see `sensor.outliers`."""
    spectrum: NoiseSpectrum | None = None
    """Of the noise, if the image was filtered. `noise` is then that from before the filter."""
    cuts_off: bool = False
    """Whether the floor hides darker values, as after a background was subtracted."""

    @classmethod
    def measure(cls, plane: Tensor, hidden: Noise | None = None, planes: int = 1) -> "Sensor":
        """Fit the model to ``(1, 1, h, w)``, which has at least the noise that is `hidden`.

        It may be several `planes` of a stack, laid end to end.
        """
        known = plane.isfinite()
        values = filters.filled(plane, known)
        smooth = filters.median(values)
        spectrum = (
            None if hidden else NoiseSpectrum.measure(plane.view(planes, -1, plane.shape[-1]))
        )
        skirt, spots = pixel_sized_spots(values, smooth)
        noise, plain = _noise_of(values, known, spectrum), known
        if spots.any():  # They pass for shot noise, but of photons far larger than the real ones.
            without = _noise_of(values, known & ~spots, spectrum)
            if noise.shot > _TOO_LARGE * max(without.shot, without.base**0.5):
                noise, plain = without, known & ~spots
        lone = lone_pixels(values, smooth, noise)
        wild = find_outliers(values, lone, noise, skirt)
        if lone.sum() > 1e-4 * lone.numel():
            noise = _noise_of(torch.where(lone, smooth, values), plain, spectrum)
        sound = values[known & ~wild]
        if hidden and hidden.deviation(sound.mean()) > noise.deviation(sound.mean()):
            noise = hidden
        noise = replace(noise, typical=noise.deviation(sound.mean()).item())
        top, bottom = _plateau(smooth[known]), -_plateau(-smooth[known])
        # A plateau with sound pixels beyond it is a flat object, not a limit.
        ceiling = top if top > bottom and (sound > top).float().mean() < 1e-4 else math.inf
        floor = bottom if (sound < bottom).float().mean() < 1e-4 else -math.inf
        share = (sound > ceiling - _CLIP_MARGIN).float().mean().item()
        # Blur turns ink grey, so a page has much white and little black; a night sky has both.
        page = share > _PAGE_SHARE and (sound < 0.25).float().mean().item() < min(share, _INK_SHARE)
        saturates = share > 0 and not page
        negative = is_dark_on_bright(sound) and not saturates
        sensor = cls(noise, floor, ceiling, saturates, negative, skirt=skirt, spectrum=spectrum)
        return sensor if hidden or negative else sensor._with_cut(values, known & ~wild)

    def _with_cut(self, values: Tensor, known: Tensor) -> "Sensor":
        """Notice values that were cut off at the lowest one, and measure the noise without them."""
        lowest = values[known].min()
        at_floor = ((values <= lowest) & known).float()
        if at_floor.sum() < max(_MIN_CUT * known.sum().item(), _MIN_PIXELS):
            return self
        noise = _noise_of(values, known & (filters.box_maximum(at_floor, 2) == 0), self.spectrum)
        among = known & (values > lowest) & (filters.box_mean(at_floor, 1) > 0.4)
        if among.sum() < _MIN_PIXELS:
            return self
        # Amid pixels with no photon, the others have one. Amid cut ones, they hold noise.
        heights = values[among] - lowest
        height, least = heights.median().item(), max(noise.shot, heights.min().item())
        floor_variance = noise.base + noise.shot * (lowest.item() - noise.darkest)
        if height < _MIN_PHOTONS * least or not 0.1 < floor_variance / height**2 < 10:
            return self
        noise = replace(noise, base=floor_variance, darkest=lowest.item())
        noise = replace(noise, typical=noise.deviation(values[known].mean()).item())
        return replace(self, noise=noise, floor=lowest.item(), cuts_off=True)

    def faults(self, plane: Tensor, doubtful_too: bool = False) -> Faults:
        """Find the hot pixels and the stripes of ``(1, 1, h, w)``."""
        known = plane.isfinite()
        plane = filters.filled(plane, known)
        smooth = filters.median(plane)
        wild = lone_pixels(plane, smooth, self.noise)
        if not doubtful_too or self.skirt < WIDE_SKIRT:
            wild = find_outliers(plane, wild, self.noise, self.skirt)
        plane = torch.where(wild, smooth, plane)
        return Faults(
            plane, wild & known, find_stripes(plane, self.noise.deviation(local_level(plane)))
        )

    def observe(self, image: Tensor, for_estimate: bool = True) -> Observation:
        """Remove stripes and any filter, and mark the missing, hot and clipped values.

        The detector exposes each plane on its own, so leading axes are treated plane by plane.

        An observation `for_estimate` never reaches the result. It has fresh noise where a filter
        emptied the finest detail, which would pass for blur. And it leaves out every lone pixel,
        unless the image shows spots of that size.
        """
        values, measured = image.new_empty(image.shape), image.new_empty(image.shape)
        unsaturated = image.new_empty(image.shape) if self.saturates else measured
        for index in np.ndindex(image.shape[:-2]):
            plane, wild, pattern = self.faults(image[index][None, None], for_estimate)
            measured[index] = image[index].isfinite() & ~wild[0, 0]
            if self.saturates:
                unsaturated[index] = measured[index] * (plane[0, 0] < self.ceiling - self.margin)
            values[index] = (plane - pattern)[0, 0]
        if self.spectrum is not None:
            values = self.spectrum.whitened(values)
            if for_estimate:
                values += self.noise.deviation(local_level(values)) * self.spectrum.lost_noise(
                    values
                )
        if self.cuts_off:
            values.masked_fill_(image <= self.floor, self.floor)
        floor = self.floor if self.cuts_off else -math.inf
        return Observation(values, unsaturated, measured, self.noise, floor=floor)

    def residual(self, image: Tensor, expected: Tensor) -> Tensor:
        """Return an image less what a restoration expects, in deviations of the noise."""
        deviation = self.noise.deviation(expected)
        if self.spectrum is not None:
            expected, deviation = self.spectrum.filtered(expected), deviation * self.spectrum.gain
        misfit = image - (expected.clamp(min=self.floor) if self.cuts_off else expected)
        return misfit.div_(deviation)

    def with_axial_filter(self, volume: Tensor) -> "Sensor":
        """Notice a filter along z, in neighbouring planes of a stack."""
        spectrum = self.spectrum
        if (powers := axial_spectrum(volume, spectrum.step if spectrum else 1)) is None:
            return self
        gain = float(powers[0])
        noise = self.noise.with_variance_times(gain)
        if noise.base + noise.shot < NOISE_FLOOR**2:
            return self
        shares = spectrum.shares if spectrum else np.ones((2, 2))
        return replace(
            self, noise=noise, spectrum=NoiseSpectrum(shares, noise.typical**2, powers / gain)
        )


def _noise_of(values: Tensor, known: Tensor, spectrum: NoiseSpectrum | None) -> Noise:
    """Measure the detector's noise, whose level after a filter is the spectrum's."""
    if spectrum is None:
        return Noise.measure(values, known)
    step = min(spectrum.step, min(values.shape[-2:]) // 16)
    # A median or a denoiser errs more on slopes, which would pass for shot noise.
    slopes = filters.squared_slopes(values, 4)
    calm = known & (
        slopes < max(_CALM * spectrum.variance, slopes.flatten()[::5].quantile(0.3).item())
    )
    noise = Noise.measure(values[..., ::step, ::step], calm[..., ::step, ::step])
    variance = noise.base + noise.shot * (values[known].mean().item() - noise.darkest)
    if not variance > 0:
        return Noise(spectrum.variance)
    gain = spectrum.variance / variance
    return Noise(gain * noise.base, gain * noise.shot, noise.darkest)


def contrast_range(plane: Tensor) -> tuple[float, float]:
    """Return the values that become 0 and 1, ignoring lone and missing pixels."""
    known = plane.isfinite()
    if not known.any():
        return 0.0, 0.0
    for values in (filters.median(filters.filled(plane, known))[known], plane[known]):
        tail = len(values) // 1000 + 1
        low, high = values.topk(tail, largest=False).values, values.topk(tail).values
        # Sparse spots on an even background can be fewer than the tail.
        for index in (-1, 0):
            if high[index] > low[index]:
                return low[index].item(), high[index].item()
    return low[0].item(), high[0].item()


def is_dark_on_bright(values: Tensor) -> bool:
    """Tell ink, stain or absorption, in values of unit contrast, from things that shine."""
    return bool(values.median() > values.mean().clamp(min=0.5))


def _plateau(values: Tensor) -> float:
    """Return the largest value if many more pixels share it than a smooth peak would give."""
    top = values.max()
    count = int((values == top).sum())
    return top.item() if count >= max(_MIN_PIXELS, 1e-4 * len(values)) else math.inf
