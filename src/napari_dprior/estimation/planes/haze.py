"""The skirt of out-of-focus light in a single widefield plane."""

from collections.abc import Callable

import torch
from torch import Tensor

from napari_dprior.estimation.planes.clues import Clues
from napari_dprior.estimation.planes.inference import coarser
from napari_dprior.estimation.planes.reduction import informative
from napari_dprior.networks.estimator import HAZE_WIDTHS
from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import frequencies, irfft, rfft

_SIDE, _FRAME = 256, 23
# In deviations of the broadest Gaussian.
_REACH = 2.2


def haze_shares(clues: Clues, check: Callable[[], None]) -> Tensor:
    """Return the shares of the light in focus, and at each of the `HAZE_WIDTHS`.

    The network sees the planes halved, so that its view spans the skirt.
    """
    looks = clues.looks(informative(coarser(clues.level.observed), _SIDE), 1, check)
    found = looks.repeated(looks.first(_FRAME), 3)[1:]
    return torch.cat([one.opinion.haze for one in found]).softmax(1).mean(0)


def with_haze(kernel: Tensor, shares: Tensor, most: int) -> Tensor:
    """Spread a kernel, or each of a grid, over a frame of at `most` that side."""
    size = max(kernel.shape[-1], min(most, int(2 * _REACH * HAZE_WIDTHS[-1])) | 1)
    shape = (2 * size + 1,) * 2
    down, across = frequencies(shape, kernel.device)
    widths = kernel.new_tensor([0, *HAZE_WIDTHS])[:, None, None]
    gains = torch.tensordot(shares, (-0.5 * widths**2 * (down**2 + across**2)).exp(), 1)
    spread = irfft(rfft(kernels.framed(kernel, shape[0])) * gains, shape)
    spread = kernels.framed(spread, size).clamp(min=0)
    return spread / spread.sum((-2, -1), True)
