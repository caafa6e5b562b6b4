"""Guess how bright saturated highlights really are."""

from collections.abc import Callable

from torch import Tensor

from napari_dprior.blur.protocol import Blur
from napari_dprior.sensor.canvas import Canvas

_ITERATIONS = 30
_PEDESTAL = 0.03
_MOMENTUM = 0.92


def unclipped(canvas: Canvas, blur: Blur, check: Callable[[], None]) -> Tensor:
    """Return Richardson-Lucy's estimate, in which a clipped pixel is only a lower bound.

    Its steps multiply, so a lamp soon rises far above white. Additive steps get there slowly,
    and meanwhile explain the lamp's rim by rings.
    """
    black = canvas.values.min().clamp(min=-0.2) - _PEDESTAL
    estimate = ahead = (canvas.values - black).clamp_(min=_PEDESTAL).log_()
    for iteration in range(_ITERATIONS):
        check()
        reblurred = blur.forward(ahead.exp()).clamp_(min=_PEDESTAL / 10)
        factor = blur.adjoint(canvas.residual(reblurred + black).div_(reblurred)).add_(1)
        estimate, previous = factor.clamp_(0.2, 5).log_().add_(ahead).clamp_(-12, 5), estimate
        ahead = previous.lerp(estimate, 1 + min(_MOMENTUM, iteration / (iteration + 3)))
    return estimate.exp_().add_(black)
