"""Guess how bright saturated highlights really are, and part lamps from the scene."""

import math
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from napari_dprior.operators.protocol import PlaneOperator
from napari_dprior.restoration.richardson_lucy import RichardsonLucy, after
from napari_dprior.sensor import filters
from napari_dprior.sensor.observation import Observation

_ITERATIONS = 30
_PEDESTAL = 0.03
# In multiples of white: the least brightness of a lamp, and the most.
_LAMP, _BRIGHTEST = 5.0, 150.0
# What has less than this share of a nearby lamp's brightness is its ghost, from a wrong kernel.
_GHOST = 0.1
# The share of a lamp's glare that may be wrong, for each unit of kernel error.
_GLARE_ERROR = 0.5


def unclipped(
    observed: Observation, blur: PlaneOperator, check: Callable[[], None], white: float = 1.0
) -> Tensor:
    """Return Richardson-Lucy's estimate, in which a clipped pixel is only a lower bound.

    Its steps multiply, so a lamp soon rises far above white. Additive steps get there slowly,
    and meanwhile explain the lamp's rim by rings.
    """
    observed = observed if white == 1 else observed.scaled(1 / white)
    black = observed.values.amin((-2, -1), True).clamp(min=-0.2) - _PEDESTAL
    light = replace(observed, values=observed.values - black, background=0, floor=-math.inf)
    solver = RichardsonLucy(light, blur, pedestal=_PEDESTAL / 100)
    estimate = after(solver.iterates(light.values.clamp(min=_PEDESTAL)), _ITERATIONS, check)
    return estimate.clamp_(max=_BRIGHTEST).add_(black).mul_(white)


def lamps_in(estimate: Tensor, white: float, kernel_size: int) -> Tensor:
    """Return the light that the lamps of an `unclipped` estimate add to their background."""
    brightest = filters.box_maximum(estimate, kernel_size // 2)
    cores = (estimate > white) & (estimate > _GHOST * brightest) & (brightest > _LAMP * white)
    cores = filters.maximum(cores.float())
    if not cores.any():
        return cores
    # Richardson-Lucy digs a dark ring around a lamp.
    background = filters.filled(estimate, filters.box_mean(cores, 3) == 0)
    return (estimate - background).clamp(min=0) * cores


def without_glare(observed: Observation, glare: Tensor, kernel_error: float) -> Observation:
    """Subtract the lamps' blur, and trust what is left only as far as their blur is known.

    A lamp is so bright that the least error in the kernel would ring through the scene.
    """
    error, deviation = filters.maximum(glare.clamp(min=0)), observed.noise.typical
    trust = 1 / (1 + (_GLARE_ERROR * kernel_error * error / deviation).square())
    scene = observed.values - glare
    scene = filters.filled(scene, trust > 0.5).lerp(scene, trust)
    return replace(observed, values=scene).weighted(trust)
