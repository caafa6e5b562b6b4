"""A microscope's point spread function, from scalar diffraction at a round pupil."""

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


def volume_psf(
    cutoff: Tensor, aberrations: Tensor, size: int, depths: Tensor, sine: float
) -> Tensor:
    """Return a ``(depths, size, size)`` widefield PSF, whose brightest plane has sum 1.

    `depths` are distances from the focus, in wavelengths in the medium, and `sine` is the
    numerical aperture over the medium's refractive index.
    """
    # Light far from the focus spreads beyond the frame, and must not wrap back into it.
    cone = 4 * depths.abs().max() * sine**2 / math.sqrt(max(1 - sine**2, 0.05)) / cutoff
    axis, modes, _ = grid = _pupil(_samples(cutoff, size + int(cone)), cutoff.device)
    phase = torch.tensordot(aberrations, modes, 1) - _delay(axis, depths, sine)
    planes = _intensity(grid, cutoff, phase, size)
    return planes / planes.sum((1, 2)).max()


def best_focus(aberrations: Tensor, sine: float) -> float:
    """Return the depth, in wavelengths in the medium, at which the axis is brightest."""
    axis, modes, aperture = _pupil(_LEAST_SAMPLES, aberrations.device)
    depths = torch.linspace(-2.5, 2.5, 251, device=axis.device) / (1 - math.sqrt(1 - sine**2))
    phase = torch.tensordot(aberrations, modes, 1) - _delay(axis, depths, sine)
    light = sum((aperture * part(phase)).sum((1, 2)).square() for part in (torch.cos, torch.sin))
    return depths[torch.as_tensor(light).argmax()].item()


def _delay(axis: Tensor, depths: Tensor, sine: float) -> Tensor:
    cosine = (1 - sine**2 * (axis[:, None].square() + axis.square()).clamp(max=1)).sqrt()
    return 2 * math.pi * depths[:, None, None] * cosine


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
