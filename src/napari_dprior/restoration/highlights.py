"""Guess how bright saturated highlights really are, and part lamps from the scene."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from napari_dprior.blur.protocol import Blur
from napari_dprior.sensor import filters
from napari_dprior.sensor.canvas import Canvas

_ITERATIONS = 30
_PEDESTAL = 0.03
_MOMENTUM = 0.92
# A lamp is this many times as bright as white.
_LAMP = 5.0
# What has less than this share of a nearby lamp's brightness is its ghost, from a wrong kernel.
_GHOST = 0.1
# The share of a lamp's glare that may be wrong, for each unit of doubt.
_GLARE_ERROR = 0.5
_SPREAD = 1


def unclipped(canvas: Canvas, blur: Blur, check: Callable[[], None], white: float = 1.0) -> Tensor:
    """Return Richardson-Lucy's estimate, in which a clipped pixel is only a lower bound.

    Its steps multiply, so a lamp soon rises far above white. Additive steps get there slowly,
    and meanwhile explain the lamp's rim by rings.
    """
    canvas = replace(canvas, values=canvas.values / white)
    black = canvas.values.min().clamp(min=-0.2) - _PEDESTAL
    estimate = ahead = (canvas.values - black).clamp_(min=_PEDESTAL).log_()
    for iteration in range(_ITERATIONS):
        check()
        reblurred = blur.forward(ahead.exp()).clamp_(min=_PEDESTAL / 10)
        factor = blur.adjoint(canvas.residual(reblurred + black).div_(reblurred)).add_(1)
        estimate, previous = factor.clamp_(0.2, 5).log_().add_(ahead).clamp_(-12, 5), estimate
        ahead = previous.lerp(estimate, 1 + min(_MOMENTUM, iteration / (iteration + 3)))
    return estimate.exp_().add_(black).mul_(white)


def lamps_in(estimate: Tensor, white: float, kernel_size: int) -> Tensor:
    """Return the light that the lamps of an `unclipped` estimate add to their background."""
    brightest = filters.box_maximum(estimate, kernel_size // 2)
    cores = (estimate > white) & (estimate > _GHOST * brightest) & (brightest > _LAMP * white)
    cores = filters.maximum(cores.float())
    if not cores.any():
        return cores
    # Richardson-Lucy digs a moat around a lamp.
    background = filters.filled(estimate, filters.box_mean(cores, 3) == 0)
    return (estimate - background).clamp(min=0) * cores


def without_glare(canvas: Canvas, glare: Tensor, deviation: float, doubt: float) -> Canvas:
    """Subtract the lamps' blur, and trust what is left only as far as their blur is known.

    A lamp is so bright that the least error in the kernel would ring through the scene.
    """
    error = glare.clamp(min=0)
    for _ in range(_SPREAD):
        error = filters.maximum(error)
    trust = 1 / (1 + (_GLARE_ERROR * doubt * error / deviation).square())
    scene = canvas.values - glare
    scene = filters.filled(scene, trust > 0.5).lerp(scene, trust)
    return replace(canvas, values=scene).weighted(trust)
