"""The light of a point behind an objective, from vectorial diffraction (Richards and Wolf 1959).

The point lies at some depth in a medium of its own (Gibson and Lanni 1992). Lengths across are in
units of the resolution, ``wavelength / 2 NA``, and lengths along z in depths of focus,
``wavelength / n (1 - cos)``.

Only light that lands near the axis is diffracted. The rest is a smooth cone, which rays describe
well. So the cost does not grow with the size of the PSF.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from napari_dprior.psf import zernike

PERIOD = 40
"""The side of the diffracted field, which is also the number of samples across the pupil."""

# Between these distances from the axis, and from the focus, rays take over from diffraction.
_NEAR_AXIS, _NEAR_FOCUS = (9.0, 16.0), (5.0, 7.0)
_RINGS = 128


class Light(NamedTuple):
    """Each plane holds a total of 1, near the axis and in the rays together."""

    near: Tensor
    """``(planes, 2 PERIOD, 2 PERIOD)``, in steps of a half, with the axis at index 0."""
    is_near: Tensor
    """Which of the planes that were asked for `near` holds."""
    ray_radii: Tensor
    """``(planes, rings)``: how far from the axis each ring of the pupil lands."""
    ray_shares: Tensor


@dataclass(frozen=True)
class Objective:
    """The fields are those of `Microscope`, but `depth` is in depths of focus, and signed."""

    sine: float
    index_ratio: float
    depth: float
    aberrations: tuple[float, ...]
    apodisation: float
    decentring: tuple[float, float]

    def light(self, distances: Tensor) -> Light:
        """Return the light in planes at these distances from the best focus."""
        radius = (torch.arange(_RINGS) + 0.5) / _RINGS * self._rim
        phases = self._round_phase(radius, distances + self._best_focus)
        slopes = torch.gradient(phases, spacing=self._rim / _RINGS, dim=1)[0]
        radii = slopes.abs() / math.pi
        diffracted = _fading(radii, _NEAR_AXIS) * _fading(distances.abs(), _NEAR_FOCUS)[:, None]
        power = radius * sum(part.square() for part in self._amplitudes(radius))
        is_near = distances.abs() < _NEAR_FOCUS[1]
        near = self._diffracted(distances[is_near], diffracted[is_near].sqrt())
        return Light(near, is_near, radii, (1 - diffracted) * power / power.sum())

    def _diffracted(self, distances: Tensor, ring_amplitudes: Tensor) -> Tensor:
        y, x, radius, modes = _pupil()
        rings = (radius / self._rim * _RINGS).long().clamp(max=_RINGS - 1)
        aperture = ((self._rim - radius) * PERIOD / 2 + 0.5).clamp(0, 1).sqrt()
        aperture = aperture * (self.decentring[0] * y + self.decentring[1] * x).exp()
        inside = radius.clamp(max=self._rim * (1 - 0.5 / _RINGS))
        phase = self._round_phase(inside, distances + self._best_focus)
        phase = phase + torch.tensordot(torch.tensor(self.aberrations) * ~zernike.ROUND, modes, 1)
        amplitude = ring_amplitudes[:, rings]
        wave = torch.complex(amplitude * phase.cos(), amplitude * phase.sin())
        even, axial, crossed = self._amplitudes(inside)
        angle = torch.atan2(y, x)
        parts = [even, axial * angle.cos(), axial * angle.sin()]
        parts += [crossed * (2 * angle).cos(), crossed * (2 * angle).sin()]
        pupils = torch.stack(parts) * aperture
        side = 2 * PERIOD
        light = torch.zeros(len(distances), side, side, 2)
        for pupil in pupils / pupils.norm() / side:
            field = torch.view_as_real(torch.fft.ifft2(wave * pupil, (side, side), norm="forward"))
            light.addcmul_(field, field)
        return light[..., 0] + light[..., 1]

    @property
    def _rim(self) -> float:
        """No light leaves a thinner medium beyond its critical angle."""
        return min(1.0, self.index_ratio / self.sine)

    def _cosines(self, radius: Tensor) -> tuple[Tensor, Tensor]:
        """Return the cosines of a ray's angle in the immersion medium and in the specimen."""
        squared = (self.sine * radius).square()
        return (1 - squared).sqrt(), (1 - squared / self.index_ratio**2).clamp(min=0).sqrt()

    def _amplitudes(self, radius: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the pupil's three radial terms for a dipole that turns freely.

        They include Fresnel's transmission out of the specimen, and the aplanatic factor.
        """
        outer, inner = self._cosines(radius)
        ratio = self.index_ratio
        common = (outer.sqrt()) * (-self.apodisation * radius.square()).exp()
        across, along = common / (ratio * inner + outer), common / (inner + ratio * outer)
        axial = along * self.sine * radius / ratio
        return (along * inner + across) / 2**0.5, axial, (along * inner - across) / 2**0.5

    def _round_phase(self, radius: Tensor, distances: Tensor) -> Tensor:
        """Return the phase of defocus, depth and spherical aberration in each plane."""
        outer, inner = self._cosines(radius)
        per_depth = 2 * math.pi / (1 - math.sqrt(1 - self.sine**2))
        phase = per_depth * self.depth * (inner / self._focal_ratio - outer)
        phase = phase + zernike.round_phase(self.aberrations, radius)
        return phase - per_depth * distances.view(-1, *[1] * radius.ndim) * outer

    @functools.cached_property
    def _focal_ratio(self) -> float:
        """How much of the specimen's phase is mere defocus, which moves the PSF along z."""
        radius = ((torch.arange(_RINGS) + 0.5) / _RINGS).sqrt() * self._rim
        outer, inner = (cosine - cosine.mean() for cosine in self._cosines(radius))
        return float(inner @ outer / (outer @ outer))

    @functools.cached_property
    def _best_focus(self) -> float:
        """Where the axis is brightest. A weighted mean changes smoothly, as a fit needs."""
        radius = (torch.arange(_RINGS) + 0.5) / _RINGS * self._rim
        distances = torch.linspace(-1, 1, 101) * (3 + 0.2 * abs(self.depth))
        phase, amplitude = (
            self._round_phase(radius, distances),
            self._amplitudes(radius)[0] * radius,
        )
        light = (phase.cos() @ amplitude).square() + (phase.sin() @ amplitude).square()
        weights = (light / light.max()) ** 8
        return float(weights @ distances / weights.sum())


def _fading(values: Tensor, span: tuple[float, float]) -> Tensor:
    """Return 1 below the span and 0 above it, with a cosine between."""
    return (((values - span[0]) / (span[1] - span[0])).clamp(0, 1) * math.pi).cos() / 2 + 0.5


@functools.cache
def _pupil() -> tuple[Tensor, Tensor, Tensor, Tensor]:
    axis = (torch.arange(PERIOD) + 0.5) * 2 / PERIOD - 1
    y, x = torch.meshgrid(axis, axis, indexing="ij")
    return y, x, y.hypot(x), zernike.modes(y, x)


ABERRATIONS = ("defocus", "astigmatism", "oblique astigmatism", "coma x", "coma y", "spherical")
"""Zernike terms, each in radians of root mean square phase."""

_MIN_SAMPLES = 24
_SUBPIXELS = 2


def plane_psf(cutoff: Tensor, aberrations: Tensor, size: int) -> Tensor:
    """Return ``(..., size, size)`` PSFs of sum 1.

    `cutoff`, ``(...)``, is the highest frequency that the lens passes, ``2 NA / wavelength``,
    in cycles a pixel. `aberrations` is ``(..., 6)``.
    """
    _, modes, _ = grid = _plane_pupil(_samples(cutoff, size), cutoff.device)
    return _normalised(_intensity(grid, cutoff, torch.tensordot(aberrations, modes, 1), size))


def frame_size(cutoff: float, aberration: float) -> int:
    """Return a side that holds three Airy rings, and the spread of this much aberration."""
    return 2 * math.ceil((3.2 + 2.4 * aberration) / cutoff + 1) + 1


def _samples(cutoff: Tensor, size: int) -> int:
    """Sample enough that the PSF, which repeats every ``samples / cutoff`` px, does not wrap."""
    return max(_MIN_SAMPLES, 8 * math.ceil(1.5 * size * cutoff.max().item() / 8))


@functools.lru_cache(maxsize=16)
def _plane_pupil(samples: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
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
