"""Grow a kernel of any shape from a dot, coarse to fine.

A start that is too fine misses a long blur, and one that is too coarse mistakes the scene for
blur. So pyramids start at several levels, and the score says which go on.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from napari_dprior import parallel
from napari_dprior.estimation.planes import refinement
from napari_dprior.estimation.planes.candidate import Candidate, Source
from napari_dprior.estimation.planes.clues import Clues
from napari_dprior.estimation.planes.proposers import families
from napari_dprior.estimation.planes.pyramid import (
    Level,
    alternate,
    coarsest_level,
    levels_to_spare,
    scale_of,
    size_at,
)
from napari_dprior.estimation.planes.score import Scorer
from napari_dprior.monitor import Monitor
from napari_dprior.operators import kernels
from napari_dprior.operators.uniform import UniformModel

_FIRST_SIZE, _LEAST_SIDE = 3.5, 12
_LAST_START = 4
_LEVELS_BEFORE_SCORING = 2
# A second kernel is close if its score trails by less, and different if it correlates less.
_CLOSE_SCORE, _ALIKE = 2.0, 0.9
# The L0 term prunes the faint ends of a longer kernel, so the refiner takes over from there.
_LONGEST_FOR_L0 = 27


@dataclass(frozen=True)
class _Growing:
    start: int
    kernel: Tensor
    latent: Tensor | None = None


def from_pyramids(clues: Clues, monitor: Monitor) -> list[Candidate]:
    """Propose the best free forms, and any simple shape that the first resembles."""
    found = grown(clues, monitor)
    free = [Candidate(Source.FREE, kernel) for kernel in found]
    return [*free, *families.resembling(found[0], clues, monitor)]


def grown(clues: Clues, monitor: Monitor) -> list[Tensor]:
    """Return the best free form at full scale, and after it any other that is nearly as good."""
    finest, max_size = clues.level, clues.max_size
    top = min(
        coarsest_level(max_size, _FIRST_SIZE),
        coarsest_level(min(finest.observed.shape), _LEAST_SIDE),
    )
    starts = {top, *range(top, _LAST_START - 1, -2)}
    growing: list[_Growing] = []
    for number in range(top, -1, -1):
        bound = size_at(max_size, number)
        growing = [replace(g, kernel=UniformModel(g.kernel).finer(bound).weights) for g in growing]
        if number in starts:
            growing.append(_Growing(number, _dot(min(5, bound), finest.observed.values.device)))
        level = finest.coarser(number).cropped(max(len(one.kernel) for one in growing))
        advanced = partial(_advanced, level, clues)
        growing = parallel.each(advanced, growing, level.observed.values, monitor.check)
        growing = _survivors(growing, replace(clues, level=level), monitor.check)
        monitor.report((1 - number / (top + 1)) ** 2, growing[0].kernel, growing[0].latent)
        if levels_to_spare(growing[0].kernel):
            break
    return [kernels.trimmed(kernels.at_full_scale(g.kernel, scale_of(number))) for g in growing]


def _advanced(level: Level, clues: Clues, one: _Growing, check: Callable[[], None]) -> _Growing:
    kernel, latent = one.kernel, one.latent
    short = kernels.extent(kernel) <= _LONGEST_FOR_L0
    if short and (level.number or latent is None):
        *_, (model, latent) = alternate(level, UniformModel(kernel), check)
        kernel = model.weights
    if level.number and (not short or level.number == 1):
        frame = size_at(clues.max_size, level.number) + 4
        for turn in range(1 if short else 2):
            kernel = refinement.stepped(level, kernel, turn, frame, clues.networks.refiner, check)
    return _Growing(one.start, kernel, latent)


def _dot(size: int, device: torch.device) -> Tensor:
    line = torch.tensor([0.3, 1.0, 0.3], device=device)
    return kernels.normalised(kernels.framed(line.outer(line), size))


def _survivors(growing: list[_Growing], clues: Clues, check: Callable[[], None]) -> list[_Growing]:
    """Keep the best of the kernels that have had time to form, and all the younger.

    A coarse level often ranks two different shapes wrongly, so a close second goes on too.
    """
    formed = [one for one in growing if one.start - clues.level.number >= _LEVELS_BEFORE_SCORING]
    if len(formed) < 2:
        return growing
    candidates = [Candidate(Source.FREE, one.kernel) for one in formed]
    scorer = Scorer(clues, max(len(one.kernel) for one in formed), check)
    scores = scorer.scores(scorer.tried(candidates))
    first, *others = (-scores).argsort().tolist()
    close = [
        formed[n]
        for n in others
        if scores[n] > scores[first] - _CLOSE_SCORE
        and kernels.likeness(formed[n].kernel, formed[first].kernel) < _ALIKE
    ]
    return [formed[first], *close[:1], *growing[len(formed) :]]
