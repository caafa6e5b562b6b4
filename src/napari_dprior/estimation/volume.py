"""The `Estimator` for volumes: fit a microscope, and decide whether to remove its PSF."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from napari_dprior.array_types import Pixels
from napari_dprior.estimation import description, optics_prior, verdict
from napari_dprior.estimation.estimate import CalibratedSample, Conditions, Estimate
from napari_dprior.estimation.volume_fit import fit_spectrum, with_aberrations
from napari_dprior.monitor import Monitor
from napari_dprior.networks.bundle import Networks
from napari_dprior.optics import Optics
from napari_dprior.options import Options
from napari_dprior.psf import beads, boxes, pupil
from napari_dprior.psf.widths import widths

# The fitted lens is preferred, since it names its aberrations, unless the stack's own point
# sources are this many times as wide.
_MOST_EXCESS_WIDTH = 1.4


def estimate_psf(
    samples: Sequence[CalibratedSample],
    conditions: Conditions,
    networks: Networks,
    monitor: Monitor,
) -> Estimate:
    """Find the 3D PSF of one sample, which has one channel."""
    (sample,) = samples
    (channel,), (voxels,) = sample.calibration.channels, sample.values
    assert channel is not None
    options, optics, device = conditions.options, conditions.optics or Optics(), networks.device
    observed = channel.observe(channel.to_unit(voxels, device))
    fit = fit_spectrum(observed, optics, monitor.check)
    lens = fit.microscope
    frame = lens.frame(conditions.shape)
    if options.kernel_size != "auto":
        frame = frame[0], options.kernel_size, options.kernel_size
    sizes = widths(lens.psf(frame, device))
    objection = verdict.of_volume(
        fit, sizes, bool(optics.na and optics.wavelength and optics.pixel_size)
    )
    if (spot := beads.repeated_shape(voxels)) is not None:
        from_spots = _from_spots(spot, options)
        if objection or from_spots.blur.size > _MOST_EXCESS_WIDTH * max(sizes[1:]):
            return from_spots
    if objection and not options.force:
        return Estimate(objection)
    crop = observed.cropped(lambda values: values[sample.crop])
    lens = with_aberrations(lens, crop, monitor.span(0.2, 1))
    psf = lens.psf(frame, device).cpu()
    monitor.report(1, psf)
    blur = description.of_microscope(lens, widths(psf))
    return Estimate(
        objection.forced(blur) if objection else verdict.deblurred(blur, "stack"),
        psf,
        blur,
        optics=optics_prior.fitted(
            replace(optics, modality=lens.modality), lens.cutoff, lens.axial
        ),
        aberrations=dict(zip(pupil.ABERRATIONS, lens.aberrations, strict=True)),
    )


def _from_spots(psf: Pixels, options: Options) -> Estimate:
    """Take the mean of the stack's own point sources as a PSF that the lens model cannot give."""
    if options.kernel_size != "auto":
        middle, half = np.array(psf.shape) // 2, options.kernel_size // 2
        psf = boxes.around(psf, middle, (middle[0], half, half))
    kernel = torch.from_numpy(psf / psf.sum())
    blur = description.of_spots(widths(kernel))
    return Estimate(verdict.deblurred(blur, "stack"), kernel, blur)
