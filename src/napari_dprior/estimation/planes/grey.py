"""Mix the channels of a plane into the one grey image that the kernel is estimated from."""

import math
from dataclasses import replace

import torch

from napari_dprior.array_types import Pixels
from napari_dprior.estimation.planes.levels import Level, dimming
from napari_dprior.sensor import filters
from napari_dprior.sensor.calibration import Calibration
from napari_dprior.sensor.model import Sensor, contrast_range
from napari_dprior.sensor.noise import Noise
from napari_dprior.sensor.observation import Observation


def classifier_input(
    calibration: Calibration, pixels: Pixels, device: torch.device
) -> torch.Tensor:
    """Return the ``(1, 1, h, w)`` mean of the channels, dimmed if it is noisy."""
    gain = max(dimming(channel.sensor) for channel in calibration.channels if channel)
    return gain * _mean(calibration, pixels, device).values


def finest_level(calibration: Calibration, pixels: Pixels, device: torch.device) -> Level | None:
    """Return the finest level of the pyramid, or None if the mix is blank."""
    sensors = [channel.sensor for channel in calibration.channels if channel is not None]
    if not sensors:
        return None
    grey = _mean(calibration, pixels, device)
    if len(sensors) == 1:
        return Level.of(grey, sensors[0])
    low, high = contrast_range(grey.values)
    if high <= low:
        return None
    # Channels that peak in different places leave their mean short of unit contrast.
    gain = 1 / max(high - low, 0.4)
    grey = replace(grey, values=(grey.values - low) * gain)
    hidden = None
    if calibration.compression:  # The channels share most of their artefacts.
        hidden = Noise((gain * min(sensor.noise.typical for sensor in sensors)) ** 2)
    known = filters.median(grey.measured) > 0
    sensor = Sensor.measure(torch.where(known, grey.values, math.nan), hidden)
    return Level.of(grey, replace(sensor, saturates=any(s.saturates for s in sensors)))


def _mean(calibration: Calibration, pixels: Pixels, device: torch.device) -> Observation:
    """Weight each channel by the inverse of its noise variance."""
    seen = [
        (channel.observe(channel.to_unit(colour, device)[None, None]), channel.clarity**2)
        for channel, colour in zip(calibration.channels, pixels, strict=True)
        if channel is not None
    ]
    grey, total = seen[0]
    for other, weight in seen[1:]:
        total += weight
        values = grey.values.lerp(other.values, weight / total)
        grey = Observation(
            values, grey.unsaturated * other.unsaturated, grey.measured * other.measured
        )
    return grey
