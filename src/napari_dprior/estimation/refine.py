"""Refine a kernel at the finest level that the search reached.

The L0 term books a scene's own softness as blur, and noise breaks a trail into specks. Each
round here gathers the opinions of three image models, and lets the refiner weigh them.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from napari_dprior.blur import kernels
from napari_dprior.blur.fourier import around_origin, gradient, irfft, laplacian, squared_length
from napari_dprior.blur.protocol import Blur
from napari_dprior.blur.uniform import UniformModel
from napari_dprior.estimation.evidence import Evidence
from napari_dprior.estimation.kernel import normal_equations, solve
from napari_dprior.estimation.latent import Prior, latent_step
from napari_dprior.estimation.pyramid import Level, alternate, trusted_pixels
from napari_dprior.networks import weight_files
from napari_dprior.networks.refiner import Refiner
from napari_dprior.restoration.stages import first_guess, restored
from napari_dprior.sensor.canvas import Canvas
from napari_dprior.sensor.model import is_dark_on_bright
from napari_dprior.sensor.noise import NoiseField

ROUNDS = 2
_DOUBT = 0.6
_MARGIN = 3
# A return must win this many nats a pixel; a kernel that still moves gets a few more tries.
_MOST_RETURNS, _PROGRESS, _PATIENCE, _STILL = 10, 0.002, 2, 0.975


def refine(
    level: Level, kernel: Tensor, prior: Prior, check: Callable[[], None], rounds: int = ROUNDS
) -> Tensor:
    """Return a better kernel, in a frame that fits it."""
    refiner = weight_files.load_refiner(kernel.device)
    for _ in range(rounds):
        kernel = decided(refiner, clues(level, kernel, prior, check))
    return kernel


def settled(level: Level, kernel: Tensor, prior: Prior, check: Callable[[], None]) -> Tensor:
    """Refine the pyramid's kernel, and hand it back for as long as the spectrum approves.

    On thin strokes, as of text, either alone sticks far from the truth.
    """
    evidence = Evidence(level.canvas.values, level.colour)
    least, stalled = evidence.misfits([kernel]).item(), 0
    best = refined = refine(level, kernel, prior, check)
    for _ in range(_MOST_RETURNS):
        start = kernels.trimmed(refined)
        *_, (model, _) = alternate(level, UniformModel(kernels.framed(start, len(start) + 2)), prior, check)
        misfit = evidence.misfits([model.weights]).item()
        moved, kernel = kernels.likeness(kernel, model.weights) < _STILL, model.weights
        stalled = 0 if misfit < least - _PROGRESS else stalled + 1
        if stalled > _PATIENCE * moved:
            break
        refined = refine(level, kernel, prior, check, 1)
        if not stalled:
            best, least = refined, misfit
    return best


def decided(refiner: Refiner, found: Tensor) -> Tensor:
    """Return the refiner's kernel for one set of clues, without its specks."""
    return kernels.pruned(refiner(found[None])[0, 0], 0.005, 0.002)


def clues(level: Level, kernel: Tensor, prior: Prior, check: Callable[[], None]) -> Tensor:
    """Return the refiner's input for a kernel."""
    kernel = kernels.balanced(kernels.framed(kernel, 2 * len(kernel) + 1))
    half = kernels.reach(kernel, 0.001) + _MARGIN
    half = min(half, (min(level.canvas.shape) - 1) // 2)
    model = UniformModel(kernels.normalised(kernels.framed(kernel, 2 * half + 1)))
    canvas = level.canvas.periodic(model.size)
    blur, trusted = model.operator(canvas.shape), trusted_pixels(canvas, model.size)
    smoothness = laplacian(canvas.shape, kernel.device)
    start = first_guess(canvas, blur)

    def change(energy: Tensor, target: Tensor) -> Tensor:
        return around_origin(irfft(target / energy - blur.otf, canvas.shape), half)

    def best_kernel(energy: Tensor, target: Tensor) -> Tensor:
        return kernels.normalised(solve(model, energy, target, canvas.shape))

    cartoon = latent_step(canvas, blur, start, level.noise, level.sparsity, prior, check)
    edges, edge_target = normal_equations(canvas, blur, cartoon.clamp(*level.limits), trusted)
    edges = edges + level.ridge

    scene = _restored(level, canvas, blur, start, check)
    energy, target = normal_equations(canvas, blur, scene.clamp(*level.limits), trusted)
    # Expectation-maximisation also counts the variance that the restoration left out.
    detail = squared_length(gradient(scene)).mean() + 1e-6
    unseen = level.noise**2 * smoothness / (blur.power + 2 * level.noise**2 * smoothness / detail)
    unseen = unseen * canvas.above.sum() + 0.02
    lift = (smoothness + 0.01).sqrt()

    noisiness = (level.ridge / edges.mean()).log() / 2 + 1
    return torch.stack(
        [
            model.weights,
            best_kernel(edges, edge_target),
            best_kernel((energy + unseen) * lift, target * lift),
            change(edges, edge_target),
            change(energy + unseen, target),
            change(energy + unseen, target + unseen * blur.otf),
            3 * change(energy + 8 * unseen, target + 8 * unseen * blur.otf),
            around_origin(
                Evidence(level.canvas.values, level.colour).suggestion(model.weights), half
            ),
            noisiness.expand_as(model.weights),
        ]
    ).nan_to_num(0, 0, 0)


def _restored(
    level: Level, canvas: Canvas, blur: Blur, start: Tensor, check: Callable[[], None]
) -> Tensor:
    """Restore at unit contrast, which the restorer expects."""
    gain = 1 / level.contrast
    deviation = torch.full_like(start, gain * level.noise)
    colour = start.new_tensor(level.colour).expand(len(start), -1)
    noise = NoiseField(deviation, deviation[:, 0, 0, 0], colour)
    canvas = replace(canvas, values=gain * canvas.values)
    negative = is_dark_on_bright(gain * level.canvas.values) and canvas.above.equal(canvas.below)
    return restored(canvas, blur, gain * start, noise, _DOUBT, check, negative) / gain
