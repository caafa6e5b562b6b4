"""Non-blind deconvolution of planes: total variation first, then the learned stages."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from napari_dprior.networks.execution import half_precision
from napari_dprior.networks.restorer import STAGES, Restorer
from napari_dprior.operators.fourier import gradient, gradient_adjoint, laplacian, squared_length
from napari_dprior.operators.planes import PlaneOperator
from napari_dprior.restoration.richardson_lucy import RichardsonLucy, estimate_after
from napari_dprior.sensor import filters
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


def restore_plane(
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
        return 1 - restore_plane(restorer, negative, blur, 1 - start, noise, kernel_error, check)
    kernel_errors = start.new_full((len(start),), kernel_error)
    latent = classical_start(observed, blur, start, noise, kernel_errors, check)
    with half_precision(start.device):
        for estimate in learned_stages(restorer, observed, blur, latent, noise, kernel_errors):
            check()
            latent = estimate
    return latent


# The square of the length, in pixels, beyond which the data alone decides.
_DAMPING = 300
_SHARING_RADII = (1, 2, 2, 4, 4, 8)
_PROPORTIONAL_RADII = (8, 16, 32)


def refit_flux(latent: Tensor, observed: Observation, blur: PlaneOperator) -> Tensor:
    """Fit the broadest scales to the data again."""
    damping = _DAMPING * laplacian(blur.tile_shape, latent.device)
    # One step falls short by the share of the periodic frame that was not measured.
    for _ in range(3):
        latent = latent + blur.correction(observed.residual(blur.forward(latent)), damping)
    return latent


def raise_to_floor(latent: Tensor, floor: Tensor) -> Tensor:
    """Raise values to the floor with light from their neighbours, which keeps the sum."""
    if not (latent < floor).any():
        return latent
    for radius in _SHARING_RADII:
        deficit = (floor - latent).clamp_(min=0)
        latent = latent + deficit - _shared(deficit, radius)
    # An empty background has no light to give, so the rest is taken in proportion to the light.
    for radius in _PROPORTIONAL_RADII:
        deficit, light = (floor - latent).clamp_(min=0), (latent - floor).clamp_(min=0)
        nearby = _shared(light, radius)
        rate = deficit / nearby.maximum(_shared(deficit, radius)).clamp_(min=1e-12)
        latent = latent + rate * nearby - light * _shared(rate, radius)
    deficit, light = (floor - latent).clamp_(min=0), (latent - floor).clamp_(min=0)
    rest = (deficit.sum() / light.nan_to_num(posinf=0).sum().clamp(min=1e-12)).clamp(max=1)
    return latent.maximum(floor) - rest * light.nan_to_num(posinf=0)


def _shared(image: Tensor, radius: int) -> Tensor:
    """Return the mean over a square. A mirrored border keeps the sum; a repeated one does not."""
    for axis in (-2, -1):
        length = image.shape[axis]
        places = torch.arange(-radius, length + radius, device=image.device) % (2 * length)
        mirrored = image.index_select(axis, places.minimum(2 * length - 1 - places))
        image = mirrored.unfold(axis, 2 * radius + 1, 1).mean(-1)
    return image


_HIGHLIGHT_ITERATIONS = 30
_PEDESTAL = 0.03
# In multiples of white: the least brightness of a lamp, and the most.
_LAMP, _BRIGHTEST = 5.0, 150.0
# What has less than this share of a nearby lamp's brightness is its ghost, from a wrong kernel.
_GHOST = 0.1
# The share of a lamp's glare that may be wrong, for each unit of kernel error.
_GLARE_ERROR = 0.5


def unclip_highlights(
    observed: Observation, blur: PlaneOperator, check: Callable[[], None], white: float = 1.0
) -> Tensor:
    """Return Richardson-Lucy's estimate, in which a clipped pixel is only a lower bound.

    Its steps multiply, so a lamp soon rises far above white. Additive steps get there slowly,
    and meanwhile explain the lamp's rim by rings.
    """
    observed = observed if white == 1 else observed.scaled(1 / white)
    black = observed.values.amin((-2, -1), True).clamp(min=-0.2) - _PEDESTAL
    light = replace(observed, values=observed.values - black, background=0, floor=-math.inf)
    solver = RichardsonLucy(light, blur, pedestal=_PEDESTAL / 100)
    estimate = estimate_after(
        solver.iterates(light.values.clamp(min=_PEDESTAL)), _HIGHLIGHT_ITERATIONS, check
    )
    return estimate.clamp_(max=_BRIGHTEST).add_(black).mul_(white)


def lamps_in(estimate: Tensor, white: float, kernel_size: int) -> Tensor:
    """Return the light that lamps add to their background, in a result of `unclip_highlights`."""
    brightest = filters.box_maximum(estimate, kernel_size // 2)
    cores = (estimate > white) & (estimate > _GHOST * brightest) & (brightest > _LAMP * white)
    cores = filters.maximum(cores.float())
    if not cores.any():
        return cores
    # Richardson-Lucy digs a dark ring around a lamp.
    background = filters.filled(estimate, filters.box_mean(cores, 3) == 0)
    return (estimate - background).clamp(min=0) * cores


def without_glare(observed: Observation, glare: Tensor, kernel_error: float) -> Observation:
    """Subtract the lamps' blur, and trust what is left only as far as their blur is known.

    A lamp is so bright that the least error in the kernel would ring through the scene.
    """
    error, deviation = filters.maximum(glare.clamp(min=0)), observed.noise.typical
    trust = 1 / (1 + (_GLARE_ERROR * kernel_error * error / deviation).square())
    scene = observed.values - glare
    scene = filters.filled(scene, trust > 0.5).lerp(scene, trust)
    return replace(observed, values=scene).weighted(trust)
