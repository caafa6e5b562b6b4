"""The blur of a lens in one plane, from scalar diffraction at a round pupil."""

import functools
import math

import torch
from torch import Tensor

ABERRATIONS = ("defocus", "astigmatism", "oblique astigmatism", "coma x", "coma y", "spherical")
"""Zernike terms, each in radians of root mean square phase."""

_LEAST_SAMPLES = 24
_SUBPIXELS = 2


def plane_psf(cutoff: Tensor, aberrations: Tensor, size: int) -> Tensor:
    """Return ``(..., size, size)`` PSFs of sum 1.

    `cutoff`, ``(...)``, is the highest frequency that the lens passes, ``2 NA / wavelength``,
    in cycles a pixel. `aberrations` is ``(..., 6)``.
    """
    _, modes, _ = grid = _pupil(_samples(cutoff, size), cutoff.device)
    return _normalised(_intensity(grid, cutoff, torch.tensordot(aberrations, modes, 1), size))


def frame_size(cutoff: float, aberration: float) -> int:
    """Return a side that holds three Airy rings, and the spread of this much aberration."""
    return 2 * math.ceil((3.2 + 2.4 * aberration) / cutoff + 1) + 1


def _samples(cutoff: Tensor, size: int) -> int:
    """Sample enough that the PSF, which repeats every ``samples / cutoff`` px, does not wrap."""
    return max(_LEAST_SAMPLES, 8 * math.ceil(1.5 * size * cutoff.max().item() / 8))


@functools.lru_cache(maxsize=16)
def _pupil(samples: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Return the coordinates along a side, the Zernike terms and the aperture."""
    axis = (torch.arange(samples, device=device) - (samples - 1) / 2) * (2 / (samples - 1))
    y, x = torch.meshgrid(axis, axis, indexing="ij")
    squared = x * x + y * y
    modes = [
        3**0.5 * (2 * squared - 1),
        6**0.5 * (x * x - y * y),
        6**0.5 * 2 * x * y,
        # Coma has less tilt here than Zernike's, so that the centre of mass stays in place.
        8**0.5 * (3 * squared - 3) * x,
        8**0.5 * (3 * squared - 3) * y,
        5**0.5 * (6 * squared * squared - 6 * squared + 1),
    ]
    return axis, torch.stack(modes), ((1 - squared.sqrt()) * (samples - 1) / 2 + 0.5).clamp(0, 1)


def _intensity(
    grid: tuple[Tensor, Tensor, Tensor], cutoff: Tensor, phase: Tensor, size: int
) -> Tensor:
    """Transform the pupil by matrices, which unlike an FFT take any scale."""
    axis, _, aperture = grid
    count = _SUBPIXELS * size
    places = (torch.arange(count, device=axis.device) - (count - 1) / 2) / _SUBPIXELS
    angles = math.pi * cutoff[..., None, None] * places[:, None] * axis
    waves = torch.complex(angles.cos(), angles.sin())
    field = waves @ torch.complex(aperture * phase.cos(), aperture * phase.sin()) @ waves.mT
    fine = field.real.square() + field.imag.square()
    return fine.unflatten(-1, (size, -1)).sum(-1).unflatten(-2, (size, -1)).sum(-2)


def _normalised(planes: Tensor) -> Tensor:
    return planes / planes.sum((-2, -1), keepdim=True)
