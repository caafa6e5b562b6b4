"""The blurred planes at each scale of a pyramid."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from napari_dprior.estimation.planes.reduction import informative, share_of_edges_unclipped, shrunk
from napari_dprior.operators.kernels import LEVEL_RATIO
from napari_dprior.sensor.model import Sensor
from napari_dprior.sensor.noise import Noise
from napari_dprior.sensor.observation import Observation

MOST_NOISE = 0.04
"""Fainter planes are dimmed until their noise is no more than this."""

_CROP, _LEAST_UNCLIPPED, _PAPER = 288, 0.07, 0.7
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
        if sensor.saturates and share_of_edges_unclipped(observed) < _LEAST_UNCLIPPED:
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
        return replace(self, observed=shrunk(self.observed, scale_of(number)), number=number)

    def cropped(self, kernel_size: int, least: int = _CROP) -> "Level":
        """Keep as much of each plane as a uniform kernel of this size needs."""
        return replace(self, observed=informative(self.observed, max(least, 5 * kernel_size)))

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
    return min(1.0, MOST_NOISE / sensor.noise.typical)


def scale_of(number: int) -> float:
    """Return the size of a level relative to the image."""
    return float(LEVEL_RATIO**-number)


def size_at(size: int, number: int) -> int:
    """Return the odd side that a kernel has at a level."""
    return max(3, math.ceil(size * scale_of(number)) | 1)


def coarsest_level(size: int, least: float) -> int:
    """Return the last level at which a kernel is still `least` px wide."""
    return max(0, int(math.log(size / least, LEVEL_RATIO)))
