"""Between a plane's own units and the solver's unit contrast."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from napari_dprior.estimation.pyramid import Level, dimming
from napari_dprior.images.stack import Pixels
from napari_dprior.sensor import filters
from napari_dprior.sensor.canvas import Canvas
from napari_dprior.sensor.compression import Compression
from napari_dprior.sensor.model import Sensor, contrast_range
from napari_dprior.sensor.noise import Noise
from napari_dprior.sensor.padding import padding

_MOST_CONTRAST = 1e4
_LINEAR_RANGE = 4.0
_RIM_OF_WHITE = 0.95
_FLOAT32_RANGE = (1e-33, 1e34)


@dataclass(frozen=True)
class Channel:
    """The units and the sensor of one channel that has contrast."""

    offset: float
    contrast: float
    sensor: Sensor
    black: float
    """The value of no light, in unit contrast, as far as the noise shows it."""
    spread: float
    """The standard deviation of the values, in the plane's units."""
    gamma: float = 1.0
    """The power that turns the plane's values into light; the other fields are in light."""

    @classmethod
    def measure(
        cls,
        pixels: Pixels,
        device: torch.device,
        compression: Compression | None = None,
        gamma: float = 1.0,
    ) -> "Channel | None":
        """Return None for a blank channel."""
        pixels = _power(_measured(pixels), gamma)
        low, high = contrast_range(torch.from_numpy(pixels)[None, None])
        if high <= low:
            return None
        if gamma != 1:  # In linear light, a few lamps would leave the scene no contrast.
            high = min(high, low + _LINEAR_RANGE * float(np.nanmean(np.abs(pixels - low))))
        hidden = _artefacts(compression, gamma, low, high - low) if compression else None
        sensor = Sensor.measure(_scaled(pixels, low, high - low, device), hidden)
        zero = -low / (high - low) if np.nanmin(pixels) >= 0 else -math.inf
        if compression:
            sensor = _clipped(sensor, compression.white, gamma, pixels, low, high - low)
        if gamma != 1:  # Light under zero has no code.
            sensor = replace(sensor, floor=max(sensor.floor, zero))
        black = max(sensor.noise.offset, zero, sensor.floor)
        spread = (high - low) * float(np.nanstd((pixels - low) / (high - low)))
        return cls(low, high - low, sensor, black, spread, gamma)

    @property
    def clarity(self) -> float:
        """The ratio of the range of values to the noise."""
        return 1 / self.sensor.typical

    @property
    def fits_float32(self) -> bool:
        return _FLOAT32_RANGE[0] < abs(self.offset) + self.contrast < _FLOAT32_RANGE[1]

    def to_unit(self, pixels: Pixels, device: torch.device) -> Tensor:
        """Return ``(1, 1, h, w)`` of unit contrast, with NaN for missing pixels and padding."""
        return _scaled(_power(_measured(pixels), self.gamma), self.offset, self.contrast, device)

    def from_unit(self, plane: Tensor) -> Pixels:
        light = plane[0, 0].cpu().numpy().astype(np.float64) * self.contrast + self.offset
        return _power(light, 1 / self.gamma)


@dataclass(frozen=True)
class Calibration:
    """The channels of a plane; None stands for one that passes through: blank, or alpha."""

    channels: tuple[Channel | None, ...]
    compression: Compression | None = None

    @classmethod
    def measure(cls, pixels: Pixels, has_alpha: bool, device: torch.device) -> "Calibration":
        colours = pixels[:-1] if has_alpha else pixels
        compression = Compression.of(colours)
        channels = [Channel.measure(colour, device, compression) for colour in colours]
        return cls((*channels, *[None] * has_alpha), compression)

    def again(self, pixels: Pixels, device: torch.device, gamma: float = 1.0) -> "Calibration":
        """Measure the same channels in linear light, or with some pixels gone."""
        channels = [
            channel and Channel.measure(colour, device, self.compression, gamma)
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
    def blank(self) -> bool:
        return not any(self.channels)

    @property
    def clarity(self) -> float:
        return max((channel.clarity for channel in self.channels if channel), default=0)

    @property
    def spread(self) -> float:
        return max((channel.spread for channel in self.channels if channel), default=0)

    def grey(self, pixels: Pixels, device: torch.device) -> Canvas:
        """Average the channels, the least noisy counting most, and dim the mean if it is faint."""
        gain = max(dimming(channel.sensor) for channel in self.channels if channel)
        mean = self._mean(pixels, device)
        return replace(mean, values=gain * mean.values)

    def _mean(self, pixels: Pixels, device: torch.device) -> Canvas:
        seen = [
            (channel.sensor.observe(channel.to_unit(colour, device)), channel.clarity**2)
            for channel, colour in zip(self.channels, pixels, strict=True)
            if channel is not None
        ]
        grey, total = seen[0]
        for canvas, weight in seen[1:]:
            total += weight
            values = grey.values.lerp(canvas.values, weight / total)
            grey = Canvas(values, grey.above * canvas.above, grey.below * canvas.below)
        return grey

    def level(self, pixels: Pixels, device: torch.device) -> Level | None:
        """Return what the kernel is estimated from, or None if the mix is blank."""
        channels = [channel for channel in self.channels if channel is not None]
        if not channels:
            return None
        grey = self._mean(pixels, device)
        if len(channels) == 1:
            return Level.of(grey, channels[0].sensor)
        low, high = contrast_range(grey.values)
        if high <= low:
            return None
        # Channels that peak in different places leave their mean short of unit contrast.
        gain = 1 / max(high - low, 0.4)
        grey = replace(grey, values=(grey.values - low) * gain)
        hidden = None
        if self.compression:  # The channels share most of their artefacts.
            hidden = Noise((gain * min(channel.sensor.typical for channel in channels)) ** 2)
        known = filters.median(grey.below) > 0
        sensor = Sensor.measure(torch.where(known, grey.values, math.nan), hidden)
        return Level.of(grey, replace(sensor, saturates=any(c.sensor.saturates for c in channels)))


def _measured(pixels: Pixels) -> Pixels:
    """Return float64, with NaN wherever nothing was measured."""
    values = np.array(pixels, np.float64, order="C")
    values[~np.isfinite(values)] = np.nan
    values[padding(values)] = np.nan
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


def _scaled(pixels: Pixels, offset: float, contrast: float, device: torch.device) -> Tensor:
    with np.errstate(over="ignore", invalid="ignore"):
        values = ((pixels - offset) / contrast).clip(-_MOST_CONTRAST, _MOST_CONTRAST)
    return torch.from_numpy(values.astype(np.float32))[None, None].to(device)
