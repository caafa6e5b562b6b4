"""What the proposers and the score go by."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from napari_dprior.estimation.optics_prior import OpticsPrior
from napari_dprior.estimation.planes.candidate import Candidate
from napari_dprior.estimation.planes.constants import Constants
from napari_dprior.estimation.planes.likelihood import USUAL_SIZE, Likelihood
from napari_dprior.estimation.planes.pyramid import Level
from napari_dprior.monitor import Monitor
from napari_dprior.networks.bundle import Networks


@dataclass(frozen=True)
class Clues:
    """The blurred planes, and what else is known."""

    level: Level
    max_size: int
    """The side of the largest kernel allowed."""
    networks: Networks
    prior_weight: float = 1.0
    """The classifier's weight in the score, the paper's λ. At 0 it is not asked."""
    blur_logit: float = 0.0
    """The classifier's, of the image as it is."""
    lens: OpticsPrior | None = None
    """What the user's optics lead one to expect."""
    streak: Candidate | None = None
    """The shape that the image's lights share, if they were drawn out."""
    compressed: bool = False
    """Whether the plane was a JPEG, as photographs are and micrographs seldom are."""
    constants: Constants = Constants()  # noqa: RUF009

    def likelihood(self, size: int = USUAL_SIZE) -> Likelihood:
        """Return the likelihood for kernels that span up to `size`."""
        return (
            Likelihood(self.level, size, self.networks.judge) if size > USUAL_SIZE else self._usual
        )

    @cached_property
    def _usual(self) -> Likelihood:
        return Likelihood(self.level, USUAL_SIZE, self.networks.judge)


Proposer = Callable[[Clues, Monitor], list[Candidate]]
