"""The blurred image on a periodic canvas, with what is known about each pixel."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Canvas:
    """Observed values; beyond the image and at missing pixels they are only a first guess."""

    values: Tensor
    above: Tensor
    """1 where the blurred scene cannot lie above `values`: measured, and not saturated."""
    below: Tensor
    """1 where it cannot lie below: measured, and not clipped at black."""

    def residual(self, reblurred: Tensor) -> Tensor:
        """Return the misfit that the data can vouch for."""
        misfit = self.values - reblurred
        return torch.addcmul(misfit.clamp(min=0) * self.below, misfit.clamp(max=0), self.above)
