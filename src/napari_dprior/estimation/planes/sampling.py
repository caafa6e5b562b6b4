"""Estimate an enlarged or heavily oversampled plane at the sampling that it really has."""

from dataclasses import replace

import numpy as np
import torch

from napari_dprior.arrays.sampling import Sample
from napari_dprior.estimation import description
from napari_dprior.estimation.estimate import Conditions, Estimate
from napari_dprior.networks.noise_meter import BINS, BLOCK, block_spectra
from napari_dprior.operators import kernels
from napari_dprior.psf.resampling import rebinned
from napari_dprior.sensor.calibration import Calibration

# In pixels. A smaller plane shows too little of its blur.
_LEAST_SIDE = 96
# After binning, the signal of an oversampled plane reaches at most this many cycles a pixel.
_BINNED_BAND = 0.18
_MOST_BINNING = 4
# Times the noise's power. A fainter signal ends where the noise hides it, and not at a cut-off.
_CLEAR = 300


def binning_of(sample: Sample, device: torch.device) -> int:
    """Return how many pixels along a side can be joined at no loss."""
    factors = []
    for channel, pixels in zip(sample.calibration.channels, sample.values, strict=True):
        if channel is None:
            continue
        if (spectrum := channel.sensor.spectrum) is not None:
            factors.append(spectrum.enlargement)
        elif sample.calibration.compression is None:
            band = _band_of_signal(channel.to_unit(pixels, device))
            factors.append(int(_BINNED_BAND / band))
    most = min(_MOST_BINNING, min(sample.values.shape[1:]) // _LEAST_SIDE)
    return max(1, min([most, *(factors or [1])]))


def binned(sample: Sample, factor: int, device: torch.device) -> Sample:
    """Return the means of cells, calibrated anew."""
    pixels = sample.calibration.colours(sample.values)
    count, height, width = len(pixels), *(side // factor for side in pixels.shape[1:])
    cells = pixels[:, : height * factor, : width * factor].reshape(
        count, height, factor, -1, factor
    )
    means = cells.mean((2, 4), np.float64)
    return replace(
        sample,
        values=means,
        crop=(slice(0, height), slice(0, width)),
        calibration=Calibration.measure(means, False, device),
    )


def for_binned(conditions: Conditions, factor: int) -> Conditions:
    """Return the same conditions in the larger pixels."""
    options, optics = conditions.options, conditions.optics
    if options.kernel_size != "auto":
        options = options.updated(kernel_size=max(3, options.kernel_size // factor))
    if optics and optics.pixel_size:
        optics = replace(optics, pixel_size=optics.pixel_size * factor)
    shape = tuple(side // factor for side in conditions.shape)
    return replace(conditions, options=options, optics=optics, shape=shape)


def enlarged(found: Estimate, factor: int, size: int | str) -> Estimate:
    """Return an estimate from binned planes in the plane's own pixels, in a frame of `size`."""
    assert found.kernel is not None
    assert found.reference is not None
    kernel, reference = (_magnified(one, factor) for one in (found.kernel, found.reference))
    kernel = kernels.framed(kernel, size) if isinstance(size, int) else kernels.trimmed(kernel)
    kernel = kernels.normalised(kernel)
    blur, phrase = description.of_kernel(found.blur.kind, kernel), found.blur.phrase
    if phrase["code"] in ("haze", "both"):
        blur = replace(blur, phrase=phrase | {"first": blur.phrase})
    return replace(found, verdict=blur.removed(), kernel=kernel, blur=blur, reference=reference)


def _magnified(kernel: torch.Tensor, factor: int) -> torch.Tensor:
    values = np.pad(kernel.cpu().double().numpy(), 1)
    return kernels.normalised(
        torch.from_numpy(rebinned(rebinned(values, 0, factor), 1, factor)).float()
    )


def _band_of_signal(plane: torch.Tensor) -> float:
    """Return the highest frequency, in cycles a pixel, whose power stands out of the noise."""
    powers = (spectra := block_spectra(plane, BLOCK)).mean(0)
    steps = torch.arange(BINS, device=plane.device)
    reach = steps.maximum(steps[:, None])
    noise = powers[reach > BINS // 2].median()
    if not len(spectra) or powers.max() < _CLEAR * noise:
        return 0.5
    above = powers > 1.5 * noise
    return (int((reach * above).max()) + 0.5) / BLOCK
