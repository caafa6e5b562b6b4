"""Kernels that are wrong in the ways that blind estimates are."""

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.simulation.exposure import Dice, distorted, smoothed


def mistaken_pair(kernel: Tensor, kernel_error: Tensor) -> tuple[Tensor, Tensor]:
    """Return true kernels and estimates of them, which differ more as `kernel_error` nears 1."""
    dice, size = Dice(kernel), kernel.shape[-1]

    def amount(most: float) -> Tensor:
        return kernel_error * dice.uniform(0, most) * dice.chance(0.6)

    def field(smoothness: Tensor) -> Tensor:
        values = smoothed(torch.randn_like(kernel), smoothness)
        return values / values.std((2, 3), keepdim=True)

    softer = kernel.lerp(
        smoothed(kernel, dice.uniform(0.6, 1.6)).clamp(min=0), amount(1).clamp(max=1)
    )
    too_soft = dice.chance(0.5)
    true, guess = kernel.where(too_soft, softer), softer.where(too_soft, kernel)
    squares = (torch.arange(size, device=kernel.device) - size // 2).square()
    radius = (kernel * (squares + squares[:, None])).sum((2, 3), True).sqrt() + 1e-3
    # A long trail is known to about a pixel, and a lens's width to about a fifth.
    slack = (1 / radius).clamp(min=0.02, max=0.25)
    warp = 0.4 * amount(1) * torch.randn_like(kernel[..., :2, :2])
    warp += amount(1.2) * dice.uniform(-1, 1.2).sign() * torch.eye(2, device=kernel.device)
    guess = distorted(guess, slack * warp).clamp(min=0)
    # An estimate of a lens is smooth, but may miss what is not round about it.
    is_compact = (kernel.square().sum((2, 3), True) * radius.square() < 0.35) & dice.chance(0.75)
    turned = torch.stack([guess.rot90(turns, (2, 3)) for turns in range(4)]).mean(0)
    is_round = functional.cosine_similarity(turned.flatten(1), guess.flatten(1)) > 0.85
    is_smooth = is_compact & is_round.view(-1, 1, 1, 1)
    rough = guess * (amount(0.6) * field(dice.uniform(0.5, 3))).exp()
    rough = rough * (rough >= amount(0.2) * rough.amax((2, 3), True))
    halo = smoothed(guess, dice.uniform(1, 6)).clamp(min=0)
    clutter = (field(dice.uniform(0.4, 1.2)) - dice.uniform(0, 1.5)).clamp(min=0) * halo
    rough = _normalised(rough) + amount(0.3) * _normalised(clutter)
    skirt = amount(0.3) * dice.uniform(-1, 1)
    smooth = (guess.lerp(turned, amount(1).clamp(max=1)) + skirt * halo).clamp(min=0)
    return _normalised(true), _normalised(smooth.where(is_smooth, rough))


def _normalised(kernel: Tensor) -> Tensor:
    return kernel / (kernel.sum((2, 3), True) + 1e-12)
