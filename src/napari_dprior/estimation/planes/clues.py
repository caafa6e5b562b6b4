"""What the search for a plane's blur goes by."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from napari_dprior.estimation.planes.levels import Level
from napari_dprior.estimation.planes.looks import Looks
from napari_dprior.networks.bundle import Networks
from napari_dprior.sensor.observation import Observation


@dataclass(frozen=True)
class Clues:
    """The blurred planes, and what else is known."""

    level: Level
    max_size: int
    """The side of the largest kernel allowed."""
    networks: Networks
    prior_weight: float = 1.0
    """The classifier's weight in the choice among kernels, the paper's λ."""
    log_cutoff: float | None = None
    """That of the lens's cut-off in cycles a pixel, if the user's optics tell it."""
    streak: torch.Tensor | None = None
    """The shape that the image's lights share, if they were drawn out."""

    def looks(
        self, observed: Observation, halvings: int, check: Callable[[], None], groups: int = 1
    ) -> Looks:
        """Return the network's looks at some part of the planes."""
        optics = [0.0, 0.0] if self.log_cutoff is None else [1.0, self.log_cutoff]
        stated = torch.tensor(optics, device=self.networks.device)
        return Looks(self.networks.estimator, observed, halvings, stated, check, groups)
