"""What is mended in an image before its blur is removed, for the record and the methods."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from napari_dprior.array_types import Pixels
from napari_dprior.sensor.calibration import ChannelCalibration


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
