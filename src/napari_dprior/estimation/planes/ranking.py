"""The trials of a search with their scores."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from napari_dprior.estimation.planes.score import Trial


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

    def among(self, numbers: Sequence[int]) -> "Ranking":
        """Keep only some of the trials."""
        return Ranking([self.trials[n] for n in numbers], self.scores[list(numbers)])
