"""The trials of a search with their scores, and the kernel that follows from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special
from torch import Tensor

from napari_dprior.estimation.planes.pyramid import Level, scale_of
from napari_dprior.estimation.planes.risk import cross_gains
from napari_dprior.estimation.planes.score import Trial, levels_to_shrink
from napari_dprior.operators import kernels

_NEGLIGIBLE = 0.05
# A kernel that is expected to gain this many decibels less has 1/e of the share in the blend.
_SLACK = 0.5
# A loss counts this many times as much as a gain, up to a loss that already ruins the image.
_HARM, _RUIN = 3.0, 4.0


def harm_weighted(decibels: NDArray[np.float64]) -> NDArray[np.float64]:
    """Weight losses more than gains, since a wrong result hurts more than no result."""
    return np.where(decibels < 0, _HARM * np.maximum(decibels, -_RUIN), decibels)


@dataclass(frozen=True)
class Ranking:
    """The first trial is that of no blur."""

    trials: Sequence[Trial]
    scores: NDArray[np.float64]

    @property
    def best(self) -> Trial:
        """The best trial but for no blur."""
        return self.trials[1 + int(self.scores[1:].argmax())]

    @property
    def margin(self) -> float:
        """By how much that leads no blur."""
        return float(self.scores[1:].max() - self.scores[0])

    def expected(self, gains: NDArray[np.float64], temperature: float) -> NDArray[np.float64]:
        """Return each blur's expected gain, over all the blurs that may be true.

        Too wide a kernel harms far more than too narrow a one, so this favours the narrower.
        """
        chances = special.softmax(self.scores[1:] / temperature)
        return np.asarray(chances @ harm_weighted(gains[1:, 1:]))

    def shares(self, gains: NDArray[np.float64], temperature: float) -> NDArray[np.float64]:
        """Return each blur's share in the blend, by its score and its expected gain."""
        logits = self.scores[1:] + self.expected(gains, temperature) / _SLACK
        return np.asarray(special.softmax(logits))

    def kernel(self, gains: NDArray[np.float64], temperature: float) -> Tensor:
        """Blend the kernels by their shares, so that a near tie is steady."""
        shares = self.shares(gains, temperature)
        order = [n for n in (-shares).argsort() if shares[n] > _NEGLIGIBLE * shares.max()]
        return kernels.blended([(self.trials[1 + n].candidate.kernel, shares[n]) for n in order])

    def gains(self, level: Level) -> NDArray[np.float64]:
        """Return what each kernel would win on a level if each were true."""
        highest = 0.5 * scale_of(levels_to_shrink(self.best.candidate.kernel))
        return cross_gains(level, [trial.candidate.kernel for trial in self.trials], highest)
