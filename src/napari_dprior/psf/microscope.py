"""A microscope's 3D point spread function, in voxels."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import special
from torch import Tensor

from napari_dprior.array_types import Index
from napari_dprior.operators.volume import faded
from napari_dprior.psf import zernike
from napari_dprior.psf.objective import PERIOD, Light, Objective

SCANNING = ("confocal", "spinning-disc", "two-photon")
"""The modalities that excite through the objective, one point at a time."""

# Half the frame, in depths of focus and in units of the resolution; and its limits in voxels.
_REACH, _HAZE_REACH = (6.0, 8.0), (10.0, 14.0)
_MIN_REACH, _MIN_HAZE_REACH, _MAX_REACH = (3, 5), (28, 32), (48, 64)
# The product of two PSFs has twice their bandwidth, so it is formed on this finer grid.
_FINE_STEP, _FINE_SAMPLES = 0.25, 80
_AIRY_RADIUS = 1.22
# In units of the resolution. This radius comes nearest to the exact integral on the axis.
_FINEST_CAUSTIC = 0.5
# Far smaller numbers are subnormal in float32, and a hundred times slower.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class Microscope:
    """An objective, the way in which it sections, and what softens its image.

    Unless they say otherwise, lengths across are in units of the resolution, ``1 / cutoff`` pixels,
    and lengths along z in depths of focus, ``1 / axial`` planes.
    """

    modality: str
    cutoff: float
    """``2 NA / wavelength``, in cycles a pixel."""
    axial: float
    """The highest axial frequency of the pupil, ``n (1 - cos) / wavelength``, in cycles a plane."""
    sine: float
    """The numerical aperture over the immersion medium's refractive index."""

    index_ratio: float = 1.0
    """The specimen's refractive index over the immersion medium's."""
    depth: float = 0.0
    """How far the focus has moved from the coverslip, in planes."""
    direction: int = 1
    """1 if later planes lie deeper in the specimen, and -1 if they lie nearer the coverslip."""

    aberrations: tuple[float, ...] = (0.0,) * len(zernike.NAMES)
    apodisation: float = 0.0
    """The pupil's amplitude falls by this exponent from its middle to its rim."""
    decentring: tuple[float, float] = (0.0, 0.0)
    """It rises by these exponents along y and x, which makes the cones lopsided."""
    shear: tuple[float, float] = (0.0, 0.0)
    """How far the PSF moves along y and x in each depth of focus."""

    pinhole: float = 1.0
    """Its diameter in Airy units."""
    stokes: float = 1.08
    """The emitted wavelength over the exciting one."""
    thickness: float = math.inf
    """The full width at half maximum of a light sheet.

    In widefield, that of the haze along z: a measured bead loses its far haze to the background.
    """
    sheet_offset: float = 0.0
    """How far the sheet lies from the focus, in thicknesses."""
    sheet_order: float = 2.0
    """2 for a Gaussian profile; more is flatter, and less has longer tails."""
    leak: float = 0.0
    """Widefield light that is not sectioned: a disc's crosstalk, or the tails of a sheet."""

    softness: tuple[float, float] = (0.0, 0.0)
    """The variance of a Gaussian blur along z and across, as from vibration or a bead's size."""
    skirt: float = 0.0
    """The share of the light that is scattered."""
    skirt_width: tuple[float, float] = (1.0, 3.0)
    """Its standard deviation along z and across."""
    skirt_offset: float = 0.0
    """How far its middle lies from the focus, along z."""

    @property
    def varies_with_depth(self) -> bool:
        return self.index_ratio != 1

    def deeper(self, planes: float) -> "Microscope":
        """Return the microscope as it is this many planes later in the stack."""
        return replace(self, depth=max(0.0, self.depth + self.direction * planes))

    def frame(self, stack: Index) -> Index:
        """Return odd sides that hold the PSF, as far as a stack of this shape can show it."""
        hazy = self.modality in ("widefield", "spinning-disc") or (
            self.modality == "lightsheet" and self.thickness > _REACH[0]
        )
        reach, least = (_HAZE_REACH, _MIN_HAZE_REACH) if hazy else (_REACH, _MIN_REACH)
        wanted = reach[0] / self.axial, reach[1] / self.cutoff
        shown = stack[0] // 2 + min(4, stack[0] // 4), max(stack[1:]) // 2
        depth, side = (
            2 * min(max(low, math.ceil(want)), most, seen) + 1
            for low, want, most, seen in zip(least, wanted, _MAX_REACH, shown, strict=True)
        )
        return depth, side, side

    def psf(self, frame: Index) -> Tensor:
        """Return the PSF on the CPU, with sum 1 and its best focus in the middle plane.

        It fades out towards both ends, since a sudden end would be restored as a false plane.
        """
        return faded(self.planes(frame))

    def planes(self, frame: Index) -> Tensor:
        """Return the light of a point in each plane of the frame, at any scale."""
        offsets = self._offsets_in_a_plane()
        planes = (_offsets(frame[0])[:, None] + torch.tensor(offsets)).flatten()
        distances = tuple((planes * self.axial).tolist())
        if self.modality in SCANNING:
            light = self._scanned(distances, frame)
            if self.leak:
                light += self.leak * self._widefield(distances, frame)
        else:
            lit = self._illumination(planes, 1 / len(offsets))
            light = self._widefield(distances, frame) * lit[:, None, None]
        light = light.unflatten(0, (frame[0], -1)).mean(1)
        light = _smoothed(light, 0, self.softness[0] / self.axial**2)
        if self.skirt:
            along, across = np.square(np.divide(self.skirt_width, (self.axial, self.cutoff)))
            scattered = _smoothed(_smoothed(_smoothed(light, 0, along), 1, across), 2, across)
            if self.skirt_offset:
                scattered = _shifted(scattered, self.skirt_offset / self.axial)
            light = light.lerp(scattered, self.skirt)
        return light.clamp_(min=0)

    def _offsets_in_a_plane(self) -> tuple[float, ...]:
        """Return where a plane is sampled: at several places, if it is too thick for Nyquist."""
        bandwidth = self.axial * (1.4 if self.modality in SCANNING else 1)
        spread = min(1 / 3, (bandwidth - 0.6) / 1.5)
        return (-spread, 0.0, spread) if spread > 0 else (0.0,)

    def _illumination(self, planes: Tensor, slab: float) -> Tensor:
        width = self.thickness / self.axial
        if width == math.inf:
            return torch.ones_like(planes)
        # The mean over the slab, so that a sheet may be thinner than a plane.
        places = planes[:, None] + slab * (torch.arange(9) - 4) / 9
        sheet = (-((2 * (places / width - self.sheet_offset)).abs() ** self.sheet_order)).clamp(
            min=-40
        )
        sheet = sheet.exp2().mean(1)
        return (sheet / sheet.max()).lerp(torch.ones(()), self.leak)

    def _light(self, distances: tuple[float, ...], scale: float = 1.0) -> Light:
        """Return the objective's light at a wavelength that is `scale` times shorter."""
        objective = Objective(
            self.sine,
            self.index_ratio,
            scale * self.direction * self.depth * self.axial if self.varies_with_depth else 0.0,
            tuple(scale * term for term in self.aberrations),
            self.apodisation,
            self.decentring,
        )
        return _cached_light(objective, tuple(scale * distance for distance in distances))

    def _widefield(self, distances: tuple[float, ...], frame: Index) -> Tensor:
        light = self._light(distances)
        planes = _cone(light, self.cutoff, frame)
        near = torch.tensor(distances)[light.is_near]
        planes[light.is_near] += self._in_pixels(light.near, 0.5, near, frame)
        return planes

    def _scanned(self, distances: tuple[float, ...], frame: Index) -> Tensor:
        """Multiply the excitation by what is detected, scaled so that the focus holds about 1."""
        places = torch.fft.fftfreq(_FINE_SAMPLES) * _FINE_SAMPLES * _FINE_STEP
        radius = _AIRY_RADIUS * self.pinhole

        def fine(scale: float, hole: float) -> Tensor:
            light = self._light(distances, scale)
            planes = torch.zeros(len(distances), _FINE_SAMPLES, _FINE_SAMPLES)
            spectrum = torch.fft.rfft2(light.near) * _disc_transfer(hole)
            planes[light.is_near] = _sampled(spectrum, PERIOD, scale * places, scale * places)
            return planes

        # A disc's microlenses focus the laser, so its excitation is nearly that of a point too.
        excitation = fine(self.stokes, 0)
        product = excitation * (excitation if self.modality == "two-photon" else fine(1, radius))
        product /= product.sum((1, 2)).max()
        return self._in_pixels(product, _FINE_STEP, torch.tensor(distances), frame)

    def _in_pixels(self, planes: Tensor, step: float, distances: Tensor, frame: Index) -> Tensor:
        """Soften and shear finely sampled planes, and collect their light in pixels."""
        count = planes.shape[-1]
        filters = []
        for frequencies, shear in zip(
            (torch.fft.fftfreq(count, step), torch.fft.rfftfreq(count, step)),
            self.shear,
            strict=True,
        ):
            gain = (-2 * math.pi**2 * self.softness[1] * frequencies.square()).exp()
            gain = gain * torch.sinc(frequencies * self.cutoff) * self.cutoff / step
            filters.append(gain * (-2j * math.pi * shear * distances[:, None] * frequencies).exp())
        spectrum = torch.fft.rfft2(planes) * filters[0][:, :, None] * filters[1][:, None]
        rows, columns = (_offsets(side) * self.cutoff for side in frame[1:])
        return _sampled(spectrum, count * step, rows, columns)


