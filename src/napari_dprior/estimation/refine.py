"""Refine a kernel at the finest level that the search reached.

The L0 term books a scene's own softness as blur, and noise breaks a trail into specks. Each
round here gathers the opinions of three image models, and lets the refiner weigh them.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from napari_dprior.estimation.evidence import Evidence
from napari_dprior.estimation.kernel import normal_equations, solve
from napari_dprior.estimation.latent import Prior, latent_step
from napari_dprior.estimation.pyramid import Level, alternate, trusted_pixels
from napari_dprior.estimation.trial import EVIDENCE_WEIGHT, flaws, flaws_of_each, restoration
from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import (
    around_origin,
    gradient,
    irfft,
    laplacian,
    squared_length,
    transfer,
)
from napari_dprior.operators.protocol import BlurModel
from napari_dprior.operators.shake import ShakeModel
from napari_dprior.operators.uniform import UniformModel
from napari_dprior.restoration.stages import first_guess

ROUNDS = 2
WIDE_SIDE = 800
"""Real blur varies a little, so a second opinion comes from this much of the image."""
MOST_NOISE = 0.02
"""In more noise, a refined kernel is not worked on further."""
_MARGIN = 3
# The refiner overshoots as its rounds add up: it thins trails and widens patches.
_HELD = 0.2
# A return must lessen the flaws by this much; a kernel that still moves gets more tries.
_MOST_RETURNS, _PROGRESS, _STILL, _PATIENCE = 8, 0.04, 0.975, 2
# A kernel at rest is tried only if it wins these nats a pixel.
_LEAST_EVIDENCE = 0.002
# Haze about a kernel raises the result's contrast, which passes for sharpness.
_HAZE_WEIGHT = 4.0
# A ghost is erased if so few pixels are left, and under this share of the mass in islands.
_DOT_AREA, _ERASED = 3.0, 0.75


def refine(
    level: Level,
    kernel: Tensor,
    prior: Prior,
    check: Callable[[], None],
    rounds: int = ROUNDS,
    held: float = _HELD,
) -> Tensor:
    """Return a better kernel, in a frame that fits it. A share of the first one is `held`."""
    refiner = prior.networks.refiner
    refined = kernel
    for _ in range(rounds):
        refined = decided(refiner.consensus, clues(level, refined, prior, check))
    return kernels.mixed(refined, kernel, held)


def settled(level: Level, kernel: Tensor, prior: Prior, check: Callable[[], None]) -> Tensor:
    """Refine the pyramid's kernel, and hand it back for as long as the image comes out better.

    On thin strokes, as of text, either alone sticks far from the truth.
    """
    best = refined = _sparing_ghosts(level, kernel, prior, check)
    if level.noise > MOST_NOISE:
        return best
    evidence = Evidence(level.observed.values, level.colour)
    misfit, least, stalled = evidence.misfits([kernel]).item(), None, 0

    def cost(kernel: Tensor, misfit: float) -> float:
        haze = _HAZE_WEIGHT * math.log(kernels.area(kernel))
        return flaws(level, UniformModel(kernel), prior, check) + EVIDENCE_WEIGHT * misfit + haze

    for _ in range(_MOST_RETURNS):
        returned = alternated(level, refined, prior, check)
        moved, kernel = kernels.likeness(kernel, returned) < _STILL, returned
        earlier, misfit = misfit, evidence.misfits([kernel]).item()
        if not moved and misfit > earlier - _LEAST_EVIDENCE:
            break
        least = cost(best, earlier) if least is None else least
        refined = _sparing_ghosts(level, kernel, prior, check)
        found = cost(refined, misfit)
        stalled = 0 if found < least - _PROGRESS else stalled + 1
        if not stalled:
            best, least = refined, found
        elif stalled > _PATIENCE * moved:
            break
    return best


def _sparing_ghosts(
    level: Level, kernel: Tensor, prior: Prior, check: Callable[[], None]
) -> Tensor:
    """Refine a kernel, unless that erases a second image which the spectrum and a trial both see.

    The refiner knows only blurs in one piece, and takes a faint second dot for clutter.
    """
    refined = refine(level, kernel, prior, check)
    erased = kernels.stray_share(refined) < _ERASED * kernels.stray_share(kernel)
    if not erased or kernels.area(refined) > _DOT_AREA:
        return refined
    before, after = Evidence(level.observed.values, level.colour).misfits([kernel, refined])
    if after <= before:
        return refined
    kept, lost = flaws_of_each(level, [UniformModel(kernel), UniformModel(refined)], prior, check)
    return kernels.trimmed(kernel) if kept < lost else refined


def alternated(level: Level, kernel: Tensor, prior: Prior, check: Callable[[], None]) -> Tensor:
    """Return what the pyramid's own iterations make of a kernel."""
    start = UniformModel(kernels.framed(kernel, len(kernel) + 2))
    *_, (model, _) = alternate(level, start, prior, check)
    return model.weights


