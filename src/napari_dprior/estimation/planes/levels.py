"""The blurred planes in grey, at each scale of a pyramid."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.array_types import Pixels
from napari_dprior.operators.fourier import gradient
from napari_dprior.operators.kernels import LEVEL_RATIO
from napari_dprior.sensor import filters
from napari_dprior.sensor.calibration import Calibration
from napari_dprior.sensor.model import Sensor, contrast_range
from napari_dprior.sensor.noise import NOISE_FLOOR, Noise
from napari_dprior.sensor.observation import Observation

_CELL = 4


def resample_planes(planes: Tensor, scale: float) -> Tensor:
    """Shrink planes, with anti-aliasing."""
    return functional.interpolate(
        planes, None, scale, "bilinear", recompute_scale_factor=False, antialias=True
    )


def shrink_observation(observed: Observation, scale: float) -> Observation:
    """Return smaller, anti-aliased planes. Their noise is weaker, and about white."""
    values = resample_planes(observed.values, scale)
    known = torch.ones_like(values)
    unsaturated, measured = (
        (resample_planes(mask, scale) > 0.8).float() if mask.min() < 1 else known
        for mask in (observed.unsaturated, observed.measured)
    )
    typical = max(NOISE_FLOOR, 0.7 * scale * observed.noise.typical)
    return Observation(values, unsaturated, measured, Noise(typical**2, typical=typical))


def most_informative_crop(observed: Observation, side: int) -> Observation:
    """Crop each plane to the square with the most edges of both directions."""
    height, width = (min(side, length) for length in observed.shape)
    if (
        1.2 * height * width >= observed.shape[0] * observed.shape[1]
        or min(observed.shape) < 2 * _CELL
    ):
        return observed
    unusable = functional.avg_pool2d(1 - observed.unsaturated, _CELL)
    usable = functional.max_pool2d(unusable, 5, 1, 2) < 0.2
    edges = (gradient(functional.avg_pool2d(observed.values, _CELL)).abs().pow(1.5) * usable)[
        :, :, 0, :-1, :-1
    ]
    window = (height // _CELL - 1, width // _CELL - 1)
    scores = functional.avg_pool2d(edges, window, _CELL).prod(0)
    corners = [divmod(int(score.argmax()), score.shape[1]) for score in scores]
    tops = [min(row * _CELL**2, observed.shape[0] - height) for row, _ in corners]
    lefts = [min(column * _CELL**2, observed.shape[1] - width) for _, column in corners]
    return observed.cropped(
        lambda planes: torch.stack(
            [
                plane[:, top : top + height, left : left + width]
                for plane, top, left in zip(planes, tops, lefts, strict=True)
            ]
        )
    )


def share_of_edges_unclipped(observed: Observation) -> float:
    """Return how much of the edges' energy lies well away from saturated pixels."""
    values, clipped = (
        functional.avg_pool2d(image, _CELL) for image in (observed.values, observed.saturated)
    )
    energy = gradient(values).square().sum(0)[..., :-1, :-1] + 1e-12
    away = functional.max_pool2d(clipped, 13, 1, 6)[..., :-1, :-1] < 0.5
    return ((energy * away).sum() / energy.sum()).item()


MAX_NOISE = 0.04
"""Fainter planes are dimmed until their noise is no more than this."""

_CROP, _MIN_UNCLIPPED, _PAPER = 288, 0.07, 0.7
_MU, _FINAL_MU = 3e-3, 1.2e-3


