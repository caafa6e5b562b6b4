"""Coarse-to-fine estimation: latent and kernel steps in turn, at ever finer scales."""

import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.estimation.planes.kernel import normal_equations, solve
from napari_dprior.estimation.planes.latent import latent_step
from napari_dprior.estimation.planes.reduction import informative, share_of_edges_unclipped, shrunk
from napari_dprior.operators import kernels
from napari_dprior.operators.kernels import LEVEL_RATIO
from napari_dprior.operators.protocol import BlurModel
from napari_dprior.operators.uniform import UniformModel
from napari_dprior.restoration.stages import first_guess
from napari_dprior.sensor import filters
from napari_dprior.sensor.model import Sensor
from napari_dprior.sensor.noise import Noise
from napari_dprior.sensor.observation import Observation

Model = TypeVar("Model", bound=BlurModel)

FAINT_EDGE = 3e-4
"""The squared gradient under which the latent image counts as flat."""

MOST_NOISE = 0.04
"""Fainter planes are dimmed until their noise is no more than this."""

_CROP = 288
_FIRST_SIZE, _LEAST_SIDE = 5, 24
_LEAST_UNCLIPPED = 0.07
_PAPER = 0.7
_ITERATIONS = 5
_MOMENTUM = 0.6
_SPARSITY = 3e-3
_FINAL_SPARSITY = 1.2e-3
_FINE_LEVELS = 2
_COARSE_SIZE = 21
_OVERSHOOT = 0.15
_COMPACTNESS = 0.015
# A Gaussian has a fill of 1, and a curved trail one near 0.
_BROAD_AREA, _BROAD_FILL = 100, 0.6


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
    def ridge(self) -> Tensor:
        """The paper's gamma, which follows the noise."""
        return 2 + 2 * self.noise**2 * self.observed.unsaturated.sum()

    @property
    def sparsity(self) -> float:
        """The paper's μ, which lets finer edges in at the finest levels."""
        return _FINAL_SPARSITY * (_SPARSITY / _FINAL_SPARSITY) ** min(1, self.number / 3)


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


def levels_to_spare(kernel: Tensor) -> int:
    """Return how many of the finest levels show nothing but noise under a broad, filled kernel."""
    area, spread = kernels.area(kernel), kernels.covariance(kernel).det().sqrt().item()
    filled = area > _BROAD_FILL * 4 * math.pi * spread
    return max(0, math.ceil(math.log2(area / _BROAD_AREA))) if filled else 0


def trusted_pixels(observed: Observation, kernel_size: int) -> Tensor:
    """Return where the latent image is pinned down by measured, unsaturated pixels."""
    radius = max(1, kernel_size // 4)
    # Lone outliers leave their neighbours well determined.
    measured = functional.pad(filters.median(observed.unsaturated), (radius, 0, radius, 0))
    return (filters.box_mean(measured, radius)[..., radius:, radius:] > 0.97).float()


def alternate(
    level: Level,
    model: Model,
    check: Callable[[], None],
    iterations: int = _ITERATIONS,
) -> Iterator[tuple[Model, Tensor]]:
    """Yield the model and the latent image after each iteration at one level."""
    observed = level.observed.periodic(model.size)
    height, width = level.observed.shape
    trusted = trusted_pixels(observed, model.size)
    damping = level.ridge
    # A young kernel can gather clutter while the latent image gains contrast to match.
    young = level.number >= _FINE_LEVELS and model.size <= _COARSE_SIZE
    faint = FAINT_EDGE if level.number else 0
    latent = None
    for remaining in reversed(range(iterations)):
        blur = model.operator(observed.shape)
        latent = first_guess(observed, blur) if latent is None else latent
        latent = latent_step(observed, blur, latent, level.sparsity, check)
        latent = latent.clamp(*level.limits)
        if young:
            latent = latent.clamp(-_OVERSHOOT, 1 + _OVERSHOOT)
        energy, target = normal_equations(observed, blur, latent, trusted, faint)
        energy += damping / energy.shape[:-2].numel()  # The tiles share it.
        weights = solve(model, energy, target, blur.tile_shape, _COMPACTNESS * young)
        if remaining:
            weights = weights / weights.sum().clamp(min=1e-9)
            weights = model.weights.lerp(weights, 1 + _MOMENTUM)
        model = model.updated(weights)
        yield model, latent[..., :height, :width]


def grown(finest: Level, max_size: int, check: Callable[[], None]) -> Tensor:
    """Return a kernel of any shape, grown from a dot under the L0 term."""
    top = min(
        coarsest_level(max_size, _FIRST_SIZE),
        coarsest_level(min(finest.observed.shape), _LEAST_SIDE),
    )
    line = finest.observed.values.new_tensor([0, 0.3, 1, 0.3, 0])
    model = UniformModel(kernels.normalised(line.outer(line)))
    for number in range(top, min(top, 1) - 1, -1):
        model = model if number == top else model.finer(size_at(max_size, number))
        level = finest.coarser(number).cropped(model.size)
        *_, (model, _) = alternate(level, model, check)
        if levels_to_spare(model.weights):
            break
    return kernels.trimmed(kernels.at_full_scale(model.weights, scale_of(number)))
