"""The size of a PSF."""

import torch
from torch import Tensor


def widths(psf: Tensor) -> tuple[float, float, float]:
    """Return the full widths at half maximum through the peak, in voxels, along z, y and x."""
    z, y, x = (int(at) for at in torch.unravel_index(psf.argmax(), psf.shape))
    return _width(psf[:, y, x], z), _width(psf[z, :, x], y), _width(psf[z, y], x)


def _width(line: Tensor, peak: int) -> float:
    values, total = (line / line[peak]).tolist(), 0.0
    for side in ([*values[peak:], 0], [*values[peak::-1], 0]):
        beyond = next(n for n, value in enumerate(side) if value < 0.5)
        total += beyond - (0.5 - side[beyond]) / (side[beyond - 1] - side[beyond])
    return total
