"""Estimate camera shake coarse to fine, starting from the uniform kernel."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.blur import kernels
from napari_dprior.blur.camera import Camera
from napari_dprior.blur.shake import ShakeModel
from napari_dprior.estimation.evidence import Evidence
from napari_dprior.estimation.latent import Prior
from napari_dprior.estimation.pyramid import Level, alternate, coarsest_level, scale_of, size_at
from napari_dprior.monitor import Monitor

_FIRST_SIZE = 5
_MOST_PIXELS = 700_000
_JUDGED_CELLS = 3
_JUDGED_SIDE = 128


def estimate_shake(
    finest: Level,
    kernel: Tensor,
    max_size: int,
    focal_length: float,
    prior: Prior,
    monitor: Monitor,
) -> ShakeModel:
    """Return the poses' weights at full scale."""
    # The uniform kernel may have caught only the calmest part of the image.
    expected = min(max_size, max(2 * kernels.reach(kernel) + 1, max_size // 5))
    last = max(0, math.ceil(math.log2(math.prod(finest.canvas.shape) / _MOST_PIXELS)))
    top = max(last, coarsest_level(expected, _FIRST_SIZE))
    model = None
    for number in range(top, -1, -1):
        level, bound = finest.coarser(number), size_at(max_size, number)
        camera = Camera(level.canvas.shape, focal_length * scale_of(number))
        if model is None:
            size = min(bound, size_at(expected, number) + 4)
            start = kernels.magnified(kernel, scale_of(number), size)
            model = ShakeModel.from_kernel(start, camera, size)
        else:
            model = model.finer(camera, bound)
        if number >= last:
            *_, (model, latent) = alternate(level, model, prior, monitor.check)
            monitor.report(0.5 ** (number - last), model.grid(), latent)
    assert model is not None
    return model


def translations(kernel: Tensor) -> tuple[Tensor, Tensor]:
    """Return a uniform kernel as poses with no roll, and their weights."""
    shifts = kernel.nonzero() - len(kernel) // 2
    return functional.pad(shifts.float(), (1, 0)), kernel[kernel > 0]


def lead(level: Level, grid: Tensor, kernel: Tensor) -> float:
    """Return how much better the local kernels explain the spectrum than the uniform one."""
    side = max(_JUDGED_SIDE, 2 * max(grid.shape[-1], len(kernel)))

    def places(axis: int) -> list[tuple[int, slice]]:
        count, length = grid.shape[axis], level.canvas.shape[axis]
        cells = [int((n + 0.5) * count / _JUDGED_CELLS) for n in range(_JUDGED_CELLS)]
        starts = [int((cell + 0.5) * length / count - side / 2) for cell in cells]
        starts = [max(0, min(start, length - side)) for start in starts]
        return [(c, slice(s, s + side)) for c, s in zip(cells, starts, strict=True)]

    scores = [
        Evidence(level.canvas.values[..., rows, columns]).misfits([grid[row, column], kernel])
        for row, rows in places(0)
        for column, columns in places(1)
    ]
    local, uniform = torch.stack(scores).mean(0)
    return float(uniform - local)
