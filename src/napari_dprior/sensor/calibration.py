"""Between an image's own units and the solvers' unit contrast."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from napari_dprior.array_types import Pixels
from napari_dprior.sensor.compression import Compression
from napari_dprior.sensor.defects import WIDE_SKIRT, find_padding
from napari_dprior.sensor.illumination import Illumination
from napari_dprior.sensor.jitter import Jitter
from napari_dprior.sensor.model import Sensor, contrast_range
from napari_dprior.sensor.noise import Noise
from napari_dprior.sensor.observation import Observation

_MAX_CONTRAST = 1e4
_LINEAR_RANGE = 4.0
_RIM_OF_WHITE = 0.95
_FLOAT32_RANGE = (1e-33, 1e34)
# The range grows if so many spots lie this many ranges high, and the noise is above this share.
_BRIGHTEST_SPOTS, _FAR_BEYOND, _DIM = 5, 3.0, 0.04
_MEASURED_VOXELS = 2**18
# The box in which a filter along z is looked for.
_NEIGHBOURING_PLANES = (24, 96, 96)
# The noise model puts a volume's background a little low, and haze puts its darkest voxels far
# above it. The background is taken to lie this share of the way between them.
_BACKGROUND_SHARE = 0.15


@dataclass(frozen=True)
class ChannelCalibration:
    """The units and the sensor of one channel that is not blank."""

    offset: float
    contrast: float
    sensor: Sensor
    spread: float
    """The standard deviation of the values, in the image's units."""
    gamma: float = 1.0
    """The power that turns the image's values into light; the other fields are in light."""
    background: float = 0.0
    """As for `Observation`."""
    illumination: Illumination | None = None
    """Of a volume's planes."""
    jitter: Jitter = Jitter()  # noqa: RUF009

    @classmethod
    def measure(
        cls,
        pixels: Pixels,
        device: torch.device,
        compression: Compression | None = None,
        gamma: float = 1.0,
    ) -> "ChannelCalibration | None":
        """Measure a plane, or some planes of a volume. Return None if it is blank."""
        some = pixels[:: 1 + pixels.size // _MEASURED_VOXELS] if pixels.ndim == 3 else pixels
        found = cls._of_planes(some, device, compression, gamma)
        if found is None and some.size < pixels.size:
            found = cls._of_planes(pixels, device, compression, gamma)
        if found is None or pixels.ndim == 2:
            return found
        sides = zip(pixels.shape, _NEIGHBOURING_PLANES, strict=True)
        middle = pixels[tuple(slice(max(0, n - most) // 2, (n + most) // 2) for n, most in sides)]
        return replace(found, sensor=found.sensor.with_axial_filter(found.to_unit(middle, device)))

    @classmethod
    def _of_planes(
        cls, pixels: Pixels, device: torch.device, compression: Compression | None, gamma: float
    ) -> "ChannelCalibration | None":
        planes = math.prod(pixels.shape[:-2])
        pixels = _power(_missing_as_nan(pixels.reshape(-1, pixels.shape[-1])), gamma)
        low, high = contrast_range(torch.from_numpy(pixels)[None, None])
        if high <= low:
            return None
        if gamma != 1:  # In linear light, a few lamps would leave the scene no contrast.
            high = min(high, low + _LINEAR_RANGE * float(np.nanmean(np.abs(pixels - low))))

        def sensor_up_to(top: float) -> Sensor:
            hidden = _artefacts(compression, gamma, low, top - low) if compression else None
            unit = _scaled(pixels, low, top - low).to(device)[None, None]
            return Sensor.measure(unit, hidden, planes)

        sensor = sensor_up_to(high)
        if sensor.skirt < WIDE_SKIRT and sensor.noise.typical > _DIM and gamma == 1:
            # The range has left out pixel-sized spots, and in so dim an image a network would
            # take them for noise.
            mended = sensor.faults(_scaled(pixels, low, high - low).to(device)[None, None]).mended
            if (top := mended.flatten().topk(_BRIGHTEST_SPOTS).values[-1].item()) > _FAR_BEYOND:
                high = low + min(top, sensor.noise.typical / _DIM) * (high - low)
                sensor = sensor_up_to(high)
        zero = -low / (high - low) if np.nanmin(pixels) >= 0 else -math.inf
        if compression:
            sensor = _clipped(sensor, compression.white, gamma, pixels, low, high - low)
        if gamma != 1:  # Light under zero has no code.
            sensor = replace(sensor, floor=max(sensor.floor, zero))
        black = max(sensor.noise.offset, zero, sensor.floor)
        if sensor.cuts_off:  # The background was subtracted, so no light lies under the floor.
            black = (
                sensor.noise.offset if sensor.noise.shot else sensor.floor - sensor.noise.typical
            )
        sensor = replace(sensor, noise=replace(sensor.noise, black=black))
        spread = (high - low) * float(np.nanstd((pixels - low) / (high - low)))
        return cls(low, high - low, sensor, spread, gamma, black)

    def with_background(self, darkest: float) -> "ChannelCalibration":
        """Raise the background towards the darkest local mean, given in the image's units."""
        noise = self.sensor.noise
        gap = float(np.fmax(0, (darkest - self.offset) / self.contrast - noise.black))
        rise = min(gap, _BACKGROUND_SHARE * gap + noise.base**0.5)
        return replace(self, background=noise.black + rise)

    @property
    def black(self) -> float:
        """The value of no light, in the image's units."""
        return self.offset + self.contrast * self.sensor.noise.black

    @property
    def clarity(self) -> float:
        """The ratio of the range of values to the noise."""
        return 1 / self.sensor.noise.typical

    @property
    def fits_float32(self) -> bool:
        return _FLOAT32_RANGE[0] < abs(self.offset) + self.contrast < _FLOAT32_RANGE[1]

    def to_unit(self, pixels: Pixels, device: torch.device) -> Tensor:
        """Return the same shape at unit contrast, with NaN for missing pixels and padding."""
        unit = torch.empty(pixels.shape, device=device)
        for index in np.ndindex(pixels.shape[:-2]):  # Plane by plane, since float64 is large.
            light = _power(_missing_as_nan(pixels[index]), self.gamma)
            unit[index] = _scaled(light, self.offset, self.contrast)
        return unit

    def from_unit(self, values: Tensor) -> Pixels:
        light = values.cpu().numpy().astype(np.float64) * self.contrast + self.offset
        return _power(light, 1 / self.gamma)

    def observe(self, unit: Tensor, first_plane: int = 0, for_estimate: bool = True) -> Observation:
        """Return the observation of values from `to_unit`, which start at a plane of the stack."""
        observed = replace(self.sensor.observe(unit, for_estimate), background=self.background)
        observed = self.jitter.aligned(observed, first_plane)
        return self.illumination.evened(observed, first_plane) if self.illumination else observed


@dataclass(frozen=True)
class Calibration:
    """The channels of an image; None stands for one that passes through: blank, or alpha."""

    channels: tuple[ChannelCalibration | None, ...]
    compression: Compression | None = None

    @classmethod
    def measure(cls, pixels: Pixels, has_alpha: bool, device: torch.device) -> "Calibration":
        """Measure a ``(channels, *shape)`` plane or volume."""
        colours = pixels[:-1] if has_alpha else pixels
        compression = Compression.of(colours) if colours.ndim == 3 else None
        channels = [ChannelCalibration.measure(colour, device, compression) for colour in colours]
        return cls((*channels, *[None] * has_alpha), compression)

    def again(self, pixels: Pixels, device: torch.device, gamma: float = 1.0) -> "Calibration":
        """Measure the same channels in linear light, or with some pixels gone."""
        channels = [
            channel and ChannelCalibration.measure(colour, device, self.compression, gamma)
            for channel, colour in zip(self.channels, pixels, strict=True)
        ]
        return replace(self, channels=tuple(channels))

    def colours(self, pixels: Pixels) -> Pixels:
        """Return the channels that have contrast."""
        return pixels[[channel is not None for channel in self.channels]]

    @property
    def white(self) -> float | None:
        """The value at which highlights are cut off, if there is one."""
        if self.compression:
            return self.compression.white
        clipped = [c for c in self.channels if c and c.sensor.saturates]
        top = max((c.offset + c.contrast * c.sensor.ceiling for c in clipped), default=0)
        return top if top > 0 else None

    @property
    def plane_gains(self) -> tuple[float, ...]:
        """Of a volume that is not blank; otherwise there are none."""
        channel = self.channels[0]
        return channel.illumination.gains if channel and channel.illumination else ()

    @property
    def jitter(self) -> Jitter:
        return channel.jitter if (channel := self.channels[0]) else Jitter()

    @property
    def blank(self) -> bool:
        return not any(self.channels)

    @property
    def dtype(self) -> type[np.floating]:
        """The narrowest float that holds the image's magnitudes."""
        return np.float32 if all(c.fits_float32 for c in self.channels if c) else np.float64

    @property
    def clarity(self) -> float:
        return max((channel.clarity for channel in self.channels if channel), default=0)

    @property
    def spread(self) -> float:
        return max((channel.spread for channel in self.channels if channel), default=0)


def _missing_as_nan(pixels: Pixels) -> Pixels:
    """Return float64, with NaN wherever nothing was measured."""
    values = np.array(pixels, np.float64, order="C")
    values[~np.isfinite(values)] = np.nan
    values[find_padding(values)] = np.nan
    return values


def _power(values: Pixels, exponent: float) -> Pixels:
    return values if exponent == 1 else np.sign(values) * np.abs(values) ** exponent


def _artefacts(compression: Compression, gamma: float, offset: float, contrast: float) -> Noise:
    """Return an even error in the codes as noise in light, where it grows as shot noise does."""
    codes = compression.white * np.array([0.1, 0.6])
    light = (codes**gamma - offset) / contrast
    variance = (gamma * codes ** (gamma - 1) * compression.error / contrast) ** 2
    shot = max(0.0, float(np.diff(variance)[0] / np.diff(light)[0]))
    return Noise(float(variance[0]), shot, float(light[0]))


def _clipped(
    sensor: Sensor, white: float, gamma: float, light: Pixels, offset: float, contrast: float
) -> Sensor:
    """Clip at white, where JPEG leaves no plateau to tell it by."""
    ceiling, rim = (((white * share) ** gamma - offset) / contrast for share in (1, _RIM_OF_WHITE))
    page = sensor.dark_on_bright and not sensor.saturates
    saturates = not page and (np.nanmax(light) - offset) / contrast > rim
    return replace(sensor, ceiling=ceiling, margin=ceiling - rim, saturates=bool(saturates))


def _scaled(pixels: Pixels, offset: float, contrast: float) -> Tensor:
    with np.errstate(over="ignore", invalid="ignore"):
        values = ((pixels - offset) / contrast).clip(-_MAX_CONTRAST, _MAX_CONTRAST)
    return torch.from_numpy(values.astype(np.float32))


@dataclass(frozen=True)
class Repairs:
    """The fields are described in `DeblurResult.repairs`."""

    hot_pixels: int = 0
    stripes: bool = False
    flicker: bool = False
    unlit_planes: int = 0
    filtered: bool = False
    cut_at_zero: bool = False
    jitter: bool = False
    psf_mirrored: bool = False
    kernel_scale: float = 1.0

    @classmethod
    def of(
        cls, channels: Sequence[tuple[ChannelCalibration, Pixels]], device: torch.device
    ) -> "Repairs":
        """Count them in a sample of each channel that is restored."""
        faults = [
            channel.sensor.faults(channel.to_unit(pixels[plane], device)[None, None])
            for channel, pixels in channels
            for plane in np.ndindex(pixels.shape[:-2])
        ]
        lamps = [channel.illumination for channel, _ in channels if channel.illumination]
        return cls(
            sum(int(plane.outliers.sum()) for plane in faults),
            any(bool(plane.stripes.any()) for plane in faults),
            any(lamp.flickers for lamp in lamps),
            sum(lamp.gains.count(0) for lamp in lamps),
            any(channel.sensor.spectrum is not None for channel, _ in channels),
            any(channel.sensor.cuts_off for channel, _ in channels),
            any(channel.jitter.shifts for channel, _ in channels),
        )
