"""Discs and Gaussians: few numbers describe defocus better than a noisy free-form kernel."""

import torch
from torch import Tensor

from napari_dprior.blur import kernels
from napari_dprior.blur.fourier import power, transfer
from napari_dprior.solver.evidence import Evidence

_DISC_SCALES = 15


def candidates(kernel: Tensor, max_size: int, evidence: Evidence) -> list[Tensor]:
    """Return the Gaussian with a kernel's spread, and the likeliest disc near that spread.

    A disc's rings in the spectrum fix its radius. A Gaussian's spectrum resembles a soft
    scene's, so its width has to come from the edges, by way of the free-form kernel.
    """
    spread = kernels.covariance(kernel)
    size = min(max_size, 2 * int(3.5 * spread.diagonal().max().sqrt().item() + 1) + 1)
    line = torch.arange(size, device=kernel.device) - size // 2
    points = torch.cartesian_prod(line, line).float()
    gaussian = (-((points @ spread.inverse()) * points).sum(1) / 2).exp().view(size, size)

    scales = torch.linspace(0.7, 1.26, _DISC_SCALES, device=kernel.device)
    radii = ((2 * spread.trace()).sqrt() * scales).clamp(0.5, size / 2)
    discs = (radii[:, None] + 0.5 - points.norm(dim=1)).clamp(0, 1).view(-1, size, size)
    discs = discs / discs.sum((1, 2), keepdim=True)
    likeliest = evidence.fit(power(transfer(discs, evidence.shape))).misfit.argmin()
    return [kernels.normalised(gaussian), discs[likeliest]]