def refine_shake(
    level: Level, model: ShakeModel, prior: Prior, check: Callable[[], None]
) -> ShakeModel:
    """Refine each local kernel, and return the poses that come nearest to them all."""
    found = _opinions(level, model, prior, check, None)
    local = prior.networks.refiner(found)[:, 0]
    shape = (2 * model.size, 2 * model.size)
    flat = torch.ones_like(target := transfer(local, shape)).real
    return model.updated(solve(model, flat, target, shape))


def decided(refiner: Callable[[Tensor], Tensor], found: Tensor) -> Tensor:
    """Return the refiner's kernel for one set of clues, without its specks."""
    return kernels.pruned(refiner(found[None])[0, 0], 0.005, 0.002)


def clues(level: Level, kernel: Tensor, prior: Prior, check: Callable[[], None]) -> Tensor:
    """Return the refiner's input for a kernel."""
    kernel = kernels.balanced(kernels.framed(kernel, 2 * len(kernel) + 1))
    half = kernels.reach(kernel, 0.001) + _MARGIN
    half = min(half, (min(level.observed.shape) - 1) // 2)
    model = UniformModel(kernels.normalised(kernels.framed(kernel, 2 * half + 1)))
    evidence = Evidence(level.observed.values, level.colour)
    suggestion = around_origin(evidence.suggestion(model.weights), half)
    return _opinions(level, model, prior, check, suggestion)


def _opinions(
    level: Level,
    model: BlurModel,
    prior: Prior,
    check: Callable[[], None],
    suggestion: Tensor | None,
) -> Tensor:
    """Return the clues to each local kernel; the spectrum may have a `suggestion` to add."""
    kernel, half = model.spread(model.weights), model.size // 2
    observed = level.observed.periodic(model.size)
    blur, trusted = model.operator(observed.shape), trusted_pixels(observed, model.size)
    shape = blur.tile_shape
    smoothness = laplacian(shape, kernel.device)
    start = first_guess(observed, blur)

    tiles = kernel.shape[:-2].numel()
    otf, power = (part.view(*kernel.shape[:-2], shape[0], -1) for part in (blur.otf, blur.power))

    def change(energy: Tensor, target: Tensor) -> Tensor:
        return around_origin(irfft(target / energy - otf, shape), half)

    def best_kernel(energy: Tensor, target: Tensor) -> Tensor:
        weights = solve(model, energy, target, shape)
        return torch.where(weights.any(), model.spread(weights / weights.sum()), kernel)

    cartoon = latent_step(observed, blur, start, level.noise, level.sparsity, prior, check)
    edges, edge_target = normal_equations(observed, blur, cartoon.clamp(*level.limits), trusted)
    edges = edges + level.ridge / tiles

    scene = restoration(level, observed, blur, start, prior, check)
    energy, target = normal_equations(observed, blur, scene.clamp(*level.limits), trusted)
    # Expectation-maximisation also counts the variance that the restoration left out.
    detail = squared_length(gradient(scene)).mean() + 1e-6
    unseen = level.noise**2 * smoothness / (power + 2 * level.noise**2 * smoothness / detail)
    unseen = unseen * observed.unsaturated.sum() / tiles + 0.02
    lift = (smoothness + 0.01).sqrt()

    noisiness = (level.ridge / edges.mean((-2, -1), keepdim=True)).log() / 2 + 1
    opinions = [
        kernel,
        best_kernel(edges, edge_target),
        best_kernel((energy + unseen) * lift, target * lift),
        change(edges, edge_target),
        change(energy + unseen, target),
        change(energy + unseen, target + unseen * otf),
        3 * change(energy + 8 * unseen, target + 8 * unseen * otf),
        torch.zeros_like(kernel) if suggestion is None else suggestion,
        noisiness.expand_as(kernel),
    ]
    return torch.stack(opinions, -3).nan_to_num(0, 0, 0)
