"""Trails beyond the sizes that the refiner knows.

The search prunes their faint ends, and at full scale the refiner breaks them. So they are refined
on a shrunken image, where they are of a familiar size, and then again at each finer level.
"""

from collections.abc import Callable

from torch import Tensor

from napari_dprior.estimation.latent import Prior
from napari_dprior.estimation.pyramid import Level, coarsest_level, scale_of, size_at
from napari_dprior.estimation.refine import MOST_NOISE, ROUNDS, WIDE_SIDE, alternated, refine
from napari_dprior.estimation.search import CLUTTERED
from napari_dprior.operators import kernels

_LONG, _FAMILIAR = 41, 21
# Pixels of the frame that let lost ends grow back.
_ROOM = 10


def is_long(kernel: Tensor, noise: float) -> bool:
    """Tell a long trail from a short one, and from clutter that fills its frame."""
    clear = noise <= MOST_NOISE and kernels.stray_share(kernel) < CLUTTERED
    return clear and _length(kernel) > _LONG


def regrown(
    finest: Level, number: int, kernel: Tensor, prior: Prior, check: Callable[[], None]
) -> Tensor:
    """Return a better kernel for the level of this `number`, at which the search found it."""
    kernel = kernels.trimmed(kernel)
    steps = coarsest_level(_length(kernel), _FAMILIAR)
    kernel = kernels.magnified(kernel, scale_of(steps), size_at(len(kernel), steps) + _ROOM)
    for left in range(steps, -1, -1):
        level = finest.coarser(number + left)
        level = level.cropped(len(kernel), round(WIDE_SIDE * scale_of(left)))
        if left == steps:
            kernel = alternated(level, kernel, prior, check)
        else:
            kernel = kernels.at_full_scale(kernel, scale_of(1))
        kernel = refine(level, kernel, prior, check, ROUNDS if left > 1 else 1)
    return kernel


def _length(kernel: Tensor) -> int:
    first, last = kernels.bounds(kernel, 0.005)
    return int((last - first).max()) + 1
