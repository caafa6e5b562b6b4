"""The algorithm of Li et al. (2018) alone: one pyramid, with the L0 term and the classifier.

It has the steps that related codes add to their papers (Pan et al. 2014; Anger et al. 2019).
"""

from typing import Self

import torch
from torch import Tensor

from napari_dprior.estimation.planes.clues import Clues
from napari_dprior.estimation.planes.kernel import normal_equations, solve
from napari_dprior.estimation.planes.latent import Prior, latent_step
from napari_dprior.estimation.planes.pyramid import Level, Model, coarsest_level, scale_of, size_at
from napari_dprior.estimation.planes.search import search
from napari_dprior.monitor import Monitor
from napari_dprior.operators import kernels
from napari_dprior.operators.camera import Camera
from napari_dprior.operators.shake import ShakeModel
from napari_dprior.operators.uniform import UniformModel

# The paper's mu, gamma and iter_max.
_SPARSITY, RIDGE, _ITERATIONS = 0.004, 2.0, 5
# Each iteration divides mu by the first of these, down to the second.
_CONTINUATION, _LEAST_SPARSITY = 1.1, 1e-3
# The paper's beta: how tightly the latent image is tied to the one that the classifier sharpened.
COUPLING = 1.0
# How far the classifier moves the image, as a root mean square.
DISTANCE = 0.05
# The last pyramid level that uses the classifier. At level 0, the finest, it only costs time.
LAST_LEVEL = 1
# As in the pyramid of Pan et al. (2014), which the paper takes over.
FIRST_SIZE = 5
# Values under this share of the peak are dropped, and then islands under this share of the mass.
_FAINT, _SPECK = 0.05, 0.02


class _PrunedModel(UniformModel):
    def updated(self, weights: Tensor) -> Self:
        return type(self)(pruned(weights))


def size_needed(clues: Clues, monitor: Monitor) -> int:
    """Return a side that holds the kernel that the default method finds."""
    kernel = search(clues, monitor).likeliest[0]
    return min(clues.max_size, 2 * kernels.reach(pruned(kernel)) + 5)


def uniform(clues: Clues, size: int, monitor: Monitor) -> Tensor:
    """Return a kernel of the given side."""
    top, kernel = coarsest_level(size, FIRST_SIZE), first_kernel(clues.networks.device)
    for number in range(top, -1, -1):
        factor = 1 if number == top else kernels.LEVEL_RATIO
        model = _PrunedModel(kernels.magnified(kernel, factor, size_at(size, number)))
        model, latent = _alternate(clues, clues.level.coarser(number), top, model, monitor)
        kernel = kernels.balanced(model.weights)
        monitor.report(0.5**number, kernel, latent)
    return kernel


def shake(clues: Clues, size: int, focal_length: float, monitor: Monitor) -> ShakeModel:
    """Return the weights of poses whose local kernels have at most the given side."""
    top, model = coarsest_level(size, FIRST_SIZE), None
    for number in range(top, -1, -1):
        level = clues.level.coarser(number)
        camera = Camera(level.observed.shape, focal_length * scale_of(number))
        if model is None:
            start = first_kernel(clues.networks.device)
            model = ShakeModel.from_kernel(start, camera, size_at(size, number))
        else:
            model = model.finer(camera, size_at(size, number))
        model, latent = _alternate(clues, level, top, model, monitor)
        monitor.report(0.5**number, model.grid(), latent)
    assert model is not None
    return model


def first_kernel(device: torch.device) -> Tensor:
    """Return the kernel that the pyramid starts from."""
    return torch.tensor([[0, 0, 0], [0, 0.5, 0.5], [0, 0, 0]], device=device)


def pruned(kernel: Tensor) -> Tensor:
    """Drop a kernel's faint values and its specks."""
    return kernels.pruned(kernel, _FAINT, _SPECK)


def sparsities(levels_done: int) -> list[float]:
    """Return μ for each iteration at one level."""
    iterations = range(_ITERATIONS * levels_done, _ITERATIONS * (levels_done + 1))
    return [max(_LEAST_SPARSITY, _SPARSITY / _CONTINUATION**n) for n in iterations]


def _alternate(
    clues: Clues, level: Level, top: int, model: Model, monitor: Monitor
) -> tuple[Model, Tensor]:
    observed, (height, width) = level.observed.periodic(model.size), level.observed.shape
    latent, check = observed.values, monitor.check
    for sparsity in sparsities(top - level.number):
        blur = model.operator(observed.shape)
        latent = latent_step(observed, blur, latent, sparsity, check).clamp(*level.limits)
        if clues.prior_weight and level.number >= LAST_LEVEL:
            sharpened = clues.networks.classifier.sharpen(latent, DISTANCE, check)
            prior = Prior(COUPLING * clues.prior_weight, sharpened.clamp(*level.limits))
            latent = latent_step(observed, blur, latent, sparsity, check, prior)
            latent = latent.clamp(*level.limits)
        energy, target = normal_equations(observed, blur, latent, observed.measured)
        energy += RIDGE / energy.shape[:-2].numel()
        model = model.updated(solve(model, energy, target, blur.tile_shape))
    return model, latent[..., :height, :width]
