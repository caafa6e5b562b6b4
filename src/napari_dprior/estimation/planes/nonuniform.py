"""Estimate camera shake coarse to fine, from several starts."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior import parallel
from napari_dprior.estimation import description, verdict
from napari_dprior.estimation.estimate import Estimate
from napari_dprior.estimation.planes import findings, refinement
from napari_dprior.estimation.planes.candidate import Candidate, Source
from napari_dprior.estimation.planes.clues import Clues
from napari_dprior.estimation.planes.kernel import solve
from napari_dprior.estimation.planes.pyramid import (
    Level,
    alternate,
    coarsest_level,
    scale_of,
    size_at,
)
from napari_dprior.estimation.planes.score import Scorer
from napari_dprior.monitor import Monitor
from napari_dprior.operators import kernels
from napari_dprior.operators.camera import Camera
from napari_dprior.operators.fourier import transfer
from napari_dprior.operators.shake import ShakeModel

_FIRST_SIZE = 3.5
_LEAST_SIDE = 40
_MOST_PIXELS = 700_000
# Poses take longer to form than a kernel, and coarse levels are cheap. The iterations of each
# pass, from the finest level:
_PASSES = ((3,), (5,), (5, 5), (5, 5, 5))
_FIRST_REFINED = 3
_JUDGED_LEVEL = 2
# The score takes the blur for uniform, so its places must be small.
_LEAST_PLACE = 80


def if_better(uniform: Estimate, clues: Clues, focal_length: float, monitor: Monitor) -> Estimate:
    """Return local kernels if they score higher than the uniform one, over the whole image."""
    assert uniform.kernel is not None
    shake = _estimate_shake(clues, uniform.kernel, focal_length, monitor)
    grid, none = shake.grid(), kernels.identity(1, uniform.kernel.device)
    grids = [grid, uniform.kernel[None, None], none[None, None]]
    local, shared, sharp = _scores_by_place(clues, grids, monitor.check).T
    blur = description.of_grid(grid)
    # Such a blur is slight in some places, and others are empty, so two of them suffice.
    judgement = findings.of_margin(float(np.sort(local - sharp)[-2]), blur, clues.constants)
    accepted = [found.label == verdict.DEBLURRED for found in (judgement, uniform.verdict)]
    if (accepted[0], local.mean()) > (accepted[1], shared.mean()):
        return Estimate(
            judgement if accepted[0] else uniform.verdict, grid, blur, *shake.weighted_poses()
        )
    poses, weights = translations(uniform.kernel)
    return replace(uniform, poses=poses, pose_weights=weights)


def _estimate_shake(
    clues: Clues, kernel: Tensor, focal_length: float, monitor: Monitor
) -> ShakeModel:
    """Return the poses' weights at full scale.

    They grow from the uniform `kernel`, and from a dot. The kernel may have
    caught only the calmest part of the image, or a blend of several.
    """
    finest, max_size = clues.level, clues.max_size
    expected = min(max_size, max(2 * kernels.reach(kernel) + 1, max_size // 5))
    last = max(0, math.ceil(math.log2(math.prod(finest.observed.shape) / _MOST_PIXELS)))
    top = min(
        coarsest_level(expected, _FIRST_SIZE),
        coarsest_level(min(finest.observed.shape), _LEAST_SIDE),
    )
    top = max(top, last + 1)
    judged = min(top - 1, last + _JUDGED_LEVEL)
    dot = kernels.identity(3, kernel.device)
    starts = {top: dot, top - 1: kernel}
    models: list[ShakeModel] = []
    for number in range(top, -1, -1):
        level, bound = finest.coarser(number), size_at(max_size, number)
        camera = Camera(level.observed.shape, focal_length * scale_of(number))
        models = [model.finer(camera, bound) for model in models]
        if (start := starts.get(number)) is not None:
            size = min(bound, max(7, size_at(2 * kernels.reach(start) + 1, number) + 4))
            start = kernels.magnified(start, scale_of(number), size)
            models.append(ShakeModel.from_kernel(start, camera, size))
        if number < last:
            continue
        advanced = partial(_advanced, replace(clues, level=level), number - last)
        outcomes = parallel.each(advanced, models, level.observed.values, monitor.check)
        models = [model for model, _ in outcomes]
        if number == judged:
            grids = [model.grid() for model in models]
            scores = _scores_by_place(replace(clues, level=level), grids, monitor.check)
            models = [models[int(scores.mean(0).argmax())]]
        monitor.report(0.7 ** (number - last), models[-1].grid(), outcomes[-1][1])
    return models[0].thinned()


def _advanced(
    clues: Clues, levels_left: int, model: ShakeModel, check: Callable[[], None]
) -> tuple[ShakeModel, Tensor]:
    for iterations in _PASSES[min(levels_left, len(_PASSES) - 1)]:
        *_, (model, latent) = alternate(clues.level, model, check, iterations)
    if levels_left <= _FIRST_REFINED:
        model = _refined(clues, model, check)
    return model, latent


def _refined(clues: Clues, model: ShakeModel, check: Callable[[], None]) -> ShakeModel:
    """Refine each local kernel, and return the poses that come nearest to them all."""
    refiner, shape = clues.networks.refiner, (2 * model.size, 2 * model.size)
    better = refinement.local_equations(clues.level, model, refiner, check).solved(refiner)
    target = transfer(better.view_as(model.spread(model.weights)), shape)
    return model.updated(solve(model, torch.ones_like(target).real, target, shape))


def _scores_by_place(
    clues: Clues, grids: Sequence[Tensor], check: Callable[[], None]
) -> np.ndarray:
    """Return ``(places, grids)``: the score of each grid's kernel in several parts of the image."""
    size = max(grid.shape[-1] for grid in grids)
    # The first grid sets the side. A uniform kernel that has gathered clutter is too large.
    side = max(_LEAST_PLACE, 3 * grids[0].shape[-1], 3 * size // 2)

    def scored(middle: tuple[float, float], check: Callable[[], None]) -> np.ndarray:
        there = [grid[int(middle[0] * len(grid)), int(middle[1] * grid.shape[1])] for grid in grids]
        # The kernels were not fitted to this place, so they have no more freedom than a drift.
        sources = [Source.DRIFT if len(kernel) > 1 else Source.NONE for kernel in there]
        scorer = Scorer(replace(clues, level=_around(clues.level, middle, side)), size, check)
        return scorer.scores(scorer.tried(list(map(Candidate, sources, there))))

    rims = [min(0.5, max(0.125, side / 2 / length)) for length in clues.level.observed.shape]
    down, across = ((rim, 0.5, 1 - rim) for rim in rims)
    middles = list(itertools.product(down, across))
    return np.array(parallel.each(scored, middles, grids[0], check))


def _around(level: Level, middle: tuple[float, float], side: int) -> Level:
    """Return a square about a place, which is given as shares of the height and the width."""
    pairs = zip(middle, level.observed.shape, strict=True)
    top, left = (max(0, min(int(at * length - side / 2), length - side)) for at, length in pairs)
    cut = level.observed.cropped(lambda planes: planes[..., top : top + side, left : left + side])
    return replace(level, observed=cut)


def translations(kernel: Tensor) -> tuple[Tensor, Tensor]:
    """Return a uniform kernel as poses with no roll, and their weights."""
    shifts = kernel.nonzero() - len(kernel) // 2
    return functional.pad(shifts.float(), (1, 0)), kernel[kernel > 0]
