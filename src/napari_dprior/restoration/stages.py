"""Non-blind deconvolution of planes: total variation first, then the learned stages."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from napari_dprior.networks.execution import half_precision
from napari_dprior.networks.restorer import STAGES, Restorer
from napari_dprior.operators.fourier import (
    gradient,
    gradient_adjoint,
    laplacian,
    squared_length,
)
from napari_dprior.operators.protocol import PlaneOperator
from napari_dprior.sensor.noise import NoiseField, colour_spectrum
from napari_dprior.sensor.observation import Observation

_SHRINK = 0.04
_DATA_PENALTY = 0.3
_ITERATIONS = 7


def first_guess(observed: Observation, blur: PlaneOperator) -> Tensor:
    """Return a mild deconvolution, whose blur fills in the unknown pixels."""
    damping = 0.02 * laplacian(blur.tile_shape, observed.values.device) + 1e-3
    latent = observed.values
    for _ in range(2):
        latent = latent + blur.correction(observed.residual(blur.forward(latent)), damping)
    return latent


def total_variation(
    observed: Observation,
    blur: PlaneOperator,
    start: Tensor,
    weight: Tensor,
    iterations: int,
    check: Callable[[], None] = lambda: None,
) -> Tensor:
    """Minimise ``½|residual|² + weight |∇x|`` by ADMM, with unknown pixels left free."""
    penalty = weight / (_SHRINK * _DATA_PENALTY)
    damping = penalty * laplacian(blur.tile_shape, start.device)
    latent, data_dual = start, torch.zeros_like(start)
    edge_dual = start.new_zeros((2, *start.shape))
    for _ in range(iterations):
        check()
        # Each split variable is its input plus a step, so the new dual is minus that step.
        step = observed.residual(blur.forward(latent).add_(data_dual)).div_(1 + _DATA_PENALTY)
        residual = data_dual.add_(step, alpha=2)
        data_dual = step.neg_()
        edges = gradient(latent).add_(edge_dual)
        edges *= squared_length(edges).clamp_(min=_SHRINK**2).rsqrt_().mul_(_SHRINK)
        pull = gradient_adjoint(edge_dual.sub_(edges, alpha=2)).mul_(penalty)
        edge_dual = edges
        latent = latent + blur.correction(residual, damping, pull)
    return latent


def learned_stages(
    restorer: Restorer,
    observed: Observation,
    blur: PlaneOperator,
    start: Tensor,
    noise: NoiseField,
    kernel_error: Tensor,
) -> Iterator[Tensor]:
    """Yield ever better ``(batch, 1, h, w)`` estimates: a step to the data, then the network."""
    power = blur.power.reshape(-1, *blur.power.shape[-2:]).flatten(1)
    passband = torch.stack([power.mean(1), power.sqrt().mean(1)], 1)
    if blur.power.ndim != start.ndim:  # The planes share their kernels.
        passband = passband.mean(0).expand(len(start), -1)
    weights, gains = restorer.plan(noise.typical, noise.colour, kernel_error, passband)
    weights = weights[..., None, None, None]
    colour = colour_spectrum(noise.colour, blur.tile_shape)[:, None]
    smoothness = laplacian(blur.tile_shape, start.device)
    # A wrong kernel leaves errors that act as noise, even where the detector adds none.
    deviation = (
        noise.deviation.square() + (0.003 * kernel_error.view(-1, 1, 1, 1)).square()
    ).sqrt()
    latent, memory = start, None
    for stage in range(STAGES):
        damping = (weights[:, stage, 0] + weights[:, stage, 1] * smoothness) * colour
        residual = observed.residual(blur.forward(latent))
        steps = blur.correction(residual, torch.cat([damping, damping / 8], 1))
        images = torch.cat([latent + steps, latent], 1)
        latent, memory = restorer(stage, images, deviation, gains[:, stage], memory)
        yield latent


def classical_start(
    observed: Observation,
    blur: PlaneOperator,
    start: Tensor,
    noise: NoiseField,
    kernel_error: Tensor,
    check: Callable[[], None] = lambda: None,
) -> Tensor:
    """Return the total-variation estimate that the learned stages expect to follow."""
    variance = noise.typical.square() / (1 + noise.typical / 0.03)
    weight = (8 * variance + 1e-3 * kernel_error.square() + 1e-4).view(-1, 1, 1, 1)
    return total_variation(observed, blur, start, weight, _ITERATIONS, check)


def restored(
    restorer: Restorer,
    observed: Observation,
    blur: PlaneOperator,
    start: Tensor,
    noise: NoiseField,
    kernel_error: float,
    check: Callable[[], None],
    dark_on_bright: bool = False,
) -> Tensor:
    """Run total variation, then the restorer. A `dark_on_bright` image must not be saturated."""
    if dark_on_bright:  # The restorer expects peaks to rise, more than dips to fall.
        negative = replace(observed, values=1 - observed.values)
        return 1 - restored(restorer, negative, blur, 1 - start, noise, kernel_error, check)
    kernel_errors = start.new_full((len(start),), kernel_error)
    latent = classical_start(observed, blur, start, noise, kernel_errors, check)
    with half_precision(start.device):
        for estimate in learned_stages(restorer, observed, blur, latent, noise, kernel_errors):
            check()
            latent = estimate
    return latent
