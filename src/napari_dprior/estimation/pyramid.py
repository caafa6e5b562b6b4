"""Coarse-to-fine estimation: latent and kernel steps in turn, at ever finer scales."""

import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.blur.kernels import LEVEL_RATIO
from napari_dprior.blur.protocol import BlurModel
from napari_dprior.estimation.kernel import normal_equations, solve
from napari_dprior.estimation.latent import Prior, latent_step
from napari_dprior.restoration.stages import first_guess
from napari_dprior.sensor import filters
from napari_dprior.sensor.canvas import Canvas
from napari_dprior.sensor.model import Sensor
from napari_dprior.sensor.noise import NOISE_FLOOR

Model = TypeVar("Model", bound=BlurModel)

FAINT_EDGE = 3e-4
"""The squared gradient under which the latent image counts as flat."""

MOST_NOISE = 0.04
"""Fainter planes are dimmed until their noise is no more than this."""

_CROP = 288
_LEAST_UNCLIPPED = 0.07
_ITERATIONS = 5
_MOMENTUM = 0.6
_SPARSITY = 3e-3
_FINAL_SPARSITY = 1.2e-3
_PRIOR_LEVELS = 2
_COARSE_SIZE = 21
_OVERSHOOT = 0.15
_COMPACTNESS = 0.015


@dataclass(frozen=True)
class Level:
    """The blurred planes at one scale of the pyramid; number 0 is the finest."""

    canvas: Canvas
    noise: float
    limits: tuple[float, float]
    """Values that the scene is known not to pass, such as the white of a page."""
    number: int = 0
    colour: tuple[float, float] = (0.0, 0.0)
    """Of the noise; shrinking a plane whitens it."""
    contrast: float = 1.0
    """Under 1 if the planes were dimmed."""
    filtered: bool = False
    """As for `Noise`."""

    @classmethod
    def of(cls, canvas: Canvas, sensor: Sensor) -> "Level":
        """Return the finest level of one plane."""
        top = math.inf if sensor.saturates else sensor.ceiling
        # If every edge borders on saturation, biased edges are better than none.
        if sensor.saturates and canvas.share_of_edges_unclipped() < _LEAST_UNCLIPPED:
            canvas, top = replace(canvas, above=canvas.below), sensor.ceiling
        gain = dimming(sensor)
        limits = gain * sensor.floor - 0.01, gain * top + 0.01
        canvas = replace(canvas, values=gain * canvas.values)
        noise = sensor.noise
        return cls(canvas, gain * sensor.typical, limits, 0, noise.colour, gain, noise.filtered)

    @classmethod
    def joined(cls, levels: Sequence["Level"]) -> "Level":
        """Return one level for planes of one shape that share a blur."""
        canvases = [level.canvas for level in levels]
        parts = zip(*((c.values, c.above, c.below) for c in canvases), strict=True)
        lows, highs = zip(*(level.limits for level in levels), strict=True)
        traits = [(level.noise, level.contrast, *level.colour) for level in levels]
        noise, contrast, down, across = map(statistics.fmean, zip(*traits, strict=True))
        canvas = Canvas(*map(torch.cat, parts))
        filtered = any(level.filtered for level in levels)
        return cls(canvas, noise, (min(lows), max(highs)), 0, (down, across), contrast, filtered)

    def coarser(self, number: int) -> "Level":
        """Return level `number`, given the finest."""
        if not number:
            return self
        scale = scale_of(number)
        noise = max(NOISE_FLOOR, 0.7 * scale * self.noise)
        return Level(self.canvas.shrunk(scale), noise, self.limits, number, contrast=self.contrast)

    def cropped(self, kernel_size: int, least: int = _CROP) -> "Level":
        """Keep as much of each plane as a uniform kernel of this size needs."""
        return replace(self, canvas=self.canvas.informative(max(least, 5 * kernel_size)))

    @property
    def ridge(self) -> Tensor:
        """The paper's gamma, which follows the noise."""
        return 2 + 2 * self.noise**2 * self.canvas.above.sum()

    @property
    def sparsity(self) -> float:
        """The paper's μ, which lets finer edges in at the finest levels."""
        return _FINAL_SPARSITY * (_SPARSITY / _FINAL_SPARSITY) ** min(1, self.number / 3)


def dimming(sensor: Sensor) -> float:
    """Return the gain that keeps a faint plane's noise from passing for detail."""
    return min(1.0, MOST_NOISE / sensor.typical)


def scale_of(number: int) -> float:
    """Return the size of a level relative to the image."""
    return float(LEVEL_RATIO**-number)


def size_at(size: int, number: int) -> int:
    """Return the odd side that a kernel has at a level."""
    return max(3, math.ceil(size * scale_of(number)) | 1)


def coarsest_level(size: int, least: float) -> int:
    """Return the last level at which a kernel is still `least` px wide."""
    return max(0, int(math.log(size / least, LEVEL_RATIO)))


def trusted_pixels(canvas: Canvas, kernel_size: int) -> Tensor:
    """Return where the latent image is pinned down by measured, unsaturated pixels."""
    radius = max(1, kernel_size // 4)
    # Lone outliers leave their neighbours well determined.
    measured = functional.pad(filters.median(canvas.above), (radius, 0, radius, 0))
    return (filters.box_mean(measured, radius)[..., radius:, radius:] > 0.97).float()


def alternate(
    level: Level,
    model: Model,
    prior: Prior | None,
    check: Callable[[], None],
    iterations: int = _ITERATIONS,
) -> Iterator[tuple[Model, Tensor]]:
    """Yield the model and the latent image after each iteration at one level."""
    canvas = level.canvas.periodic(model.size)
    height, width = level.canvas.shape
    trusted = trusted_pixels(canvas, model.size)
    damping = level.ridge
    # A young kernel can gather clutter while the latent image gains contrast to match.
    young = level.number >= _PRIOR_LEVELS and model.size <= _COARSE_SIZE
    # Its step is costly, but finding it only once a level loses 0.3 dB on text.
    prior = prior if level.number < _PRIOR_LEVELS else None
    faint = FAINT_EDGE if level.number else 0
    latent = None
    for remaining in reversed(range(iterations)):
        blur = model.operator(canvas.shape)
        latent = first_guess(canvas, blur) if latent is None else latent
        latent = latent_step(canvas, blur, latent, level.noise, level.sparsity, prior, check)
        latent = latent.clamp(*level.limits)
        if young:
            latent = latent.clamp(-_OVERSHOOT, 1 + _OVERSHOOT)
        energy, target = normal_equations(canvas, blur, latent, trusted, faint)
        energy += damping / energy.shape[:-2].numel()  # The tiles share it.
        weights = solve(model, energy, target, blur.tile_shape, _COMPACTNESS * young)
        if remaining:
            weights = weights / weights.sum().clamp(min=1e-9)
            weights = model.weights.lerp(weights, 1 + _MOMENTUM)
        model = model.updated(weights)
        yield model, latent[..., :height, :width]
