"""A disc: one number describes defocus better than a noisy free-form kernel."""

import torch
from torch import Tensor

from napari_dprior.blur import kernels
from napari_dprior.estimation.evidence import Evidence

_RADII = 15
_LEAST_RADIUS = 2.0
# In units of the misfit. A free-form kernel fits a little noise, so the disc may trail it.
_ALLOWANCE = 0.001
_LEAD = 0.0015


def best_of(kernel: Tensor, evidence: Evidence) -> Tensor:
    """Return a disc of about the kernel's spread if the spectrum shows its rings; else `kernel`.

    The disc must beat two kernels that have no rings: the Gaussian of that spread, and none.
    The Gaussian is never returned, as its spectrum cannot be told from a soft scene's.
    """
    radius = 2**0.5 * kernels.radius(kernel)
    if not _LEAST_RADIUS <= radius <= min(evidence.shape) / 8:
        return kernel
    frame = kernels.identity(2 * int(2.5 * radius) + 3, kernel.device)
    points = torch.cartesian_prod(kernels.offsets(frame), kernels.offsets(frame))
    gaussian = (-((points @ kernels.covariance(kernel).inverse()) * points).sum(1) / 2).exp()
    radii = radius * torch.linspace(0.72, 1.28, _RADII, device=kernel.device)
    discs = (radii[:, None] + 0.5 - points.norm(dim=1)).clamp(0, 1)
    shapes = [kernels.normalised(flat.view_as(frame)) for flat in (gaussian, *discs)]
    free, none, smooth, *ringed = evidence.misfits([kernel, frame, *shapes]).tolist()
    if min(ringed) < min(free + _ALLOWANCE, none - _LEAD, smooth - _LEAD):
        return shapes[1 + ringed.index(min(ringed))]
    return kernel
