"""One step towards a better kernel of any shape: restore, sharpen, and fit the kernel again.

It is the paper's alternation, with a network in each half. The step is the same at every level of
the pyramid, and for a kernel from any proposer. The refiner was trained with every constant here.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from napari_dprior.estimation.planes.kernel import normal_equations, solve
from napari_dprior.estimation.planes.latent import latent_step
from napari_dprior.estimation.planes.pyramid import Level, trusted_pixels
from napari_dprior.estimation.planes.trial import SPREAD, filled_in
from napari_dprior.networks.execution import half_precision
from napari_dprior.networks.refiner import Refiner
from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import (
    Shape,
    around_origin,
    fast_size,
    frequencies,
    gradient,
    irfft,
    laplacian,
    power,
    rfft,
    transfer,
    tukey,
)
from napari_dprior.operators.protocol import BlurModel, PlaneOperator
from napari_dprior.operators.uniform import UniformBlur, UniformModel
from napari_dprior.restoration.stages import first_guess
from napari_dprior.sensor.noise import colour_spectrum
from napari_dprior.sensor.observation import Observation

_DAMPINGS = (8.0, 1.0, 1 / 6)
_RIDGES = (0.02, 0.3)
_RINGS = 9
_LEAST_ROOM, _ROOM = 4, 0.25


@dataclass(frozen=True)
class KernelEquations:
    """What the latent images say about a batch of kernels. The kernel step needs nothing else."""

    kernel: Tensor
    """``(batch, 1, n, n)``."""
    hints: Tensor
    """``(batch, 2, n, n)``: the changes that the power spectrum and the paper's step ask for."""
    energy: Tensor
    pull: Tensor
    """For each latent image, the spectra ``A`` and ``b`` of ``A change = b``."""
    settings: Tensor

    def solved(self, refiner: Refiner, turns: int = 0, mirrored: bool = False) -> Tensor:
        """Return the better kernels, as the refiner finds them in one of eight orientations."""
        grid, flips = (self.energy.shape[-2],) * 2, [-1] if mirrored else []
        ridges = self.energy.new_tensor(_RIDGES)[:, None, None, None, None]
        stiffness = self.energy + ridges * self.energy.mean((-2, -1), keepdim=True) + 1e-6

        def turned(images: Tensor) -> Tensor:
            return images.rot90(turns, (2, 3)).flip(flips)

        def upright(images: Tensor) -> Tensor:
            return images.flip(flips).rot90(-turns, (2, 3))

        def changes(guess: Tensor) -> Tensor:
            left = self.pull - self.energy * transfer(upright(guess) - self.kernel, grid)
            steps = around_origin(irfft(left / stiffness, grid), self.kernel.shape[-1] // 2)
            return turned(torch.cat(steps.unbind(), 1))

        step = refiner.kernel_step
        return upright(step(turned(self.kernel), turned(self.hints), changes, self.settings))


def stepped(
    level: Level,
    kernel: Tensor,
    turn: int,
    max_size: int,
    refiner: Refiner,
    check: Callable[[], None],
) -> Tensor:
    """Return a better kernel. Steps that count up their `turn` cancel any bias for a direction."""
    kernel = with_room(kernel, max_size)
    equations, _ = kernel_equations(level.cropped(len(kernel)), kernel, refiner, check)
    answers = [equations.solved(refiner, turn + half, turn % 4 > 1) for half in (0, 2)]
    return torch.cat(answers).mean(0)[0]


def with_room(kernel: Tensor, max_size: int) -> Tensor:
    """Centre a kernel, without its haze, in a frame that lets its ends grow."""
    kernel = kernels.normalised(kernel * (kernel > 1e-3 * kernel.max()))
    kernel = kernels.balanced(kernels.framed(kernel, 2 * len(kernel) + 1))
    reach = kernels.reach(kernel, 0.003)
    half = reach + max(_LEAST_ROOM, round(_ROOM * reach))
    # Few different sizes let torch reuse the plans of its convolutions.
    return kernels.normalised(kernels.framed(kernel, min(max_size, 2 * (half + half % 2) + 1)))


def kernel_equations(
    level: Level, kernel: Tensor, refiner: Refiner, check: Callable[[], None]
) -> tuple[KernelEquations, Tensor]:
    """Take the latent step with a kernel; return the equations, and the first latent image."""
    size, (height, width) = len(kernel), level.observed.shape
    observed = level.observed.periodic(size)
    blur, trusted = UniformModel(kernel).operator(observed.shape), trusted_pixels(observed, size)
    gain = _gain(level)
    smoothness = laplacian(observed.shape, kernel.device)
    noise = colour_spectrum(kernel.new_tensor(level.colour), observed.shape) * level.noise**2
    damping = _damping(gain, noise) * smoothness
    dampings = damping * damping.new_tensor(_DAMPINGS)[:, None, None] + 1e-9
    wiener = blur.correction(filled_in(observed, blur, damping), dampings)
    cartoon = latent_step(observed, blur, wiener[:, :1], level.sparsity, check)
    cartoon = cartoon.clamp(*level.limits)
    energy, target = normal_equations(observed, blur, cartoon, trusted)
    fitted = solve(UniformModel(kernel), energy + level.ridge, target, observed.shape)
    spectral = _spectral_change(level.observed.values, blur, noise * smoothness, size)
    hints = torch.stack([spectral, kernels.normalised(fitted) - kernel])
    settings = _settings(level, blur, gain, trusted)
    latents, weights = _latents(refiner, gain * torch.cat([wiener, cartoon], 1), trusted, settings)
    energy, pull = _correlations(observed.scaled(gain), blur, latents, weights, size)
    parts = kernel[None], hints, energy, pull, settings
    return KernelEquations(*(part[None] for part in parts)), latents[:, :1, :height, :width] / gain


def local_equations(
    level: Level, model: BlurModel, refiner: Refiner, check: Callable[[], None]
) -> KernelEquations:
    """Return the same for each local kernel of a blur that varies. The spectrum gives no hint."""
    size, observed = model.size, level.observed.periodic(model.size)
    blur, trusted = model.operator(observed.shape), trusted_pixels(observed, size)
    local, gain, shape = model.spread(model.weights), _gain(level), blur.tile_shape
    damping = _damping(gain, level.noise**2) * laplacian(shape, trusted.device) + 1e-9
    filled = blur.forward(first_guess(observed, blur))
    filled += observed.residual(filled)
    wiener = [blur.correction(filled, factor * damping) for factor in _DAMPINGS]
    cartoon = latent_step(observed, blur, wiener[0], level.sparsity, check).clamp(*level.limits)
    tiles = local.shape[:-2].numel()
    energy, target = normal_equations(observed, blur, cartoon, trusted)
    fitted = solve(model, energy + level.ridge / tiles, target, shape)
    change = (model.spread(fitted / fitted.sum().clamp(min=1e-9)) - local).view(tiles, size, size)
    settings = _settings(level, blur, gain, trusted * (4 / tiles))
    latents, weights = _latents(refiner, gain * torch.cat([*wiener, cartoon], 1), trusted, settings)
    scaled, products = observed.scaled(gain), []
    for latent, weight in zip(latents.split(1, 1), weights.split(1, 1), strict=True):
        check()
        misfit = gradient(scaled.residual(blur.forward(latent))).flatten(0, 1)
        both = blur.correlations(gradient(latent).mul_(weight).flatten(0, 1), misfit)
        products.append(torch.stack([(part + 0j).reshape(tiles, shape[0], -1) for part in both]))
    energy, pull = _within_reach(torch.stack(products, 2), shape, size)
    hints = torch.stack([torch.zeros_like(change), change], 1)
    kernel = local.view(tiles, 1, size, size)
    return KernelEquations(kernel, hints, energy, pull, settings.expand(tiles, -1))


def _latents(
    refiner: Refiner, restorations: Tensor, trusted: Tensor, settings: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the network's sharp images and then the L0 one, and the weights of their edges."""
    with half_precision(trusted.device):
        latents, weights = refiner.latent_step(restorations, settings)
    return torch.cat([latents, restorations[:, -1:]], 1), torch.cat([weights * trusted, trusted], 1)


def _damping(gain: float, variance: Tensor | float) -> Tensor | float:
    """Return the weight of smoothness in the middle one of the Wiener filters."""
    return 1e-3 + 60 * gain**2 * variance


def _gain(level: Level) -> float:
    variance = level.observed.values.var((2, 3)).mean().item()
    return SPREAD / math.sqrt(max(variance - level.noise**2, 0.1 * level.noise**2, 1e-8))


def _settings(level: Level, blur: PlaneOperator, gain: float, trusted: Tensor) -> Tensor:
    """Describe the noise, the pixel count, the level and the kernel, each from about -2 to 2."""
    noise = math.log(gain * level.noise + 2e-3) / 1.5 + 2.2
    pixels = trusted.sum().clamp(min=100, max=1.5e5).log() / 1.5 - 6.5
    breadth = blur.power.mean().log() / 1.5 + 2, blur.power.sqrt().mean().log() + 2
    known = trusted.new_tensor([noise, min(level.number, 2) - 0.5])
    return torch.cat([known, torch.stack([pixels, *breadth])])


def _correlations(
    observed: Observation, blur: UniformBlur, latents: Tensor, weights: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """Correlate each latent image's weighted edges with themselves, and with what they leave."""
    residual = observed.residual(irfft(rfft(latents) * blur.otf, observed.shape))
    edges, slopes = (
        torch.stack([image.roll(-1, axis) - image for axis in (2, 3)])
        for image in (latents, residual)
    )
    edges = rfft(edges * weights)
    products = torch.stack([(edges.conj() * other).sum((0, 1)) for other in (edges, rfft(slopes))])
    return _within_reach(products, observed.shape, size)


def _within_reach(products: Tensor, shape: Shape, size: int) -> tuple[Tensor, Tensor]:
    """Keep only the lags that a kernel spans, which averages out the noise of the spectra."""
    energy, pull = around_origin(irfft(products, shape), size - 1)
    grid, taper = (fast_size(2 * size),) * 2, 1 - kernels.offsets(energy).abs() / size
    flat = (2 * taper).clamp(max=1)
    return transfer(energy * taper.outer(taper), grid).real, transfer(pull * flat.outer(flat), grid)


def _spectral_change(planes: Tensor, blur: UniformBlur, noise: Tensor, size: int) -> Tensor:
    """Return the change that would fit the kernel to the power spectrum of the edges alone.

    The scene's own spectrum is taken to be smooth, and the same in every direction.
    """
    shape, device = blur.tile_shape, planes.device
    window = tukey(planes.shape[2] - 1, device).outer(tukey(planes.shape[3] - 1, device))
    edges = torch.stack([planes.diff(dim=2)[..., 1:], planes.diff(dim=3)[..., 1:, :]])
    seen = power(torch.fft.rfft2(edges * window, shape)).mean((1, 2)).sum(0).flatten()
    seen = seen / (window.square().sum() + 1e-9)
    radius = torch.hypot(*frequencies(shape, device)).flatten() / (2 * torch.pi)
    ring = (radius.sqrt() * (_RINGS / 0.7) - 1).clamp(0, _RINGS - 1)
    rings = (1 - (ring - torch.arange(_RINGS, device=device)[:, None]).abs()).clamp(min=0)
    gains, noise = blur.power.flatten() + 1e-3, noise.flatten() + 1e-12
    scene = (rings @ seen) / (rings @ gains + 1e-9) + 1e-12
    for _ in range(3):
        signal = gains * (scene.log() @ rings).exp()
        share, ratio = signal / (signal + noise), (seen / (signal + noise)).clamp(max=4)
        scene = scene * (rings @ (share * ratio) + 1e-3) / (rings @ share + 1e-3)
    change = blur.otf * (share * (ratio - 1)).view_as(blur.power)
    return around_origin(irfft(change, shape), size // 2)
