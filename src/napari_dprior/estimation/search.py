"""Find a uniform kernel of unknown size: start pyramids at several scales, keep the best."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from napari_dprior.blur import kernels, shapes
from napari_dprior.blur.uniform import UniformModel
from napari_dprior.estimation.evidence import Evidence
from napari_dprior.estimation.latent import Prior
from napari_dprior.estimation.pyramid import Level, alternate, coarsest_level, size_at
from napari_dprior.estimation.trial import flaws
from napari_dprior.monitor import Monitor

_FIRST_SIZE = 3.5
_LEAST_SIDE = 12
_LAST_START = 4
_CHARGE_FOR_AREA = 3
_BROAD_AREA = 85
_BROAD_FILL = 0.6
_LEVELS_BEFORE_JUDGING = 2
# A kernel in a frame this long, with this share of its mass off its largest island, is suspect.
_LONG, _STRAY, _NOISY = 21, 0.15, 0.01
# The length of the lines that start again, by how many levels coarser they start.
_LINES = {4: 5, 2: 9}


@dataclass(frozen=True)
class _Candidate:
    start: int
    model: UniformModel


def search(finest: Level, max_size: int, prior: Prior, monitor: Monitor) -> tuple[Tensor, int]:
    """Return the best free-form kernel of at most `max_size`, and its level.

    A start that is too fine misses a long blur, and one that is too coarse mistakes the scene
    for blur. The frame of each kernel follows its mass from level to level.
    """
    top = min(
        coarsest_level(max_size, _FIRST_SIZE), coarsest_level(min(finest.canvas.shape), _LEAST_SIDE)
    )
    starts = {top, *range(top, _LAST_START - 1, -2)}
    candidates: list[_Candidate] = []
    retried = False
    for number in range(top, -1, -1):
        bound = size_at(max_size, number)
        candidates = [_Candidate(c.start, c.model.finer(bound)) for c in candidates]
        if number in starts:
            candidates.append(_Candidate(number, _seed(min(5, bound), finest.canvas.values.device)))
        largest = max(candidate.model.size for candidate in candidates)
        level = finest.coarser(number).cropped(largest)
        latents = {}
        for index, candidate in enumerate(candidates):
            *_, (model, latent) = alternate(level, candidate.model, prior, monitor.check)
            candidates[index], latents[candidate.start] = _Candidate(candidate.start, model), latent
        candidates = _survivors(candidates, level, prior, monitor.check)
        if number and not retried and _is_scattered(candidates[0], level):
            retried = True
            rival = _best_of_lines(
                finest, candidates[0].model, number, max_size, prior, monitor.check
            )
            candidates[0] = _Candidate(candidates[0].start, rival)
        best = candidates[0]
        monitor.report((1 - number / (top + 1)) ** 2, best.model.weights, latents[best.start])
        if _is_broad(best.model.weights):
            break
    return best.model.weights, number


def _is_scattered(candidate: _Candidate, level: Level) -> bool:
    """Tell a long blur that was missed: a spike, with the trail's autocorrelation about it."""
    kernel = candidate.model.weights
    if len(kernel) < _LONG or level.noise > _NOISY:
        return False
    return kernel[kernels.pruned(kernel, 0, 1) == 0].sum().item() > _STRAY


def _best_of_lines(
    finest: Level,
    model: UniformModel,
    number: int,
    max_size: int,
    prior: Prior,
    check: Callable[[], None],
) -> UniformModel:
    """Return `model`, or a better one at its level that grew from a line and not a dot."""
    levels = {n: finest.coarser(n) for n in range(number, number + max(_LINES) + 1)}

    def grown(model: UniformModel, start: int) -> UniformModel:
        for n in range(start, number - 1, -1):
            model = model if n == start else model.finer(size_at(max_size, n))
            for _ in range(2):
                *_, (model, _) = alternate(levels[n].cropped(model.size), model, None, check)
        return model

    models = [grown(model, number)]
    for coarser, length in _LINES.items():
        if min(levels[number + coarser].canvas.shape) >= 3 * length:
            angles = torch.arange(4, device=model.weights.device) * (torch.pi / 4)
            lines = shapes.streaks(length + 0 * angles, angles, 0.6 + 0 * angles, length + 2)
            models += [grown(UniformModel(line), number + coarser) for line in lines]
    return models[_best(models, levels[number].cropped(model.size), prior, check)]


def _is_broad(kernel: Tensor) -> bool:
    """Tell a filled patch, which leaves finer levels nothing but noise, from a trail."""
    spread = kernels.covariance(kernel).det().sqrt().item()
    return kernels.area(kernel) > max(_BROAD_AREA, _BROAD_FILL * 4 * math.pi * spread)


def _seed(size: int, device: torch.device) -> UniformModel:
    line = torch.tensor([0.3, 1.0, 0.3], device=device)
    return UniformModel(kernels.normalised(kernels.framed(line.outer(line), size)))


def _survivors(
    candidates: list[_Candidate], level: Level, prior: Prior, check: Callable[[], None]
) -> list[_Candidate]:
    """Keep the best of the candidates that have had time to form, and all the younger."""
    formed = [c for c in candidates if c.start - level.number >= _LEVELS_BEFORE_JUDGING]
    if len(formed) < 2:
        return candidates
    best = formed[_best([candidate.model for candidate in formed], level, prior, check)]
    return [best, *candidates[len(formed) :]]


def _best(models: list[UniformModel], level: Level, prior: Prior, check: Callable[[], None]) -> int:
    """Judge long kernels by trying them, since the spectrum hardly resolves their detail."""
    if max(model.size for model in models) >= _LONG and level.noise <= _NOISY:
        return int(torch.tensor([flaws(level, model, prior, check) for model in models]).argmin())
    weights = [model.weights for model in models]
    misfits = Evidence(level.canvas.values, level.colour).misfits(weights)
    # A cluttered kernel has the freedom to fit the scene's own spectrum.
    areas = misfits.new_tensor([kernels.area(kernel) for kernel in weights])
    return int((misfits + _CHARGE_FOR_AREA * areas / level.canvas.values.numel()).argmin())
