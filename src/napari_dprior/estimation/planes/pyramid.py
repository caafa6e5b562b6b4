"""The paper's alternation as the default method uses it: with momentum, and without f(I)."""

import math
from collections.abc import Callable, Iterator

from torch import Tensor
from torch.nn import functional

from napari_dprior.estimation.planes.levels import Level, coarsest_level, scale_of, size_at
from napari_dprior.estimation.planes.li2018 import (
    Model,
    coarse_to_fine,
    kernel_step,
    latent_step,
    normal_equations,
)
from napari_dprior.operators import kernels
from napari_dprior.operators.uniform import UniformModel
from napari_dprior.restoration.stages import first_guess
from napari_dprior.sensor import filters
from napari_dprior.sensor.observation import Observation

FAINT_EDGE = 3e-4
"""The squared gradient under which the latent image counts as flat."""

_FIRST_SIZE, _LEAST_SIDE = 5, 24
_ITERATIONS = 5
_MOMENTUM = 0.6
_FINE_LEVELS = 2
_COARSE_SIZE = 21
_OVERSHOOT = 0.15
_COMPACTNESS = 0.015
# A Gaussian has a fill of 1, and a curved trail one near 0.
_BROAD_AREA, _BROAD_FILL = 100, 0.6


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
    damping = level.gamma
    # A young kernel can gather clutter while the latent image gains contrast to match.
    young = level.number >= _FINE_LEVELS and model.size <= _COARSE_SIZE
    faint = FAINT_EDGE if level.number else 0
    latent = None
    for remaining in reversed(range(iterations)):
        blur = model.operator(observed.shape)
        latent = first_guess(observed, blur) if latent is None else latent
        latent = latent_step(observed, blur, latent, level.mu, check)
        latent = latent.clamp(*level.limits)
        if young:
            latent = latent.clamp(-_OVERSHOOT, 1 + _OVERSHOOT)
        energy, target = normal_equations(observed, blur, latent, trusted, faint)
        energy += damping / energy.shape[:-2].numel()  # The tiles share it.
        weights = kernel_step(model, energy, target, blur.tile_shape, _COMPACTNESS * young)
        if remaining:
            weights = weights / weights.sum().clamp(min=1e-9)
            weights = model.weights.lerp(weights, 1 + _MOMENTUM)
        model = model.updated(weights)
        yield model, latent[..., :height, :width]


def grow_kernel(finest: Level, max_size: int, check: Callable[[], None]) -> Tensor:
    """Return a kernel of any shape, grown from a dot under the L0 term."""
    top = min(
        coarsest_level(max_size, _FIRST_SIZE),
        coarsest_level(min(finest.observed.shape), _LEAST_SIDE),
    )
    line = finest.observed.values.new_tensor([0, 0.3, 1, 0.3, 0])

    def improve(models: list[UniformModel], level: Level) -> tuple[list[UniformModel], Tensor]:
        *_, (model, latent) = alternate(level.cropped(models[0].size), models[0], check)
        return [model], latent

    for level, (model,), _ in coarse_to_fine(
        finest,
        {top: lambda _: UniformModel(kernels.normalised(line.outer(line)))},
        lambda model, level: model.finer(size_at(max_size, level.number)),
        improve,
    ):
        if level.number <= 1 or levels_to_spare(model.weights):
            break
    return kernels.trimmed(kernels.at_full_scale(model.weights, scale_of(level.number)))
