"""The kernel step: non-negative least squares on gradients."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import (
    Shape,
    around_origin,
    fast_size,
    gradient,
    irfft,
    squared_length,
    tiles_at_once,
    transfer,
)
from napari_dprior.operators.protocol import BlurModel, PlaneOperator
from napari_dprior.sensor.observation import Observation

_ITERATIONS = 30
# Up to this side, one product with a matrix is quicker than two FFTs.
_MOST_DENSE = 23


def normal_equations(
    observed: Observation, blur: PlaneOperator, latent: Tensor, trusted: Tensor, faint: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Return the spectra ``A`` and ``b`` of ``A k = b``, from edges at `trusted` pixels.

    Gradients whose square is under `faint` count as flat: they are texture that the latent
    step left blurred, and would pull the kernel towards the identity.
    """
    edges = gradient(latent).mul_(trusted)
    misfit = gradient(observed.residual(blur.forward(latent))).flatten(0, 1)
    if faint:
        texture = edges * squared_length(edges).le_(faint)
        edges -= texture
        misfit += blur.forward(texture.flatten(0, 1))
    edges = edges.flatten(0, 1)
    energy, pull = blur.correlations(edges, misfit)
    return energy, pull + energy * blur.otf.view_as(pull)


def solve(
    model: BlurModel,
    energy: Tensor,
    target: Tensor,
    shape: tuple[int, int],
    compactness: float = 0.0,
) -> Tensor:
    """Return the non-negative weights that best satisfy ``energy * kernel = target``.

    Accelerated projected gradients run on a grid twice the kernel's size, not the image's.
    `compactness` penalises mass far from the middle.
    """
    size = model.size
    grid = (fast_size(2 * size), fast_size(2 * size))
    lags = around_origin(irfft(energy, shape), size - 1)
    curvature = transfer(lags, grid).real
    slope = around_origin(irfft(target, shape), size // 2)
    distance = (kernels.offsets(slope) / (size // 2)).square()
    slope = slope - compactness * slope.amax((-2, -1), keepdim=True) * (
        distance[:, None] + distance
    )
    stiffest = curvature.amax((-2, -1), keepdim=True)
    step = model.gather(stiffest * model.spread(torch.ones_like(model.weights)))
    step = step.clamp(min=1e-9) ** -1

    def by_fft(weights: Tensor) -> Tensor:
        descent = model.gather(slope - _filtered(model.spread(weights), curvature, grid))
        return weights.addcmul(step, descent)

    if lags.ndim > 2 or size > _MOST_DENSE:
        return _accelerated(by_fft, model.weights)
    matrix = lags.unfold(0, size, 1).unfold(1, size, 1).flip(0, 1).reshape(size**2, -1)
    matrix.mul_(-step.view(-1, 1)).diagonal().add_(1)
    by_matrix = partial(torch.addmv, (step * slope).flatten(), matrix)
    return _accelerated(by_matrix, model.weights.flatten()).view(size, size)


def _filtered(local: Tensor, gains: Tensor, grid: Shape) -> Tensor:
    """Multiply the spectrum of a kernel, or of each tile's, by its `gains`."""
    count, size = tiles_at_once(grid), local.shape[-1]
    if local.ndim > 2 and len(local) > count:
        batches = zip(local.split(count), gains.split(count), strict=True)
        return torch.cat([_filtered(some, theirs, grid) for some, theirs in batches])
    return irfft(torch.fft.rfft2(local, s=grid).mul_(gains), grid)[..., :size, :size]


def _accelerated(descend: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    weights = ahead = start
    for iteration in range(_ITERATIONS):
        weights, previous = descend(ahead).clamp_(min=0), weights
        ahead = torch.lerp(previous, weights, 1 + iteration / (iteration + 3))
    return weights
