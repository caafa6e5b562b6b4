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
from napari_dprior.sensor.model import Sensor, contrast_range
from napari_dprior.sensor.padding import padding

_MOST_CONTRAST = 1e4
_FLOAT32_RANGE = (1e-33, 1e34)


@dataclass(frozen=True)
class Channel:
    """The units and the sensor of one channel that has contrast."""

    offset: float
    contrast: float
    sensor: Sensor
    black: float
    """The value of no light, in unit contrast, as far as the noise shows it."""

    @classmethod
    def measure(cls, pixels: Pixels, device: torch.device) -> "Channel | None":
        """Return None for a blank channel."""
        pixels = _measured(pixels)
        low, high = contrast_range(torch.from_numpy(pixels)[None, None])
        if high <= low:
            return None
        sensor = Sensor.measure(_scaled(pixels, low, high - low, device))
        zero = -low / (high - low) if np.nanmin(pixels) >= 0 else -math.inf
        return cls(low, high - low, sensor, max(sensor.noise.offset, zero, sensor.floor))

    @property
    def clarity(self) -> float:
        """The ratio of the range of values to the noise."""
        return 1 / self.sensor.typical

    @property
    def fits_float32(self) -> bool:
        return _FLOAT32_RANGE[0] < abs(self.offset) + self.contrast < _FLOAT32_RANGE[1]

    def to_unit(self, pixels: Pixels, device: torch.device) -> Tensor:
        """Return ``(1, 1, h, w)`` of unit contrast, with NaN for missing pixels and padding."""
        return _scaled(_measured(pixels), self.offset, self.contrast, device)

    def from_unit(self, plane: Tensor) -> Pixels:
        return plane[0, 0].cpu().numpy().astype(np.float64) * self.contrast + self.offset


@dataclass(frozen=True)
class Calibration:
    """The channels of a plane; None stands for one that passes through: blank, or alpha."""

    channels: tuple[Channel | None, ...]

    @classmethod
    def measure(cls, pixels: Pixels, has_alpha: bool, device: torch.device) -> "Calibration":
        colours = pixels[:-1] if has_alpha else pixels
        return cls((*(Channel.measure(colour, device) for colour in colours), *[None] * has_alpha))

    @property
    def blank(self) -> bool:
        return not any(self.channels)

    @property
    def clarity(self) -> float:
        return max((channel.clarity for channel in self.channels if channel), default=0)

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
        sensor = Sensor.measure(torch.where(filters.median(grey.below) > 0, grey.values, math.nan))
        return Level.of(grey, replace(sensor, saturates=any(c.sensor.saturates for c in channels)))


def _measured(pixels: Pixels) -> Pixels:
    """Return float64, with NaN wherever nothing was measured."""
    values = np.array(pixels, np.float64, order="C")
    values[~np.isfinite(values)] = np.nan
    values[padding(values)] = np.nan
    return values


def _scaled(pixels: Pixels, offset: float, contrast: float, device: torch.device) -> Tensor:
    with np.errstate(over="ignore", invalid="ignore"):
        values = ((pixels - offset) / contrast).clip(-_MOST_CONTRAST, _MOST_CONTRAST)
    return torch.from_numpy(values.astype(np.float32))[None, None].to(device)
