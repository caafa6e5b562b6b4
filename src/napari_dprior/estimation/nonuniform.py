"""Estimate camera shake coarse to fine, from several starts."""

import math
from collections.abc import Callable
from functools import partial

from torch import Tensor
from torch.nn import functional

from napari_dprior import parallel
from napari_dprior.estimation.latent import Prior
from napari_dprior.estimation.pyramid import (
    Level,
    alternate,
    coarsest_level,
    scale_of,
    size_at,
)
from napari_dprior.estimation.refine import refine_shake
from napari_dprior.estimation.trial import flaws_of_each
from napari_dprior.monitor import Monitor
from napari_dprior.operators import kernels
from napari_dprior.operators.camera import Camera
from napari_dprior.operators.shake import ShakeModel

_FIRST_SIZE = 3.5
_LEAST_SIDE = 40
_MOST_PIXELS = 700_000
# Poses take longer to form than a kernel, and coarse levels are cheap. The iterations of each
# pass, from the finest level:
_PASSES = ((3,), (5,), (5, 5), (5, 5, 5))
_FIRST_REFINED = 3
_JUDGED_LEVEL = 2


def estimate_shake(
    finest: Level,
    kernel: Tensor,
    max_size: int,
    focal_length: float,
    prior: Prior,
    monitor: Monitor,
) -> ShakeModel:
    """Return the poses' weights at full scale.

    They grow from the uniform `kernel`, and from a dot. The kernel may have
    caught only the calmest part of the image, or a blend of several.
    """
    expected = min(max_size, max(2 * kernels.reach(kernel) + 1, max_size // 5))
    last = max(0, math.ceil(math.log2(math.prod(finest.observed.shape) / _MOST_PIXELS)))
    top = min(
        coarsest_level(expected, _FIRST_SIZE),
        coarsest_level(min(finest.observed.shape), _LEAST_SIDE),
    )
    top = max(top, last + 1)
    judged = min(top - 1, last + _JUDGED_LEVEL)
    dot = kernels.identity(3, kernel.device)
    starts = {top: dot, top - 1: kernel}
    models: list[ShakeModel] = []
    for number in range(top, -1, -1):
        level, bound = finest.coarser(number), size_at(max_size, number)
        camera = Camera(level.observed.shape, focal_length * scale_of(number))
        models = [model.finer(camera, bound) for model in models]
        if (start := starts.get(number)) is not None:
            size = min(bound, max(7, size_at(2 * kernels.reach(start) + 1, number) + 4))
            start = kernels.magnified(start, scale_of(number), size)
            models.append(ShakeModel.from_kernel(start, camera, size))
        if number < last:
            continue
        advanced = partial(_advanced, level, number - last, prior)
        outcomes = parallel.each(advanced, models, level.observed.values, monitor.check)
        models = [model for model, _ in outcomes]
        if number == judged:
            found = flaws_of_each(level, models, prior, monitor.check)
            models = [models[found.index(min(found))]]
        monitor.report(0.7 ** (number - last), models[-1].grid(), outcomes[-1][1])
    return models[0].thinned()


def _advanced(
    level: Level, levels_left: int, prior: Prior, model: ShakeModel, check: Callable[[], None]
) -> tuple[ShakeModel, Tensor]:
    # The classifier's step makes the poses worse here. It helps as a clue for the refiner.
    for iterations in _PASSES[min(levels_left, len(_PASSES) - 1)]:
        *_, (model, latent) = alternate(level, model, None, check, iterations)
    if levels_left <= _FIRST_REFINED:
        model = refine_shake(level, model, prior, check)
    return model, latent


def translations(kernel: Tensor) -> tuple[Tensor, Tensor]:
    """Return a uniform kernel as poses with no roll, and their weights."""
    shifts = kernel.nonzero() - len(kernel) // 2
    return functional.pad(shifts.float(), (1, 0)), kernel[kernel > 0]
