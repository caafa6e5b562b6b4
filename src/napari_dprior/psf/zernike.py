"""The Zernike terms of a 3D PSF. Each coefficient is in radians of root mean square phase."""

import math
from collections.abc import Sequence

import torch
from scipy import special
from torch import Tensor

# The radial and the azimuthal order. A negative one takes the sine of the angle.
_ORDERS = {
    "astigmatism": (2, 2),
    "oblique astigmatism": (2, -2),
    "coma x": (3, 1),
    "coma y": (3, -1),
    "spherical": (4, 0),
    "trefoil x": (3, 3),
    "trefoil y": (3, -3),
    "second astigmatism": (4, 2),
    "second oblique astigmatism": (4, -2),
    "quadrafoil": (4, 4),
    "oblique quadrafoil": (4, -4),
    "second coma x": (5, 1),
    "second coma y": (5, -1),
    "second spherical": (6, 0),
}
NAMES = tuple(_ORDERS)
"""Tilt and defocus are left out, since they only move the PSF."""
ROUND = torch.tensor([azimuthal == 0 for _, azimuthal in _ORDERS.values()])


def terms(**named: float) -> tuple[float, ...]:
    """Return all the coefficients, given some by their names, with _ for a space."""
    values = {name.replace("_", " "): value for name, value in named.items()}
    return tuple((dict.fromkeys(NAMES, 0.0) | values).values())


def modes(y: Tensor, x: Tensor) -> Tensor:
    """Return every term at these places in a pupil of radius 1."""
    radius, angle = y.hypot(x).clamp(max=1), torch.atan2(y, x)
    waves = [(m * angle).cos() if m >= 0 else (-m * angle).sin() for _, m in _ORDERS.values()]
    radials = [_radial(n, abs(m), radius) for n, m in _ORDERS.values()]
    return torch.stack(radials) * torch.stack(waves)


def round_phase(coefficients: Sequence[float], radius: Tensor) -> Tensor:
    """Return the sum of the terms that depend on the radius alone."""
    pairs = zip(coefficients, _ORDERS.values(), strict=True)
    return torch.stack([value * _radial(n, 0, radius) for value, (n, m) in pairs if not m]).sum(0)


def _radial(n: int, m: int, radius: Tensor) -> Tensor:
    degree = (n - m) // 2
    values = special.eval_jacobi(degree, 0, m, 2 * radius.square().numpy() - 1)
    return math.sqrt((n + 1) * (2 if m else 1)) * radius**m * torch.from_numpy(values).float()
