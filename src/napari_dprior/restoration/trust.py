"""How far a given kernel can be trusted, as the residual of a trial restoration shows it.

A kernel that is too wide cannot explain the image without negative light, so it leaves structure
in the residual, and rings in the result. One that is too narrow only gains less.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from napari_dprior.array_types import Pixels
from napari_dprior.networks.weight_files import Networks
from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import frequencies, power, rfft, transfer
from napari_dprior.progress import Monitor
from napari_dprior.psf.given import resample_psf
from napari_dprior.restoration.plane import PlaneDeconvolver
from napari_dprior.sensor.noise import local_level
from napari_dprior.sensor.observation import Observation

# Misfits, where white noise has 1. A right kernel leaves less, since it fits some of the noise.
_RIGHT, _SUSPECT = 0.6, 2.0
# A narrower kernel always fits a little better, so it must remove this share of the excess.
_CLEARLY_BETTER = 0.6
# The negative light that a kernel may have without the filter, the misfit that overrules this,
# and the likeness of a PSF to its quarter turn.
_MAX_NEGATIVE, _FAR_WORSE, _ROUND = 0.06, 2.5, 0.8
_SCALES = (0.88, 0.77)
# The restorer's kernel error at the misfit `_SUSPECT`, and at four times as much.
_ERRORS = (0.2, 0.9)
# The variance that `local_level` leaves of white noise.
_PASSED = (19 / 81) ** 2
# Bands of the kernel's squared transfer in which noise is amplified most.
_WEAK_POWERS, _MIN_FREQUENCIES = (1e-4, 1e-3, 5e-3, 2e-2), 30
# A band's power can exceed the noise's by this much by chance.
_CHANCE = 1.5


class Trust(NamedTuple):
    """The kernel to use, and how wrong the restorer should take it to be."""

    kernel: Pixels
    kernel_error: float
    kernel_scale: float
    """Under 1 if the given kernel was narrowed."""
    noise_gain: float


def weigh_kernel(
    deconvolver: PlaneDeconvolver,
    crop: Tensor,
    networks: Networks,
    monitor: Monitor,
) -> Trust:
    """Try a deconvolver's kernel on a crop from `to_unit`, and a narrower one if it fits badly.

    Total variation leaves structure with any kernel, so with it none is narrowed. It stands in
    for Richardson-Lucy, whose kernel must not be negative.
    """
    channel, given = deconvolver.channel, deconvolver.kernel
    observed = channel.observe(crop[None, None], for_estimate=False)
    rows, columns = (slice(side // 12, side - side // 12) for side in crop.shape)

    def misfit_of(kernel: Pixels) -> float:
        _, expected = replace(deconvolver, kernel=kernel).restore(crop, (0, 0), networks, monitor)
        residual = observed.residual(expected[None, None]) / observed.noise.deviation(expected)
        return local_level(residual)[..., rows, columns].square().mean().item() / _PASSED

    misfit = misfit_of(given)
    # Beads that were processed like the image hold its filter, which must not be undone twice.
    if (spectrum := channel.sensor.spectrum) is not None:
        own = spectrum.taken_out_of(given)
        # A kernel that holds the filter is still a blur without it, with no negative light.
        may_hold_it = own.clip(max=0).sum() > -_MAX_NEGATIVE
        own = own.clip(0) if deconvolver.total_variation_only else own
        other = misfit_of(own := own / own.sum())
        # A trail comes from no bead and no theory, but from an image like this one.
        plain = torch.tensor(given)
        may_hold_it |= kernels.likeness(plain, plain.rot90()) < _ROUND
        if may_hold_it or misfit > _FAR_WORSE * other:
            given, misfit = own, other
    kernel, scale = given, 1.0
    for smaller in () if deconvolver.total_variation_only else _SCALES:
        if misfit < _SUSPECT:
            break
        narrower = resample_psf(given, (smaller, smaller))
        if (other := misfit_of(narrower)) - _RIGHT < (1 - _CLEARLY_BETTER) * (misfit - _RIGHT):
            kernel, scale, misfit = narrower / narrower.sum(), smaller, other
    error = np.interp(misfit, (_SUSPECT, 4 * _SUSPECT), _ERRORS)
    return Trust(kernel, float(error), scale, _noise_gain(observed, kernel))


def _noise_gain(observed: Observation, kernel: Pixels) -> float:
    """Return how much more noise there is than the sensor shows, where the kernel passes little.

    A denoiser or a codec cleans the flat places, and leaves its errors near the specimen. The scene
    is no stronger at these frequencies than at the lower ones that the kernel half passes.
    """
    values, (height, width) = observed.values[0, 0], observed.shape
    if len(kernel) > min(height, width):
        return 1.0
    window = torch.outer(*(torch.hann_window(n, device=values.device) for n in (height, width)))
    seen = power(rfft((values - values.mean()) * window / window.norm()))
    passed = power(transfer(values.new_tensor(kernel), observed.shape))
    radius = torch.hypot(*frequencies(observed.shape, values.device))
    if not (half := (passed > 0.1) & (passed < 0.4)).any():
        return 1.0
    scene, beyond = (seen / passed)[half].mean(), radius > radius[half].mean()
    variance = observed.noise.deviation(local_level(values)).square().mul(window**2).sum()
    excesses = [1.0]
    for low, high in itertools.pairwise(_WEAK_POWERS):
        if (band := beyond & (passed > low) & (passed < high)).sum() >= _MIN_FREQUENCIES:
            excess = seen[band].median() / math.log(2) - scene * passed[band].mean()
            excesses.append((excess * window.square().sum() / variance).item() / _CHANCE)
    return max(excesses) ** 0.5
