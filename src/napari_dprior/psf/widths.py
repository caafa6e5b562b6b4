"""The size of a PSF."""

import torch
from torch import Tensor

_POWERS = (4.0, 2.5, 1.6)
# That of one voxel.
_LEAST_VARIANCE = 1 / 12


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


def extents(psf: Tensor) -> Tensor:
    """Return how far the core, the shoulders and the haze reach, along z and then across.

    They are the logarithms of standard deviations, in voxels, of three powers of the PSF. Unlike
    the widths at half maximum, they change smoothly with it.
    """
    powers = (
        (psf / psf.max())
        .clamp(min=1e-8)
        .log()
        .mul(psf.new_tensor(_POWERS).view(-1, 1, 1, 1))
        .exp_()
    )
    variances = []
    for others in ((2, 3), (1, 3), (1, 2)):
        profiles = powers.sum(others)
        profiles /= profiles.sum(1, True)
        places = torch.arange(profiles.shape[1], device=psf.device) - profiles.shape[1] / 2
        variances.append(profiles @ places**2 - (profiles @ places) ** 2 + _LEAST_VARIANCE)
    return torch.cat([variances[0], (variances[1] + variances[2]) / 2]).log() / 2
