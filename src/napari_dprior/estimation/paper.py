"""The algorithm of Li et al. (2018) alone: one pyramid, L0 and the classifier, and no judge."""

from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from napari_dprior.estimation.kernel import normal_equations, solve
from napari_dprior.estimation.latent import Prior, latent_step
from napari_dprior.estimation.pyramid import Level, Model, coarsest_level, scale_of, size_at
from napari_dprior.monitor import Monitor
from napari_dprior.operators import kernels
from napari_dprior.operators.camera import Camera
from napari_dprior.operators.shake import ShakeModel
from napari_dprior.operators.uniform import UniformModel

# The paper's mu, gamma and iter_max.
_SPARSITY, _RIDGE, _ITERATIONS = 0.004, 2.0, 5
# Its beta, at twice lambda as such splittings start, is this share of the default method's.
_COUPLING = 0.27
# As in the pyramid of Pan et al. (2014), which the paper takes over.
_FIRST_SIZE = 5


class _UnprunedModel(UniformModel):
    def updated(self, weights: Tensor) -> Self:
        return type(self)(kernels.normalised(weights))


def uniform(finest: Level, size: int, prior: Prior, monitor: Monitor) -> Tensor:
    """Return a kernel of the given side."""
    top = coarsest_level(size, _FIRST_SIZE)
    kernel = _first_kernel(finest.observed.values.device)
    for number in range(top, -1, -1):
        factor = 1 if number == top else kernels.LEVEL_RATIO
        model = _UnprunedModel(kernels.magnified(kernel, factor, size_at(size, number)))
        model, latent = _alternate(finest.coarser(number), model, prior, monitor)
        kernel = kernels.balanced(model.weights)
        monitor.report(0.5**number, kernel, latent)
    return kernel


def shake(
    finest: Level, size: int, focal_length: float, prior: Prior, monitor: Monitor
) -> ShakeModel:
    """Return the weights of poses whose local kernels have at most the given side."""
    top, model = coarsest_level(size, _FIRST_SIZE), None
    for number in range(top, -1, -1):
        level = finest.coarser(number)
        camera = Camera(level.observed.shape, focal_length * scale_of(number))
        if model is None:
            start = _first_kernel(finest.observed.values.device)
            model = ShakeModel.from_kernel(start, camera, size_at(size, number))
        else:
            model = model.finer(camera, size_at(size, number))
        model, latent = _alternate(level, model, prior, monitor)
        monitor.report(0.5**number, model.grid(), latent)
    assert model is not None
    return model


def _first_kernel(device: torch.device) -> Tensor:
    return torch.tensor([[0, 0, 0], [0, 0.5, 0.5], [0, 0, 0]], device=device)


def _alternate(level: Level, model: Model, prior: Prior, monitor: Monitor) -> tuple[Model, Tensor]:
    observed, (height, width) = level.observed.periodic(model.size), level.observed.shape
    latent, prior = observed.values, replace(prior, weight=_COUPLING * prior.weight)
    for _ in range(_ITERATIONS):
        blur = model.operator(observed.shape)
        latent = latent_step(observed, blur, latent, level.noise, _SPARSITY, prior, monitor.check)
        energy, target = normal_equations(observed, blur, latent, observed.measured)
        energy += _RIDGE / energy.shape[:-2].numel()
        model = model.updated(solve(model, energy, target, blur.tile_shape))
    return model, latent[..., :height, :width]
