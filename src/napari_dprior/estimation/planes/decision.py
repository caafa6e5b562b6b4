"""The one decision: which kernel to remove, and how strong the case for removing it is.

Several blurs may be true, so the choice minimises the expected loss over all of them (the Bayes
risk). Too wide a kernel harms far more than too narrow a one, so this favours the narrower.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special
from torch import Tensor

from napari_dprior.estimation.planes.pyramid import Level, scale_of
from napari_dprior.estimation.planes.ranking import Ranking
from napari_dprior.estimation.planes.risk import cross_gains
from napari_dprior.estimation.planes.score import levels_to_shrink
from napari_dprior.operators import kernels

_NEGLIGIBLE = 0.05
# A kernel has 1/e of the share in the blend if it scores this much less, or is expected to lose
# this many decibels more. The errors of the parts partly cancel, so a broad blend costs nothing.
_SCORE_SLACK, _REGRET_SLACK = 2.0, 0.6
# In decibels. An image that loses this much, against the true kernel or against the input, is
# already ruined, so more does not count.
_MOST_REGRET, _MOST_LOSS = 8.0, 4.0
# An expected gain strengthens the case for a blur up to this many decibels.
_AMPLE_GAIN = 3.0


@dataclass(frozen=True)
class Decision:
    """A choice among the blurs of a ranking."""

    ranking: Ranking
    gains: NDArray[np.float64]
    """``(true, used)``: the decibels that each blur's kernel wins if each blur is the true one."""
    temperature: float

    @classmethod
    def of(cls, ranking: Ranking, level: Level, temperature: float) -> "Decision":
        """Predict the gains from a level's spectrum."""
        highest = 0.5 * scale_of(levels_to_shrink(ranking.best.candidate.kernel))
        blurs = [trial.candidate.kernel for trial in ranking.trials[1:]]
        return cls(ranking, cross_gains(level, blurs, highest), temperature)

    @property
    def shares(self) -> NDArray[np.float64]:
        """Each blur's share in the blend, by its score and its expected loss."""
        regrets = (self.gains.diagonal()[:, None] - self.gains).clip(0, _MOST_REGRET)
        logits = self.ranking.scores[1:] / _SCORE_SLACK - self._chances @ regrets / _REGRET_SLACK
        return np.asarray(special.softmax(logits))

    @property
    def kernel(self) -> Tensor:
        """The kernels blended by their shares, so that a near tie is steady."""
        shares, blurs = self.shares, self.ranking.trials[1:]
        order = [n for n in (-shares).argsort() if shares[n] > _NEGLIGIBLE * shares.max()]
        return kernels.blended([(blurs[n].candidate.kernel, shares[n]) for n in order])

    @property
    def lead(self) -> float:
        """The best blur's margin over no blur, plus the decibels that removing it should win."""
        expected = self._chances @ self.gains.clip(-_MOST_LOSS) @ self.shares
        return self.ranking.margin + float(np.clip(expected, 0, _AMPLE_GAIN))

    @property
    def _chances(self) -> NDArray[np.float64]:
        return np.asarray(special.softmax(self.ranking.scores[1:] / self.temperature))