@dataclass(frozen=True)
class Level:
    """The blurred planes at one scale of the pyramid; number 0 is the finest."""

    observed: Observation
    limits: tuple[float, float]
    """Values that the scene is known not to pass, such as the white of a page."""
    number: int = 0

    @classmethod
    def of(cls, observed: Observation, sensor: Sensor) -> "Level":
        """Return the finest level of one plane."""
        top = math.inf if sensor.saturates else sensor.ceiling
        # If every edge borders on saturation, biased edges are better than none.
        if sensor.saturates and share_of_edges_unclipped(observed) < _MIN_UNCLIPPED:
            observed, top = replace(observed, unsaturated=observed.measured), sensor.ceiling
        gain = dimming(sensor)
        limits = gain * sensor.floor - 0.01, gain * top + 0.01
        return cls(replace(observed, noise=sensor.noise).scaled(gain), limits)

    @classmethod
    def joined(cls, levels: Sequence["Level"]) -> "Level":
        """Return one level for planes that share a blur. Larger ones lose their rim."""
        height, width = map(min, zip(*(level.observed.shape for level in levels), strict=True))

        def middle(planes: Tensor) -> Tensor:
            top, left = (planes.shape[2] - height) // 2, (planes.shape[3] - width) // 2
            return planes[..., top : top + height, left : left + width]

        each = [level.observed.cropped(middle) for level in levels]
        parts = zip(*((o.values, o.unsaturated, o.measured) for o in each), strict=True)
        values, unsaturated, measured = map(torch.cat, parts)
        lows, highs = zip(*(level.limits for level in levels), strict=True)
        traits = [(level.noise, *level.colour) for level in levels]
        typical, down, across = map(statistics.fmean, zip(*traits, strict=True))
        noise = Noise(typical**2, colour=(down, across), typical=typical)
        observed = Observation(values, unsaturated, measured, noise)
        return cls(observed, (min(lows), max(highs)))

    def coarser(self, number: int) -> "Level":
        """Return level `number`, given the finest."""
        if not number:
            return self
        return replace(
            self, observed=shrink_observation(self.observed, scale_of(number)), number=number
        )

    def cropped(self, kernel_size: int, least: int = _CROP) -> "Level":
        """Keep as much of each plane as a uniform kernel of this size needs."""
        return replace(
            self, observed=most_informative_crop(self.observed, max(least, 5 * kernel_size))
        )

    @property
    def noise(self) -> float:
        """The standard deviation of a typical pixel."""
        return self.observed.noise.typical

    @property
    def is_page(self) -> bool:
        """Whether the planes are mostly near a white that the scene does not pass."""
        return self.observed.values.median().item() > _PAPER * self.limits[1]

    @property
    def colour(self) -> tuple[float, float]:
        return self.observed.noise.colour

    @property
    def gamma(self) -> Tensor:
        """The paper's gamma, which follows the noise."""
        return 2 + 2 * self.noise**2 * self.observed.unsaturated.sum()

    @property
    def mu(self) -> float:
        """The paper's μ, which lets finer edges in at the finest levels."""
        return _FINAL_MU * (_MU / _FINAL_MU) ** min(1, self.number / 3)


def dimming(sensor: Sensor) -> float:
    """Return the gain that keeps a faint plane's noise from passing for detail."""
    return min(1.0, MAX_NOISE / sensor.noise.typical)


def scale_of(number: int) -> float:
    """Return the size of a level relative to the image."""
    return float(LEVEL_RATIO**-number)


def size_at(size: int, number: int) -> int:
    """Return the odd side that a kernel has at a level."""
    return max(3, math.ceil(size * scale_of(number)) | 1)


def coarsest_level(size: int, least: float) -> int:
    """Return the last level at which a kernel is still `least` px wide."""
    return max(0, int(math.log(size / least, LEVEL_RATIO)))


def classifier_input(
    calibration: Calibration, pixels: Pixels, device: torch.device
) -> torch.Tensor:
    """Return the ``(1, 1, h, w)`` mean of the channels, dimmed if it is noisy."""
    gain = max(dimming(channel.sensor) for channel in calibration.channels if channel)
    return gain * _mean(calibration, pixels, device).values


def finest_level(calibration: Calibration, pixels: Pixels, device: torch.device) -> Level | None:
    """Return the finest level of the pyramid, or None if the mix is blank."""
    sensors = [channel.sensor for channel in calibration.channels if channel is not None]
    if not sensors:
        return None
    grey = _mean(calibration, pixels, device)
    if len(sensors) == 1:
        return Level.of(grey, sensors[0])
    low, high = contrast_range(grey.values)
    if high <= low:
        return None
    # Channels that peak in different places leave their mean short of unit contrast.
    gain = 1 / max(high - low, 0.4)
    grey = replace(grey, values=(grey.values - low) * gain)
    hidden = None
    if calibration.compression:  # The channels share most of their artefacts.
        hidden = Noise((gain * min(sensor.noise.typical for sensor in sensors)) ** 2)
    known = filters.median(grey.measured) > 0
    sensor = Sensor.measure(torch.where(known, grey.values, math.nan), hidden)
    return Level.of(grey, replace(sensor, saturates=any(s.saturates for s in sensors)))


def _mean(calibration: Calibration, pixels: Pixels, device: torch.device) -> Observation:
    """Weight each channel by the inverse of its noise variance."""
    seen = [
        (channel.observe(channel.to_unit(colour, device)[None, None]), channel.clarity**2)
        for channel, colour in zip(calibration.channels, pixels, strict=True)
        if channel is not None
    ]
    grey, total = seen[0]
    for other, weight in seen[1:]:
        total += weight
        values = grey.values.lerp(other.values, weight / total)
        grey = Observation(
            values, grey.unsaturated * other.unsaturated, grey.measured * other.measured
        )
    return grey
