"""Fit the constants of the estimate for planes, on simulated cases from the training images.

The search that finds a case's candidates follows the present constants. So after a large change,
copy in what this prints, empty the work folder, and run it again. A new fit of all
the weights moves many results a little, so after a small change fit `--only` the terms concerned.
"""

import argparse
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import plane_cases
import torch
from plane_cases import Case
from scipy import optimize, special

from napari_dprior.cli.training_images import training_planes
from napari_dprior.estimation.planes import findings, score, search
from napari_dprior.estimation.planes.candidate import Source
from napari_dprior.estimation.planes.clues import Clues
from napari_dprior.estimation.planes.constants import Constants
from napari_dprior.estimation.planes.likelihood import USUAL_SIZE
from napari_dprior.estimation.planes.ranking import Ranking, harm_weighted
from napari_dprior.operators import kernels
from napari_dprior.simulation.corpus import Corpus

# The decibels that it costs to claim a blur that is not there.
FALSE_CLAIM = 1.5
# The mean decibels that may be lost by not always seeking a free form.
HASTE = 0.025
# And those that may be given up for a more cautious choice.
CAUTION = 0.05
# The share of the kinds named, and of the verdicts "already sharp", that must be right.
PRECISION = 0.92
SHRINKAGE = 2e-3


@dataclass(frozen=True)
class Scored:
    """A case, and a trial of each of its candidates."""

    case: Case
    clues: Clues
    trials: list[score.Trial]
    gains: np.ndarray
    """What each candidate is expected to win if each is true."""

    @classmethod
    def of(cls, case: Case) -> "Scored":
        clues, _ = plane_cases.clues_of(case.problem)
        free = [c.kernel for c in case.candidates if c.source is Source.FREE][:1]
        size = max([USUAL_SIZE, *map(kernels.extent, free)])
        scorer = score.Scorer(clues, size, lambda: None, sum(map(score.levels_to_shrink, free)))
        trials = scorer.tried(case.candidates)
        return cls(case, clues, trials, Ranking(trials, scorer.scores(trials)).gains(clues.level))

    @property
    def worths(self) -> np.ndarray:
        """What it is worth to choose each candidate, in decibels."""
        gains = self.case.qualities
        if self.case.problem.kind == "none":
            # Any change to an unblurred image counts against the claim, even the removal of noise,
            # since the user will read it as detail that the blur had hidden.
            gains = -np.abs(gains) - FALSE_CLAIM * (np.arange(len(gains)) > 0)
        return gains

    def ranking(self, constants: Constants, keep: np.ndarray | None = None) -> Ranking:
        trials = self.trials if keep is None else [self.trials[n] for n in keep]
        return Ranking(trials, score.scores(trials, constants, 1))

    def worth(self, constants: Constants, keep: np.ndarray | None = None) -> float:
        """Return the mean worth of the blurs in the blend, of all or of those to `keep`."""
        keep = np.arange(len(self.trials)) if keep is None else keep
        gains = self.gains[np.ix_(keep, keep)]
        shares = self.ranking(constants, keep).shares(gains, constants.temperature)
        return shares @ self.worths[keep[1:]]


def fitted_weights(
    cases: list[Scored], names: list[str], kept: dict[str, float]
) -> dict[str, float]:
    """Make the score's softmax favour the best restorations, and avoid the worst."""
    tables = [[[row.get(n, 0) for n in names] for row in score.terms(c.trials)] for c in cases]
    pad = torch.nn.utils.rnn.pad_sequence
    terms = pad([torch.tensor(table).double() for table in tables], True)
    regrets = pad([torch.tensor(c.worths.max() - c.worths) for c in cases], True, torch.inf)
    wanted, absent = (-2 * regrets).softmax(1), 1e4 * regrets.isinf()

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            weights = torch.tensor(values, requires_grad=True)
            chances = (terms @ weights - absent).log_softmax(1)
            expected = (2 * chances).softmax(1) * regrets.clamp(max=8)
            total = (expected - wanted * chances).sum(1).mean() + SHRINKAGE * weights @ weights
            return total.item(), torch.autograd.grad(total, weights)[0].numpy()

    bounds = [(kept.get(name), kept.get(name)) for name in names]
    found = optimize.minimize(
        loss, np.zeros(len(names)), jac=True, bounds=bounds, method="L-BFGS-B"
    ).x
    return dict(zip(names, found.round(3).tolist(), strict=True))


