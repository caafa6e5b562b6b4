"""Propose kernels, score them, and refine the best few."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from napari_dprior import parallel
from napari_dprior.estimation.planes import rounds
from napari_dprior.estimation.planes.candidate import Candidate, Source
from napari_dprior.estimation.planes.clues import Clues, Proposer
from napari_dprior.estimation.planes.likelihood import USUAL_SIZE
from napari_dprior.estimation.planes.proposers.families import from_families
from napari_dprior.estimation.planes.proposers.free_form import from_pyramids
from napari_dprior.estimation.planes.proposers.point_sources import from_point_sources
from napari_dprior.estimation.planes.ranking import Ranking
from napari_dprior.estimation.planes.score import Scorer, Trial, levels_to_shrink, misfit_unit
from napari_dprior.monitor import Monitor
from napari_dprior.operators import kernels

_MOST_ROUNDS = 6
# A kernel is refined if it trails the best score by less than the first gap, and later the second.
_GAPS = (4.0, 1.5)
_LEAST_PROGRESS, _MOST_SETBACK = 0.1, 0.25


class _Move(NamedTuple):
    start: int
    """The number of the trial that is refined."""
    way: rounds.Round


def from_streaks(clues: Clues, monitor: Monitor) -> list[Candidate]:
    """Propose the shape that the image's lights share."""
    return [clues.streak] if clues.streak else []


_QUICK: tuple[Proposer, ...] = (from_families, from_point_sources, from_streaks)


def search(clues: Clues, monitor: Monitor) -> Ranking:
    """Return every trial. The costly proposer runs only if the quick ones leave a need for it."""
    none = Candidate(Source.NONE, kernels.identity(1, clues.networks.device))
    proposed = [one for propose in _QUICK for one in propose(clues, monitor.span(0, 0.15))]
    scorer = Scorer(clues, USUAL_SIZE, monitor.check)
    trials = scorer.tried([none, *(one for one in proposed if not _is_dot(one))])
    signs = signs_of_free_form(_ranked(scorer, trials), clues)
    if sum(weight * signs[name] for name, weight in clues.constants.free_form.items()) > 0:
        proposed = [
            one for one in from_pyramids(clues, monitor.span(0.15, 0.6)) if not _is_dot(one)
        ]
        size = max((kernels.extent(one.kernel) for one in proposed), default=0)
        if size > USUAL_SIZE:
            scorer = Scorer(clues, size, monitor.check, levels_to_shrink(proposed[0].kernel))
            proposed, trials = [*(trial.candidate for trial in trials), *proposed], []
        trials += scorer.tried(proposed)
    return _refined(scorer, trials, clues, monitor.span(0.6, 1))


def signs_of_free_form(ranking: Ranking, clues: Clues) -> dict[str, float]:
    """Describe how well the simple shapes did, and whether the blur seems to have a direction."""
    drifts = np.array([trial.candidate.source is Source.DRIFT for trial in ranking.trials])
    misfits, best = np.array([trial.misfit for trial in ranking.trials]), ranking.best
    short, long = torch.linalg.eigvalsh(kernels.covariance(best.candidate.kernel).cpu()).tolist()
    lead = misfits[drifts].min(initial=1e6) - misfits[~drifts].min()
    return {
        "elongation": math.log((long + 0.3) / (short + 0.3)),
        "logit before": math.asinh(clues.blur_logit),
        "least misfit": math.asinh(misfits.min() / 30),
        "misfit of drift": math.asinh(lead / 10),
        "score of drift": math.asinh(
            ranking.scores[drifts].max(initial=-1e6) - ranking.scores.max()
        ),
        "margin": math.asinh(ranking.margin),
        "noise": math.log(clues.level.noise / 0.01),
        "log area": best.terms["log area"] - 3,
        "need not be round": float(best.candidate.source in (Source.ABERRATION, Source.GAUSSIAN)),
        "constant": 1.0,
    }


def _refined(scorer: Scorer, trials: list[Trial], clues: Clues, monitor: Monitor) -> Ranking:
    """Refine the best free form and the best other, each for as long as it rises near the top.

    After its first round, the free form goes on in both ways.
    """
    ranking = _ranked(scorer, trials)
    order = [index for index in ranking.scores.argsort().tolist() if index]
    leaders = {trials[index].candidate.source is Source.FREE: index for index in order}
    moves = [_Move(index, rounds.by_refiner) for index in leaders.values()]

    def made(move: _Move, check: Callable[[], None]) -> Candidate:
        return move.way(trials[move.start].candidate, clues, check)

    for number in range(1, _MOST_ROUNDS + 1):
        gap = _GAPS[0] if number == 1 else _GAPS[1]
        moves = [move for move in moves if ranking.scores[move.start] > ranking.scores.max() - gap]
        if not moves:
            break
        better = parallel.each(made, moves, clues.level.observed.values, monitor.check)
        moved = {move: one for move, one in zip(moves, better, strict=True) if not _is_dot(one)}
        # Later steps can drift towards what looks sharp, and away from what the spectrum shows.
        allowed = math.inf if number == 1 else _MOST_SETBACK * misfit_unit(trials)
        kept = {
            move: trial
            for move, trial in zip(moved, scorer.tried(list(moved.values())), strict=True)
            if trial.misfit < trials[move.start].misfit + allowed or move.way is rounds.with_l0_term
        }
        first, trials, moves = len(trials), [*trials, *kept.values()], []
        ranking = _ranked(scorer, trials)
        for index, move in enumerate(kept, first):
            if ranking.scores[index] > ranking.scores[move.start] + _LEAST_PROGRESS:
                moves.append(_Move(index, move.way))
            if number == 1 and trials[index].candidate.source is Source.FREE:
                moves.append(_Move(index, rounds.with_l0_term))
        monitor.report(1 - 0.5**number, ranking.best.candidate.kernel)
    return ranking


def _ranked(scorer: Scorer, trials: Sequence[Trial]) -> Ranking:
    return Ranking(trials, scorer.scores(trials))


def _is_dot(candidate: Candidate) -> bool:
    """Tell a kernel that blurs no more than a pixel's own width does."""
    return kernels.area(candidate.kernel) < 3 and kernels.radius(candidate.kernel) < 1.3
