"""Score the candidates, and refine the best of them."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_dprior.estimation.volumes import refinement
from napari_dprior.estimation.volumes.candidate import Candidate, Model
from napari_dprior.estimation.volumes.constants import Constants
from napari_dprior.estimation.volumes.trial import Trial, tried
from napari_dprior.monitor import Monitor
from napari_dprior.networks.bundle import Networks
from napari_dprior.psf.widths import extents
from napari_dprior.sensor.observation import Observation

_LOG = logging.getLogger(__name__)
# For each round: how many candidates go on, and how many steps each takes.
_ROUNDS = ((3, 2), (1, 3))


def terms(trial: Trial) -> list[float]:
    """Return what the score weighs. More is better in each."""
    candidate, psf = trial.candidate, trial.blur.psfs[len(trial.offsets) // 2]
    core_depth, _, _, core_width, _, _ = extents(psf).tolist()
    return [
        0.0 if trial.judgement is None else trial.judgement.log_odds.item(),
        -trial.misfit,
        -float(np.log1p(candidate.spectral_cost)),
        -float(candidate.varies_with_depth),
        # Of two PSFs that fit alike, the narrower does less harm if it is wrong.
        -core_depth,
        -core_width,
    ]


@dataclass(frozen=True)
class Search:
    """Successive halving: each round gives fewer candidates more steps."""

    crop: Observation
    networks: Networks
    prior_weight: float
    """Of the classifier in the score. At 0 no network is asked, and so no size is refined."""
    constants: Constants = Constants()  # noqa: RUF009
    observer: Callable[[Trial], None] = lambda _: None
    """Called with every trial."""

    def screened(self, candidates: Sequence[Candidate], monitor: Monitor) -> list[Trial]:
        """Try each candidate, and return the few with the highest scores."""
        leaders: list[Trial] = []
        for number, candidate in enumerate(candidates, 1):
            leaders = self._leading([*leaders, self.tried(candidate, monitor)], _ROUNDS[0][0])
            monitor.report(number / len(candidates))
        return leaders

    def best(self, leaders: list[Trial], monitor: Monitor) -> Trial:
        """Refine them, and return the trial with the highest score."""
        done = 0
        total = sum(kept for kept, _ in _ROUNDS)
        for kept, steps in _ROUNDS:
            leaders = self._leading(leaders, kept)
            for number, trial in enumerate(leaders):
                leaders[number] = self.refined(trial, steps, monitor)
                monitor.report((done := done + 1) / total)
        return leaders[0]

    def score(self, trial: Trial) -> float:
        weighted = np.multiply(self.constants.weights, terms(trial))
        return float(self.prior_weight * weighted[0] + weighted[1:].sum())

    def tried(self, candidate: Candidate, monitor: Monitor) -> Trial:
        classifier = self.networks.volume_classifier if self.prior_weight else None
        trial = tried(candidate, self.crop, classifier, monitor)
        _LOG.debug("%s: %.2f from %s", candidate.name, self.score(trial), terms(trial))
        self.observer(trial)
        return trial

    def refined(self, trial: Trial, steps: int, monitor: Monitor) -> Trial:
        if not isinstance(trial.candidate.blur, Model):
            return trial
        slopes = refinement.slopes_at(trial, self.constants)
        restorer = self.networks.volume_restorer if self.prior_weight else None
        highest = self.score(trial)
        for _ in range(steps):
            model = refinement.stepped(trial, slopes, restorer, self.constants)
            following = self.tried(replace(trial.candidate, blur=model), monitor)
            # The score is rough and the steps are usually right, so only a clear loss ends them.
            if self.score(following) < highest - self.constants.tolerance:
                break
            trial, highest = following, max(highest, self.score(following))
        return trial

    def _leading(self, trials: list[Trial], count: int) -> list[Trial]:
        return sorted(trials, key=self.score, reverse=True)[:count]
