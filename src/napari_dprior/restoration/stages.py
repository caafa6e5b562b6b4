"""Non-blind deconvolution on a canvas: total variation first, then the learned stages."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from napari_dprior.blur.fourier import (
    gradient,
    gradient_adjoint,
    laplacian,
    squared_length,
)
from napari_dprior.blur.protocol import Blur
from napari_dprior.networks import weight_files
from napari_dprior.networks.execution import half_precision
from napari_dprior.networks.restorer import STAGES, Restorer
from napari_dprior.sensor.canvas import Canvas

_SHRINK = 0.04
_DATA_PENALTY = 0.3


def first_guess(canvas: Canvas, blur: Blur) -> Tensor:
    """Return a mild deconvolution, whose blur fills in the unknown pixels."""
    damping = 0.02 * laplacian(blur.tile_shape, canvas.values.device) + 1e-3
    latent = canvas.values
    for _ in range(2):
        latent = latent + blur.correction(canvas.residual(blur.forward(latent)), damping)
    return latent


def variation_weight(noise: Tensor, doubt: Tensor) -> Tensor:
    """Return the weight of total variation that the learned stages expect to follow."""
    return 8 * noise.square() + 1e-3 * doubt.square() + 1e-4


def total_variation(
    canvas: Canvas,
    blur: Blur,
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
        step = canvas.residual(blur.forward(latent).add_(data_dual)).div_(1 + _DATA_PENALTY)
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
    canvas: Canvas,
    blur: Blur,
    start: Tensor,
    noise_map: Tensor,
    noise: Tensor,
    doubt: Tensor,
) -> Iterator[Tensor]:
    """Yield ever better ``(batch, 1, h, w)`` estimates: a step to the data, then the network."""
    weights = restorer.damping(noise, doubt)[..., None, None, None]
    smoothness = laplacian(blur.tile_shape, start.device)
    latent, memory = start, None
    for stage in range(STAGES):
        damping = weights[:, stage, 0] + weights[:, stage, 1] * smoothness
        residual = canvas.residual(blur.forward(latent))
        steps = blur.correction(residual, torch.cat([damping, damping / 8], 1))
        latent, memory = restorer(
            stage, torch.cat([latent + steps, latent], 1), noise_map, doubt, memory
        )
        yield latent


def restored(
    canvas: Canvas,
    blur: Blur,
    start: Tensor,
    noise_map: Tensor,
    noise: float,
    doubt: float,
    iterations: int,
    check: Callable[[], None],
) -> Tensor:
    """Run `iterations` of total variation, then the bundled restorer."""
    levels, doubts = (start.new_full((len(start),), value) for value in (noise, doubt))
    weight = variation_weight(levels[0], doubts[0])
    latent = total_variation(canvas, blur, start, weight, iterations, check)
    restorer = weight_files.load_restorer(start.device)
    with half_precision(start.device):
        for estimate in learned_stages(restorer, canvas, blur, latent, noise_map, levels, doubts):
            check()
            latent = estimate
    return latent
