"""The network that reads a microscope's PSF from the spectra of a stack."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from napari_dprior.optics import MODALITIES

BANDS = (25, 20)
"""How many axial frequencies, and how many lateral rings, its maps have."""
MAPS, LEVELS, PARAMETERS = 18, 9, 18
DIRECTIONS = (0, 1, -1)
"""0 for a PSF that does not vary with depth, and else `Microscope.direction`."""
_USUAL_CUTOFFS = (0.4, 0.3)
# A mean and a spread for each cut-off, and the modality.
_STATED = 4 + len(MODALITIES)


class Reading(NamedTuple):
    """What the network makes of each stack in a batch."""

    otf: Tensor
    """``(batch, *BANDS)``, complex: the mean about the axis."""
    blur_logit: Tensor
    """That the stack has any blur at all."""
    modalities: Tensor
    directions: Tensor
    """These two are logits."""
    terms: Tensor
    """``(batch, modalities + directions, 2, PARAMETERS)``, which `parameters` adds up."""

    def parameters(self, modality: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
        """Return the means and the log deviations of the parameters, given the two classes."""
        rows = torch.arange(len(self.terms), device=self.terms.device)
        both = self.terms[rows, modality] + self.terms[rows, len(MODALITIES) + direction]
        return both[:, 0], both[:, 1].clamp(-3, 2)


def stated_input(logs: Tensor, spreads: Tensor, modality: Tensor) -> Tensor:
    """Describe what the user stated, along the last axis.

    `logs` and `spreads` are those of the lateral and the axial cut-off, with a spread of 1 or more
    for one that is unknown. `modality` is 1 for one of the `MODALITIES` at most.
    """
    logs = logs.where(spreads < 1, logs.new_tensor(_USUAL_CUTOFFS).log())
    return torch.cat([logs + 1, -spreads.clamp(max=1).log() / 3, modality], -1)


class VolumeEstimator(nn.Module):
    """Convolutions over axial and lateral frequency, and then a perceptron."""

    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.width, wide, hidden = width, 2 * width, 256
        self.settings = nn.Linear(LEVELS + _STATED, width)
        self.enter = nn.Conv2d(MAPS + 4, width, 3, 1, 1)
        sizes = (
            (width, width, 1),
            (width, wide, 2),
            (wide, wide, 1),
            (wide, wide, 2),
            (wide, wide, 1),
        )
        self.inner = nn.ModuleList(nn.Conv2d(a, b, 3, stride, 1) for a, b, stride in sizes)
        self.narrow = nn.Conv2d(wide, 24, 1)
        self.join = nn.Linear(24 * 7 * 5 + wide + LEVELS + _STATED, hidden)
        self.deep = nn.Sequential(nn.SiLU(), nn.Linear(hidden, hidden), nn.SiLU())
        classes = len(MODALITIES) + len(DIRECTIONS)
        self._sizes = [1, len(MODALITIES), len(DIRECTIONS), classes * 2 * PARAMETERS]
        self.leave = nn.Linear(hidden, sum(self._sizes))
        self.draw = nn.Sequential(
            nn.Linear(hidden, 128), nn.SiLU(), nn.Linear(128, 2 * BANDS[0] * BANDS[1])
        )

    def forward(self, maps: Tensor, levels: Tensor, stated: Tensor, places: Tensor) -> Reading:
        """`places` is ``(2, *BANDS)``: the lateral and the axial frequency of each band."""
        settings = torch.cat([levels, stated], 1)
        relative = (places / stated[:, :2, None, None].sub(1).exp()).clamp(max=2)
        x = torch.cat([maps, 3 * places.expand_as(relative) - 0.7, 2 * relative - 1], 1)
        x = functional.silu(self.enter(x) + self.settings(settings)[..., None, None])
        for layer in self.inner:
            change = functional.silu(layer(x))
            x = x + change if x.shape == change.shape else change
        flat = functional.dropout(self.narrow(x).flatten(1), 0.1, self.training)
        x = self.join(torch.cat([flat, x.mean((2, 3)), settings], 1))
        x = x + self.deep(x)
        with torch.autocast(x.device.type, enabled=False):
            blur, modalities, directions, terms = self.leave(x.float()).split(self._sizes, 1)
            size, phase = self.draw(x.float()).unflatten(1, (2, *BANDS)).unbind(1)
        otf = torch.polar((2 * size - 8 * places.sum(0)).sigmoid(), phase * places[1].sign())
        return Reading(
            otf, blur[:, 0], modalities, directions, terms.unflatten(1, (-1, 2, PARAMETERS))
        )
