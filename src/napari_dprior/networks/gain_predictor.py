"""The network that says what a restoration would gain, with a kernel and with narrower ones.

A specimen's own softness passes for blur, so the estimator's kernel holds both. Removing all
of it would shrink beads to points.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from napari_dprior.networks.estimator import OPINIONS, RINGS, SETTINGS, polar_means
from napari_dprior.operators.kernels import offsets

SOFTNESSES = (0.0, 0.45, 0.7, 1.0, 1.4, 2.0)
"""The deviations, in pixels, of the Gaussians that may be taken out of a kernel."""
INPUTS = SETTINGS + sum(OPINIONS) + 4 * RINGS
# In decibels.
_TEMPERATURE = 0.1
# The forecast may be wrong about the specimen, so this share of the whole kernel always stays.
_HEDGE = 0.17


class Forecast(NamedTuple):
    """A row for each kernel. The first two have a column for each of the `SOFTNESSES`."""

    gains: Tensor
    """Decibels over the image as it is."""
    harms: Tensor
    """The log-odds of a loss of more than half a decibel."""
    sharp: Tensor
    """The log-odds that there is no blur."""

    def choice(self, margin: float = 0.0) -> Tensor:
        """Weigh the softnesses. Near ties are blended, so that the kernel does not jump.

        The whole kernel is credited with ``margin`` decibels more than its forecast.
        """
        whole = (self.gains.new_tensor(SOFTNESSES) == 0).float()
        return ((self.gains + margin * whole) / _TEMPERATURE).softmax(1).lerp(whole, _HEDGE)


def predictor_inputs(opinion: Sequence[Tensor], kernels: Tensor) -> Tensor:
    """Join the estimator's opinion and the radial transfer of ``(batch, n, n)`` kernels."""
    phases = torch.linspace(-math.pi, math.pi, 63, device=kernels.device).outer(offsets(kernels))
    cosines, sines = phases.cos(), phases.sin()
    real = cosines @ kernels @ cosines.T - sines @ kernels @ sines.T
    passed = real.hypot(sines @ kernels @ cosines.T + cosines @ kernels @ sines.T)
    # The fourth power shows the sharpest direction, which bounds the softness.
    means = polar_means(torch.stack([passed, passed**4, (passed + 3e-3).log()], 1))
    plain, sharpest, logarithm = means.unflatten(1, (3, -1))[..., :RINGS].unbind(1)
    *answers, image = opinion
    return torch.cat(
        [image, torch.cat(answers, 1) / 3, plain, sharpest.clamp(min=0) ** 0.25, logarithm / 3], 1
    )


class GainPredictor(nn.Module):
    """A perceptron on `predictor_inputs`."""

    def __init__(self, width: int = 128) -> None:
        super().__init__()
        self.width = width
        self.layers = nn.Sequential(
            nn.BatchNorm1d(INPUTS, eps=3e-3, affine=False),
            nn.Dropout(0.15),
            nn.Linear(INPUTS, width),
            nn.SiLU(),
            nn.Linear(width, width),
            nn.SiLU(),
            nn.Linear(width, 2 * len(SOFTNESSES) + 1),
        )

    def forward(self, inputs: Tensor) -> Forecast:
        steps, harms, sharp = self.layers(inputs).split(len(SOFTNESSES), 1)
        return Forecast(steps.cumsum(1), harms, sharp[:, 0])
