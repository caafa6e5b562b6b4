"""Poisson maximum likelihood by accelerated Richardson-Lucy. No network takes part."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from napari_dprior.blur.protocol import Blur
from napari_dprior.sensor import filters
from napari_dprior.sensor.canvas import Canvas
from napari_dprior.sensor.noise import NoiseField, local_level

MOST_ITERATIONS = 120
_MOMENTUM = 0.92
_HELD_OUT_EVERY = 7
# The share by which an iteration must still lower the error on held-out pixels.
_LEAST_PROGRESS = 4e-4
_PATIENCE = 4
_TINY = 1e-5


@dataclass(frozen=True)
class Schedule:
    """What the data chose for one channel; all its tiles share it."""

    black: float
    """The value of no light, from which photons are counted."""
    floor: float
    """The least value of the result: black, or an even background above it."""
    iterations: int


def richardson_lucy(
    canvas: Canvas, blur: Blur, schedule: Schedule, check: Callable[[], None]
) -> Tensor:
    """Return the estimate after the schedule's iterations."""
    estimates = _estimates(canvas, blur, schedule.black, schedule.floor, check)
    return next(itertools.islice(estimates, schedule.iterations - 1, None))[0]


def best_schedule(
    canvas: Canvas, blur: Blur, black: float, noise: NoiseField, check: Callable[[], None]
) -> Schedule:
    """Run on most lines of the image, and stop where the other lines are predicted best.

    Later iterations fit only noise. Whole lines are held out as noise runs along the scan.
    """
    held_out = torch.zeros_like(canvas.values)
    down, across = noise.colour[0].tolist()
    (held_out.mT if down > across else held_out)[..., 3::_HELD_OUT_EVERY, :] = 1
    kept = replace(canvas, above=canvas.above * (1 - held_out), below=canvas.below * (1 - held_out))
    weights = held_out / noise.deviation.square()

    def trial(floor: float) -> tuple[float, Schedule]:
        best, count = torch.inf, 1
        for number, (_, reblurred) in enumerate(_estimates(kept, blur, black, floor, check), 1):
            error = (canvas.residual(reblurred).square() * weights).sum().item()
            if error < best * (1 - _LEAST_PROGRESS * (number - count)):
                best, count = error, number
            if number >= min(count + _PATIENCE, MOST_ITERATIONS):
                break
        return best, Schedule(black, floor, count)

    # Without the higher floor, a spot digs a moat in the background and gains its light.
    floors = {black, max(black, _background(canvas))}
    return min(map(trial, sorted(floors)), key=lambda found: found[0])[1]


def _background(canvas: Canvas) -> float:
    levels = filters.box_mean(canvas.values, 3)[canvas.below > 0]
    return levels.kthvalue(1 + len(levels) // 100).values.item() if len(levels) else -torch.inf


def _estimates(
    canvas: Canvas, blur: Blur, black: float, floor: float, check: Callable[[], None]
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each estimate, and the blur of the point that it stepped from.

    The momentum depends on the iteration alone, so that all tiles of a plane agree.
    """
    # Dividing by the share of each pixel's light that was seen frees the border.
    coverage = blur.adjoint(canvas.below).clamp_(min=0.1)
    start = blur.adjoint(local_level(canvas.values)) - floor
    estimate = ahead = start.clamp_(min=100 * _TINY)
    for iteration in itertools.count():
        check()
        reblurred = blur.forward(ahead).clamp_(min=_TINY).add_(floor)
        ratio = canvas.residual(reblurred).div_((reblurred - black).clamp_(min=_TINY))
        factor = blur.adjoint(ratio.clamp_(min=-1)).div_(coverage).add_(1).clamp_(min=1e-3)
        estimate, previous = (ahead * factor).clamp_(min=_TINY / 100), estimate
        yield estimate + floor, reblurred
        momentum = min(_MOMENTUM, iteration / (iteration + 3))
        ahead = estimate * (estimate / previous).clamp_(0.2, 2).pow_(momentum)
