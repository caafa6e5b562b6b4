"""Choose the number of iterations by cross-validation: later ones fit only the noise."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from napari_dprior.restoration.richardson_lucy import Iterate
from napari_dprior.sensor.noise import local_level
from napari_dprior.sensor.observation import Observation

_HELD_OUT_EVERY = 7
_PATIENCE = 4


class Stop(NamedTuple):
    """The best iteration, and its squared error on the held-out values."""

    error: float
    iterations: int


def cross_validated(
    observed: Observation,
    iterate: Callable[[Observation], Iterator[Iterate]],
    most: int,
    least_progress: float,
    check: Callable[[], None],
) -> Stop:
    """Iterate on most lines of the image, and stop where the other lines are predicted best.

    Each further iteration must lower the error by the share `least_progress`.
    """
    held_out = _held_out_lines(observed)
    weights = held_out / observed.noise.deviation(local_level(observed.values)).square()
    iterates = itertools.islice(iterate(observed.weighted(1 - held_out)), most)
    best = Stop(math.inf, 1)
    for number, (_, reblurred) in enumerate(iterates, 1):
        check()
        error = (observed.residual(reblurred + observed.background).square() * weights).sum().item()
        if error < best.error * (1 - least_progress * (number - best.iterations)):
            best = Stop(error, number)
        if number >= best.iterations + _PATIENCE:
            break
    return best


def _held_out_lines(observed: Observation) -> Tensor:
    """Hold out whole lines along the scan, since noise is correlated along it."""
    mask = torch.zeros(observed.values.shape, device=observed.values.device)
    down, across = observed.noise.colour
    for number, plane in enumerate(mask.view(-1, *observed.shape)):
        first = 3 * (number + 1) % _HELD_OUT_EVERY  # Neighbouring planes lose different lines.
        (plane.T if down > across else plane)[first::_HELD_OUT_EVERY] = 1
    return mask
