"""Calibrate an image from its sample."""

from dataclasses import replace

import numpy as np
import torch

from napari_dprior.array_types import Pixels
from napari_dprior.arrays.overview import Overview
from napari_dprior.arrays.sampling import Sample
from napari_dprior.sensor.calibration import Calibration, ChannelCalibration
from napari_dprior.sensor.illumination import Illumination, ripple_of_psf, unlit_planes
from napari_dprior.sensor.jitter import Jitter
from napari_dprior.sensor.outliers import skirt_of_psf


def calibrated(
    sample: Sample, has_alpha: bool, even_bleaching: bool, device: torch.device
) -> Calibration:
    """Measure the units and the sensor, and a volume's background, illumination and jitter."""
    if sample.overview is None:
        return Calibration.measure(sample.values, has_alpha, device)
    (cells,) = sample.overview.planes
    lit = ~unlit_planes(cells)
    values = sample.values[:, lit[sample.window[0]]]
    (channel,) = Calibration.measure(values, False, device).channels if values.size else (None,)
    if channel is None:
        return Calibration((None,))
    jitter = Jitter.measure(sample.values[0] if sample.column is None else sample.column)
    channel = replace(channel, jitter=jitter)
    return Calibration((_with_illumination(channel, sample.overview, lit, even_bleaching, 0),))


def seen_through(
    channel: ChannelCalibration, psf: Pixels, sample: Sample, even_bleaching: bool
) -> ChannelCalibration:
    """Give up each repair of what a specimen could have given through this kernel or PSF."""
    skirt = min(channel.sensor.skirt, skirt_of_psf(torch.tensor(psf)))
    channel = replace(channel, sensor=replace(channel.sensor, skirt=skirt))
    lamp = channel.illumination
    if sample.overview is None or lamp is None or (all(lamp.gains) and not lamp.flickers):
        return channel
    lit = ~unlit_planes(sample.overview.planes[0], ripple := ripple_of_psf(psf))
    return _with_illumination(channel, sample.overview, lit, even_bleaching, ripple)


def _with_illumination(
    channel: ChannelCalibration, whole: Overview, lit: Pixels, even_bleaching: bool, ripple: float
) -> ChannelCalibration:
    light = np.where(lit[:, None, None], whole.planes[0], np.nan) - channel.black
    channel = replace(channel, illumination=Illumination.measure(light, even_bleaching, ripple))
    return channel.with_background(evened(whole, channel, 0).darkest)


def evened(overview: Overview, channel: ChannelCalibration, first_plane: int) -> Overview:
    """Return the overview of a volume, or of a part of it, as if its planes were lit alike."""
    assert channel.illumination is not None
    gains = np.array(channel.illumination.gains[first_plane:][: overview.planes.shape[1]])
    light = (overview.planes - channel.black) / np.where(gains, gains, np.nan)[:, None, None]
    return replace(overview, planes=light + channel.black)
