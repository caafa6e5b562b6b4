"""Calibrate an image from its sample."""

from dataclasses import replace

import numpy as np
import torch

from napari_dprior.arrays.overview import Overview
from napari_dprior.arrays.sampling import Sample
from napari_dprior.sensor.calibration import Calibration, ChannelCalibration
from napari_dprior.sensor.illumination import Illumination, unlit_planes


def calibrated(
    sample: Sample, has_alpha: bool, even_bleaching: bool, device: torch.device
) -> Calibration:
    """Measure the units and the sensor, and in a volume also the background and illumination."""
    if sample.overview is None:
        return Calibration.measure(sample.values, has_alpha, device)
    (cells,) = sample.overview.planes
    lit = ~unlit_planes(cells)
    values = sample.values[:, lit[sample.window[0]]]
    (channel,) = Calibration.measure(values, False, device).channels if values.size else (None,)
    if channel is None:
        return Calibration((None,))
    light = np.where(lit[:, None, None], cells, np.nan) - channel.black
    channel = replace(channel, illumination=Illumination.measure(light, even_bleaching))
    return Calibration((channel.with_background(evened(sample.overview, channel, 0).darkest),))


def evened(overview: Overview, channel: ChannelCalibration, first_plane: int) -> Overview:
    """Return the overview of a volume, or of a part of it, as if its planes were lit alike."""
    assert channel.illumination is not None
    gains = np.array(channel.illumination.gains[first_plane:][: overview.planes.shape[1]])
    light = (overview.planes - channel.black) / np.where(gains, gains, np.nan)[:, None, None]
    return replace(overview, planes=light + channel.black)
