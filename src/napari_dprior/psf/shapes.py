"""Kernels of a simple shape, in batches of ``(count, size, size)`` with sum 1."""

import torch
from torch import Tensor


def discs(radius: Tensor, rim: Tensor, size: int) -> Tensor:
    """Return discs whose edges fade over `rim` pixels."""
    y, x = _places(size, radius.device)
    inside = (radius[:, None, None] - y.hypot(x)) / rim[:, None, None]
    return _normalised((inside + 0.5).clamp(0, 1))


def gaussians(width: Tensor, stretch: Tensor, size: int) -> Tensor:
    """Return Gaussians of mean deviation `width`.

    `stretch`, ``(count, 2)``, is the log of their elongation across and along the diagonal.
    """
    amount, angle = stretch.norm(dim=1), stretch[:, 1].atan2(stretch[:, 0]) / 2
    along, beside = _turned(angle, size)
    long, short = ((width * (sign * amount / 2).exp())[:, None, None] for sign in (1, -1))
    return _normalised((-((along / long).square() + (beside / short).square()) / 2).exp())


def streaks(length: Tensor, angle: Tensor, width: Tensor, size: int) -> Tensor:
    """Return straight, even smears, softened by Gaussians of deviation `width`."""
    along, beside = (axis / (2**0.5 * width[:, None, None]) for axis in _turned(angle, size))
    half = (length / (2**1.5 * width))[:, None, None]
    return _normalised(((half - along).erf() + (half + along).erf()) * (-beside.square()).exp())


def _places(size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    offsets = torch.arange(size, device=device) - (size - 1) / 2
    return offsets[:, None], offsets


def _turned(angle: Tensor, size: int) -> tuple[Tensor, Tensor]:
    y, x = _places(size, angle.device)
    cos, sin = angle.cos()[:, None, None], angle.sin()[:, None, None]
    return x * cos + y * sin, y * cos - x * sin


def _normalised(kernels: Tensor) -> Tensor:
    kernels = kernels * (kernels > 1e-5)  # Denormal numbers would slow every later product.
    return kernels / kernels.sum((1, 2), keepdim=True)
