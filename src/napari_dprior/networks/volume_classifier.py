"""The discriminative prior in 3D: it tells whether a stack was restored with the right PSF."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

CLASSES = ("right", "hazy", "ringing", "hollowed")
STATISTICS = 243

_EXTENTS = 6
# In standard deviations. A stack unlike any in training must not give wild answers.
_MOST_DEVIATION = 4.0


class Judgement(NamedTuple):
    """Of any number of trial restorations."""

    logits: Tensor
    """``(..., classes)``."""
    growth: Tensor
    """``(..., 6)``: by how much the true PSF's `extents` exceed those of the trial's."""
    blur_logit: Tensor
    """That the stack has any blur at all."""

    @property
    def log_odds(self) -> Tensor:
        """That each restoration is right."""
        return self.logits[..., 0] - self.logits[..., 1:].logsumexp(-1)


class VolumeClassifier(nn.Module):
    """A perceptron beside a linear map, on the statistics of a trial restoration."""

    mean: Tensor
    deviation: Tensor

    def __init__(self, width: int = 128) -> None:
        super().__init__()
        self.width, outputs = width, len(CLASSES) + _EXTENTS + 1
        self.register_buffer("mean", torch.zeros(STATISTICS))
        self.register_buffer("deviation", torch.ones(STATISTICS))
        self.linear = nn.Linear(STATISTICS, outputs)
        self.layers = nn.Sequential(
            *(nn.Linear(STATISTICS, width), nn.GELU(), nn.Linear(width, width), nn.GELU()),
            nn.Linear(width, outputs),
        )

    def forward(self, statistics: Tensor) -> Judgement:
        x = ((statistics - self.mean) / self.deviation).clamp(-_MOST_DEVIATION, _MOST_DEVIATION)
        outputs = self.layers(x) + self.linear(x) / 4
        logits, growth, blur = outputs.split([len(CLASSES), _EXTENTS, 1], -1)
        return Judgement(logits, growth / 3, blur[..., 0])
