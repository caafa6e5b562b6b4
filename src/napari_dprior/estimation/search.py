"""Find a uniform kernel of unknown size: start pyramids at several scales, keep the best."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from napari_dprior import parallel
from napari_dprior.estimation.evidence import Evidence
from napari_dprior.estimation.latent import Prior
from napari_dprior.estimation.pyramid import Level, alternate, coarsest_level, size_at
from napari_dprior.estimation.trial import EVIDENCE_WEIGHT, flaws_of_each
from napari_dprior.monitor import Monitor
from napari_dprior.operators import kernels
from napari_dprior.operators.uniform import UniformModel
from napari_dprior.psf import shapes

CLUTTERED = 0.65
"""The share of a kernel's mass that may lie off its largest island, even in a broken trail."""

# In flaws, for each further share. Clutter can turn a texture into a crisp, false image.
_CLUTTER_CHARGE = 50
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

Judge = Callable[[list[UniformModel]], int]


@dataclass(frozen=True)
class _Candidate:
    start: int
    model: UniformModel
    latent: Tensor | None = None


def search(finest: Level, max_size: int, prior: Prior, monitor: Monitor) -> tuple[Tensor, int]:
    """Return the best free-form kernel of at most `max_size`, and its level.

    A start that is too fine misses a long blur, and one that is too coarse mistakes the scene
    for blur. The frame of each kernel follows its mass from level to level.
    """
    top = min(
        coarsest_level(max_size, _FIRST_SIZE),
        coarsest_level(min(finest.observed.shape), _LEAST_SIDE),
    )
    starts = {top, *range(top, _LAST_START - 1, -2)}
    candidates: list[_Candidate] = []
    retried = False
    for number in range(top, -1, -1):
        bound = size_at(max_size, number)
        candidates = [_Candidate(c.start, c.model.finer(bound)) for c in candidates]
        if number in starts:
            candidates.append(
                _Candidate(number, _seed(min(5, bound), finest.observed.values.device))
            )
        largest = max(candidate.model.size for candidate in candidates)
        level = finest.coarser(number).cropped(largest)
        advanced = partial(_advanced, level, prior)
        candidates = parallel.each(advanced, candidates, level.observed.values, monitor.check)
        tried = partial(_cleanest, level=level, prior=prior, check=monitor.check)
        candidates = _survivors(
            candidates, number, tried if retried else partial(_likeliest, level=level)
        )
        best = candidates[0]
        if number and not retried and _is_scattered(best, level):
            retried = True
            if rival := _best_of_lines(finest, number, max_size, tried, monitor.check):
                # It meets the others one level finer, where they have all had time to form.
                candidates.insert(1, _Candidate(number + 1, rival))
        monitor.report((1 - number / (top + 1)) ** 2, best.model.weights, best.latent)
        if _is_broad(best.model.weights):
            break
    return best.model.weights, number


def _advanced(
    level: Level, prior: Prior, candidate: _Candidate, check: Callable[[], None]
) -> _Candidate:
    *_, (model, latent) = alternate(level, candidate.model, prior, check)
    return _Candidate(candidate.start, model, latent)


def _is_scattered(candidate: _Candidate, level: Level) -> bool:
    """Tell a long blur that was missed: a spike, with the trail's autocorrelation about it."""
    kernel = candidate.model.weights
    if len(kernel) < _LONG or level.noise > _NOISY:
        return False
    return kernels.stray_share(kernel) > _STRAY


def _best_of_lines(
    finest: Level, number: int, max_size: int, judge: Judge, check: Callable[[], None]
) -> UniformModel | None:
    """Return the best kernel at a level that grew from a line, and not a dot."""
    levels = {n: finest.coarser(n) for n in range(number, number + max(_LINES) + 1)}

    def grown(seed: tuple[UniformModel, int], check: Callable[[], None]) -> UniformModel:
        model, start = seed
        for n in range(start, number - 1, -1):
            model = model if n == start else model.finer(size_at(max_size, n))
            for _ in range(2):
                *_, (model, _) = alternate(levels[n].cropped(model.size), model, None, check)
        return model

    seeds = []
    for coarser, length in _LINES.items():
        if min(levels[number + coarser].observed.shape) >= 3 * length:
            angles = torch.arange(4, device=finest.observed.values.device) * (torch.pi / 4)
            lines = shapes.streaks(length + 0 * angles, angles, 0.6 + 0 * angles, length + 2)
            seeds += [(UniformModel(line), number + coarser) for line in lines]
    models = parallel.each(grown, seeds, levels[number].observed.values, check)
    return models[judge(models)] if models else None


def _is_broad(kernel: Tensor) -> bool:
    """Tell a filled patch, which leaves finer levels nothing but noise, from a trail."""
    spread = kernels.covariance(kernel).det().sqrt().item()
    return kernels.area(kernel) > max(_BROAD_AREA, _BROAD_FILL * 4 * math.pi * spread)


def _seed(size: int, device: torch.device) -> UniformModel:
    line = torch.tensor([0.3, 1.0, 0.3], device=device)
    return UniformModel(kernels.normalised(kernels.framed(line.outer(line), size)))


def _survivors(candidates: list[_Candidate], number: int, judge: Judge) -> list[_Candidate]:
    """Keep the best of the candidates that have had time to form, and all the younger."""
    formed = [c for c in candidates if c.start - number >= _LEVELS_BEFORE_JUDGING]
    if len(formed) < 2:
        return candidates
    younger = [c for c in candidates if c.start - number < _LEVELS_BEFORE_JUDGING]
    return [formed[judge([candidate.model for candidate in formed])], *younger]


def _cleanest(
    models: list[UniformModel], level: Level, prior: Prior, check: Callable[[], None]
) -> int:
    """Judge long kernels by trying them, since the spectrum hardly resolves their detail."""
    misfits = Evidence(level.observed.values, level.colour).misfits([m.weights for m in models])
    found = misfits.new_tensor(flaws_of_each(level, models, prior, check))
    strays = misfits.new_tensor([kernels.stray_share(model.weights) for model in models])
    clutter = _CLUTTER_CHARGE * (strays - CLUTTERED).clamp(min=0)
    return int((found + EVIDENCE_WEIGHT * misfits + clutter).argmin())


def _likeliest(models: list[UniformModel], level: Level) -> int:
    weights = [model.weights for model in models]
    misfits = Evidence(level.observed.values, level.colour).misfits(weights)
    # A cluttered kernel has the freedom to fit the scene's own spectrum.
    areas = misfits.new_tensor([kernels.area(kernel) for kernel in weights])
    return int((misfits + _CHARGE_FOR_AREA * areas / level.observed.values.numel()).argmin())
