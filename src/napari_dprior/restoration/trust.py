"""How far a given kernel can be trusted, as the residual of a trial restoration shows it.

A kernel that is too wide cannot explain the image without negative light, so it leaves structure
in the residual, and rings in the result. One that is too narrow only gains less.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from napari_dprior.array_types import Pixels
from napari_dprior.monitor import Monitor
from napari_dprior.networks.bundle import Networks
from napari_dprior.psf.resampling import resampled
from napari_dprior.restoration.plane import PlaneDeconvolver
from napari_dprior.sensor.noise import local_level

# Misfits, where white noise has 1. A right kernel leaves less, since it fits some of the noise.
_RIGHT, _SUSPECT = 0.6, 2.0
# A narrower kernel always fits a little better, so it must remove this share of the excess.
_CLEARLY_BETTER = 0.6
_SCALES = (0.88, 0.77)
# The restorer's kernel error at the misfit `_SUSPECT`, and at four times as much.
_ERRORS = (0.2, 0.9)
# The variance that `local_level` leaves of white noise.
_PASSED = (19 / 81) ** 2


class Trust(NamedTuple):
    """The kernel to use, and how wrong the restorer should take it to be."""

    kernel: Pixels
    kernel_error: float
    kernel_scale: float
    """Under 1 if the given kernel was narrowed."""


def weigh_kernel(
    deconvolver: PlaneDeconvolver,
    crop: Tensor,
    networks: Networks,
    monitor: Monitor,
) -> Trust:
    """Try a deconvolver's kernel on a crop from `to_unit`, and a narrower one if it fits badly.

    Total variation leaves structure with any kernel, so with it none is narrowed.
    """
    channel, given = deconvolver.channel, deconvolver.kernel
    observed = channel.observe(crop[None, None], complete=False)
    inner = ..., *(slice(side // 12, side - side // 12) for side in crop.shape)

    def misfit_of(kernel: Pixels) -> float:
        _, expected = replace(deconvolver, kernel=kernel).restore(crop, (0, 0), networks, monitor)
        residual = observed.residual(expected[None, None]) / observed.noise.deviation(expected)
        return local_level(residual)[inner].square().mean().item() / _PASSED

    misfit = misfit_of(given)
    # Beads that were processed like the image hold its filter, which must not be undone twice.
    if (spectrum := channel.sensor.spectrum) is not None:
        own = spectrum.taken_out_of(given)
        if (other := misfit_of(own)) < misfit:
            given, misfit = own, other
    kernel, scale = given, 1.0
    for smaller in () if deconvolver.total_variation_only else _SCALES:
        if misfit < _SUSPECT:
            break
        narrower = resampled(given, (smaller, smaller))
        if (other := misfit_of(narrower)) - _RIGHT < (1 - _CLEARLY_BETTER) * (misfit - _RIGHT):
            kernel, scale, misfit = narrower / narrower.sum(), smaller, other
    error = np.interp(misfit, (_SUSPECT, 4 * _SUSPECT), _ERRORS)
    return Trust(kernel, float(error), scale)