def logistic(signs: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return ``(classes, signs)`` weights for ``(cases, classes)`` weighted labels."""

    def loss(flat: np.ndarray) -> float:
        chances = special.log_softmax(signs @ flat.reshape(-1, signs.shape[1]).T, 1)
        return SHRINKAGE * flat @ flat - (wanted * chances).sum() / wanted.sum()

    start = np.zeros(wanted.shape[1] * signs.shape[1])
    return optimize.minimize(loss, start, method="L-BFGS-B").x.reshape(-1, signs.shape[1])


def temperature(cases: list[Scored], constants: Constants) -> float:
    """Return the highest that pays nearly as well as any, since a lower one risks more."""
    blurred = [case for case in cases if case.ranking(constants).margin > 0]
    worths = {
        tried: np.mean(
            [harm_weighted(c.worth(replace(constants, temperature=tried))) for c in blurred]
        )
        for tried in (0.33, 0.4, 0.5, 0.67, 0.8, 1.0)
    }
    return max(tried for tried, worth in worths.items() if worth > max(worths.values()) - CAUTION)


def margins(cases: list[Scored], constants: Constants) -> dict[str, float]:
    """Return the margin above which deblurring pays best, and below which the image is sharp."""
    leads = np.array([case.ranking(constants).margin for case in cases])
    gains = np.array([case.worth(constants) for case in cases])
    tried = np.arange(-4, 4, 0.05)
    worths = harm_weighted(gains)
    # A soft threshold keeps single cases from deciding.
    blurred = tried[(special.expit((leads - tried[:, None]) / 0.15) @ worths).argmax()]
    sharp = [
        at
        for at in tried
        if at < blurred and np.mean(gains[leads <= max(at, leads.min())] < 0.5) > PRECISION
    ]
    taken = leads > blurred
    print(f"mean gain {np.mean(gains * taken):.2f}, harmed {np.mean(taken & (gains < -0.5)):.1%}")
    return {
        "sharp_margin": round(float(max(sharp, default=tried[0])), 2),
        "blurred_margin": round(float(blurred), 2),
    }


def free_form(cases: list[Scored], constants: Constants) -> dict[str, float]:
    """Fit the rule for when a free form is worth seeking."""
    signs, gains = [], []
    for case in cases:
        sources = [trial.candidate.source for trial in case.trials]
        first = sources.index(Source.FREE) if Source.FREE in sources else len(sources)
        steps = np.array([trial.candidate.steps for trial in case.trials])
        quick = np.flatnonzero((np.arange(len(steps)) < first) & (steps == 0))
        others = np.union1d(quick, np.flatnonzero((steps > 0) & (np.array(sources) != Source.FREE)))
        signs.append(search.signs_of_free_form(case.ranking(constants, quick), case.clues))
        gains.append(case.worth(constants) - case.worth(constants, others))
    names, signs = list(signs[0]), np.array([list(row.values()) for row in signs])
    gains = np.array(gains).clip(0)
    skip, seek = logistic(signs, np.stack([0.3 * (gains < 0.3), gains.clip(max=4)], 1))
    weights = seek - skip
    order = (signs @ weights).argsort()
    skipped = np.searchsorted(gains[order].cumsum(), HASTE * len(cases))
    weights[-1] -= signs[order[min(skipped, len(order) - 1)]] @ weights
    print(f"the free form is sought in {1 - skipped / len(cases):.0%}")
    return dict(zip(names, weights.round(2).tolist(), strict=True))


def kinds(cases: list[Scored], constants: Constants) -> dict[str, object]:
    """Fit the naming of a blur, and the probability above which a name is mostly right."""
    rankings = {n: case.ranking(constants) for n, case in enumerate(cases)}
    rankings = {n: r for n, r in rankings.items() if r.margin > constants.blurred_margin}
    chosen = {n: r.kernel(cases[n].gains, constants.temperature) for n, r in rankings.items()}
    signs = np.array([findings.signs(rankings[n], kernel) for n, kernel in chosen.items()])
    true = np.array([[cases[n].case.problem.name == k for k in findings.KINDS] for n in rankings])
    weights = logistic(signs, true.astype(float)).round(2)
    chances = special.softmax(signs @ weights.T, 1)
    order = (-chances.max(1)).argsort()
    right = true[order, chances[order].argmax(1)]
    named = np.flatnonzero(right.cumsum() >= PRECISION * np.arange(1, len(right) + 1)).max(
        initial=0
    )
    print(f"a kind is named in {named / len(right):.0%}")
    sure = round(float(chances[order[named]].max()), 2)
    return {"kinds": tuple(map(tuple, weights.tolist())), "sure_kind": sure}


def fitted(cases: list[Scored], only: str | None = None) -> Constants:
    """Fit each group of constants in turn, or the margins and the terms that match `only`."""
    names = list(dict.fromkeys(n for c in cases for row in score.terms(c.trials) for n in row))
    names.remove("optics")  # No case is told its optics.
    kept = {n: pair for n, pair in Constants().terms.items() if only and not re.search(only, n)}
    others = [name for name in names if name not in score.OF_CLASSIFIER]
    full = fitted_weights(cases, names, {name: pair[0] for name, pair in kept.items()})
    plain = fitted_weights(cases, others, {name: pair[1] for name, pair in kept.items()})
    constants = Constants(terms={name: (full[name], plain.get(name, 0.0)) for name in names})
    if only:
        return replace(constants, **margins(cases, constants))
    constants = replace(constants, temperature=temperature(cases, constants))
    constants = replace(
        constants, **margins(cases, constants), free_form=free_form(cases, constants)
    )
    return replace(constants, **kinds(cases, constants))


@torch.no_grad()
def main() -> None:
    """Print what was fitted; copy it into estimation/planes/constants.py."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="sharp images, with micrographs in micro/")
    parser.add_argument("work", type=Path, help="a folder that keeps the cases")
    parser.add_argument("--share", type=float, default=1.0, help="of the cases to use")
    parser.add_argument("--phantoms", type=int, default=200)
    parser.add_argument("--only", help="a regular expression for the names of the terms to fit")
    given = parser.parse_args()
    torch.set_flush_denormal(True)
    corpus = Corpus.of(training_planes(given.images), 2, given.phantoms)
    cases = plane_cases.cases(corpus, given.share, given.work)
    print(fitted(list(map(Scored.of, cases)), given.only))


if __name__ == "__main__":
    main()
