"""A blur that varies across a plane: the shake of a turning camera, or a lens's own."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior import parallel, wording
from napari_dprior.estimation import description
from napari_dprior.estimation.estimate import Estimate
from napari_dprior.estimation.planes import field, findings
from napari_dprior.estimation.planes.clues import Clues
from napari_dprior.estimation.planes.inference import Opinion, rescaled
from napari_dprior.estimation.planes.levels import Level, coarsest_level, scale_of, size_at
from napari_dprior.estimation.planes.li2018 import camera_at, coarse_to_fine, kernel_step
from napari_dprior.estimation.planes.looks import Finding
from napari_dprior.estimation.planes.pyramid import alternate
from napari_dprior.operators import kernels
from napari_dprior.operators.camera import Camera
from napari_dprior.operators.fourier import irfft, rfft, shifted_spectrum, transfer
from napari_dprior.operators.shake import ShakeModel
from napari_dprior.operators.tiled import TiledBlur, even_edges
from napari_dprior.progress import Monitor
from napari_dprior.restoration.stages import first_guess, total_variation

_FIRST_SIZE = 3.5
_LEAST_SIDE = 40
_MOST_PIXELS = 700_000
# Poses take longer to form than a kernel, and coarse levels are cheap. The iterations of each
# pass, from the finest level:
_PASSES = ((3,), (5,), (5, 5), (5, 5, 5))
# How often the network refines the local kernels, at the finest level and the next.
_REFINEMENTS = (3, 1)
_JUDGED_LEVEL = 2
# The network takes the blur for uniform, so its places must be small.
_LEAST_PLACE = 96
_PLACES = 4
_SMOOTHING = 1e-3
# A grid has more freedom to please the network, so its logarithm of error must be this much less.
_MARGIN = 0.2
_MAYBE_SHAKE, _SURELY_SHAKE = 0.3, 0.6


def if_better(uniform: Estimate, clues: Clues, focal_length: float, monitor: Monitor) -> Estimate:
    """Return local kernels if the network finds them nearer the truth than the uniform one."""
    kernel = uniform.kernel
    assert kernel is not None
    poses, weights = translations(kernel)
    uniform = replace(uniform, poses=poses, pose_weights=weights)
    local, middles = field.survey(clues, monitor.check)
    motion, rivals = findings.chance_of_motion(local.opinion), []
    if motion > _MAYBE_SHAKE:
        shake = _estimate_shake(clues, kernel, focal_length, monitor.span(0.1, 0.95))
        rivals.append((shake.grid(), shake.grid(), description.of_grid, shake.weighted_poses()))
    if motion < _SURELY_SHAKE:
        cells = Camera(clues.level.observed.shape, 1).cells
        grids = (field.smooth_grid(one, middles, cells) for one in (local, field.narrowed(local)))
        rivals.append((next(grids), next(grids), description.of_field, (poses, weights)))
    # The network counts the specimen's softness as blur, so it compares kernels that still hold it.
    judged = [(_looked_at(clues, rival[0], monitor.check)[1], *rival[1:]) for rival in rivals]
    found, grid, describe, path = min(
        judged, key=lambda row: row[0].opinion.given_error.mean().item()
    )
    own, advice = found.opinion, findings.advice_on(found, clues.networks.gain_predictor)
    whole = kernel if uniform.reference is None else uniform.reference.to(kernel.device)
    shared = _opinion(clues, whole.expand(*grid.shape[:2], -1, -1), monitor.check)
    # Such a blur is slight in some places, and others are empty, so two of them suffice.
    clearest, blur = (advice.gain / 3 - own.kernel_error[:, 0]).topk(2).indices, describe(grid)
    judgement = findings.judged(findings.Advice(*(rows[clearest] for rows in advice)), blur)
    accepted = [one.label == wording.DEBLURRED for one in (judgement, uniform.verdict)]
    if (accepted[0], -own.given_error.mean() - _MARGIN) > (accepted[1], -shared.given_error.mean()):
        return Estimate(judgement if accepted[0] else uniform.verdict, grid, blur, *path)
    return uniform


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

    def start(kernel: Tensor, level: Level) -> ShakeModel:
        wanted = max(7, size_at(2 * kernels.reach(kernel) + 1, level.number) + 4)
        size = min(size_at(max_size, level.number), wanted)
        kernel = kernels.magnified(kernel, scale_of(level.number), size)
        return ShakeModel.from_kernel(kernel, camera_at(level, focal_length), size)

    def finer(model: ShakeModel, level: Level) -> ShakeModel:
        return model.finer(camera_at(level, focal_length), size_at(max_size, level.number))

    def improve(models: list[ShakeModel], level: Level) -> tuple[list[ShakeModel], Tensor | None]:
        if level.number < last:
            return models, None
        advanced = partial(_advanced, here := replace(clues, level=level), level.number - last)
        outcomes = parallel.each(advanced, models, level.observed.values, monitor.check)
        models = [model for model, _ in outcomes]
        if level.number == judged:
            errors = [_opinion(here, model.grid(), monitor.check).given_error for model in models]
            models = [models[int(torch.cat(errors, 1).mean(0).argmin())]]
        return models, outcomes[-1][1]

    dot = kernels.identity(3, kernel.device)
    starts = {top: partial(start, dot), top - 1: partial(start, kernel)}
    for level, models, latent in coarse_to_fine(finest, starts, finer, improve):
        if latent is not None:
            monitor.report(0.7 ** (level.number - last), models[-1].grid(), latent)
    return models[0].thinned()


def _advanced(
    clues: Clues, levels_left: int, model: ShakeModel, check: Callable[[], None]
) -> tuple[ShakeModel, Tensor]:
    for iterations in _PASSES[min(levels_left, len(_PASSES) - 1)]:
        *_, (model, latent) = alternate(clues.level, model, check, iterations)
    for _ in range(_REFINEMENTS[levels_left] if levels_left < len(_REFINEMENTS) else 0):
        model = _refined(clues, model, check)
    return model, latent


def _refined(clues: Clues, model: ShakeModel, check: Callable[[], None]) -> ShakeModel:
    """Refine some local kernels, and return the poses that come nearest to them all."""
    local, shape = model.spread(model.weights), (2 * model.size, 2 * model.size)
    chosen, found = _looked_at(clues, model.grid(), check)
    better, weights = local.clone(), local.new_full((len(local), 1, 1), 0.02)
    for number, kernel in zip(chosen, found.likeliest, strict=True):
        given = kernels.framed(local[number], len(kernel))
        moved = kernel.roll(kernels.best_shift(kernel, given), (0, 1))
        # Where a kernel lies says how the camera turned, and the network does not keep that.
        rest = (kernels.centroid(given) - kernels.centroid(moved)).clamp(-0.7, 0.7)
        moved = irfft(shifted_spectrum(moved, rest), (len(moved), len(moved)))
        better[number], weights[number] = kernels.framed(moved, model.size), 1
    target = transfer(better, shape) * weights
    return model.updated(kernel_step(model, weights.expand(target.shape), target, shape))


def _opinion(clues: Clues, grid: Tensor, check: Callable[[], None]) -> Opinion:
    """Return the network's opinion of a grid's kernels, in several places."""
    return _looked_at(clues, grid, check)[1].opinion


def _looked_at(clues: Clues, grid: Tensor, check: Callable[[], None]) -> tuple[list[int], Finding]:
    """Show the network the squares about some cells, and return their numbers and its finding.

    It expects a uniform blur. So each square gets what the cell's own kernel would make of a
    restoration, in place of what the whole grid makes of it.
    """
    cells, size = (len(grid), grid.shape[1]), grid.shape[-1]
    rows, columns = (np.unique(np.linspace(0, count - 1, _PLACES).round()) for count in cells)
    chosen = [int(row * cells[1] + column) for row in rows for column in columns]
    local, observed = grid.flatten(0, 1)[chosen], clues.level.observed.periodic(size)
    down, across = map(even_edges, clues.level.observed.shape, cells)
    blur = TiledBlur(grid, (down, across), observed.shape)
    latent = total_variation(
        observed, blur, first_guess(observed, blur), grid.new_tensor(_SMOOTHING), 6, check
    )
    spectrum, varying = rfft(latent), blur.forward(latent)
    shape = observed.shape
    changes = (irfft(spectrum * transfer(kernel, shape), shape) - varying for kernel in local)
    middles, frame = field.even_middles(cells, grid.device)[chosen], max(17, size + 2)
    looks = field.looks_around(clues, middles, max(_LEAST_PLACE, 3 * frame), check, changes)[0]
    return chosen, looks.again(rescaled(local[:, None], 1, frame)[:, 0])


def translations(kernel: Tensor) -> tuple[Tensor, Tensor]:
    """Return a uniform kernel as poses with no roll, and their weights."""
    shifts = kernel.nonzero() - len(kernel) // 2
    return functional.pad(shifts.float(), (1, 0)), kernel[kernel > 0]