@functools.lru_cache(maxsize=8)
def _cached_light(objective: Objective, distances: tuple[float, ...]) -> Light:
    """Keep the light for a fit, many of whose parameters leave the objective as it is."""
    return objective.light(torch.tensor(distances))


def _offsets(length: int) -> Tensor:
    return torch.arange(length) - float(length // 2)


def _sampled(spectrum: Tensor, period: float, rows: Tensor, columns: Tensor) -> Tensor:
    """Evaluate planes, given by their `rfft2`, at any places. Beyond one period they are 0."""
    count = spectrum.shape[-2]
    down, across = (
        (2j * math.pi * places[:, None] * frequencies(count, period / count)).exp()
        * (places.abs() <= period / 2)[:, None]
        for places, frequencies in ((rows, torch.fft.fftfreq), (columns, torch.fft.rfftfreq))
    )
    across[:, 1:] *= 2  # For the half of the spectrum that is not stored.
    return (down @ (spectrum @ across.T)).real / count**2


def _disc_transfer(radius: float) -> Tensor:
    count = 2 * PERIOD
    frequency = torch.fft.fftfreq(count, 0.5)[:, None].hypot(torch.fft.rfftfreq(count, 0.5))
    angle = (2 * math.pi * radius * frequency).clamp(min=1e-4)
    return 2 * torch.special.bessel_j1(angle) / angle


def _cone(light: Light, cutoff: float, frame: Index) -> Tensor:
    """Spread the rays of each plane over rings of pixels."""
    radius = _offsets(frame[1])[:, None].hypot(_offsets(frame[2]))
    edges = (torch.arange(int(radius.max()) + 3.0) - 0.5).clamp(min=1e-3)
    # Spherical aberration sends whole rings of rays onto the axis, where diffraction spreads them.
    landing = light.ray_radii.hypot(torch.tensor(_FINEST_CAUSTIC)) / cutoff + 0.1
    # Each ring is blurred into its neighbours, on a logarithmic scale so that the axis stays even.
    blur = 0.02 * landing + torch.gradient(landing, dim=1)[0].abs() / 2 + 0.3 / cutoff
    steepness = (landing / blur).clamp(min=2)[..., None]
    within = (edges.log() - landing.log()[..., None]).mul_(steepness).clamp_(-30, 30).sigmoid_()
    enclosed = (light.ray_shares[:, None] @ within)[:, 0]
    density = enclosed.diff() / (math.pi * edges.square().diff())
    inner = radius.long()
    return density[:, inner].lerp(density[:, inner + 1], radius - inner)


def _shifted(values: Tensor, planes: float) -> Tensor:
    places = _offsets(len(values))
    return torch.tensordot((1 - (places[:, None] - planes - places).abs()).clamp(min=0), values, 1)


def _smoothed(values: Tensor, axis: int, variance: float) -> Tensor:
    """Blur by the discrete Gaussian (Lindeberg 1990), whose variance is exact however small."""
    if not variance:
        return values
    places = np.arange(values.shape[axis])
    taps = special.ive(places, variance).clip(_NEGLIGIBLE)[abs(places[:, None] - places)]
    return (values.movedim(axis, -1) @ torch.from_numpy(taps).float()).movedim(-1, axis)
