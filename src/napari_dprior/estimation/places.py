"""Judge a blur in several parts of the image, since it need not be the same in all."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior import parallel
from napari_dprior.estimation.pyramid import Level, alternate, scale_of, size_at
from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import gradient
from napari_dprior.operators.uniform import UniformModel

_COUNT, _LEAST_SIDE, _MOST_SIDE = 4, 56, 128
_MOST_NOISE = 0.02
# An empty part has less than this share of the detail in a good one.
_EMPTY, _LEAST_PARTS = 0.1, 8
# Under a rolling camera, the parts are less like the kernel than this, and neighbours agree
# this much better than distant parts do.
_ALIKE, _ORDERLY = 0.88, 0.12


@dataclass(frozen=True)
class Place:
    """A part of a level, and where its middle lies, as shares of the height and the width."""

    level: Level
    middle: tuple[float, float]

    def kernel(self, blur: Tensor) -> Tensor:
        """Return what a kernel, or a grid of them, is here."""
        if blur.ndim == 2:
            return blur
        return blur[int(self.middle[0] * len(blur)), int(self.middle[1] * blur.shape[1])]


def places(level: Level, count: int, side: int) -> list[Place]:
    """Return `count` by `count` squares, evenly spread."""

    def spans(length: int) -> list[tuple[float, slice]]:
        middles = [(n + 0.5) / count for n in range(count)]
        starts = [max(0, min(int(m * length - side / 2), length - side)) for m in middles]
        return [(m, slice(s, s + side)) for m, s in zip(middles, starts, strict=True)]

    def cut(rows: slice, columns: slice) -> Level:
        return replace(level, observed=level.observed.cropped(lambda p: p[..., rows, columns]))

    return [
        Place(cut(rows, columns), (down, across))
        for down, rows in spans(level.observed.shape[0])
        for across, columns in spans(level.observed.shape[1])
    ]


def varies(finest: Level, kernel: Tensor, check: Callable[[], None]) -> bool:
    """Tell whether parts of an image, each left to itself, move away from a kernel.

    Parts move by chance too. Only a blur that varies moves neighbours alike.
    """
    level = finest.coarser(1)
    side = min(_MOST_SIDE, min(level.observed.shape) // _COUNT)
    start = kernels.magnified(kernel, scale_of(1), size_at(len(kernel), 1) + 6)
    if side < max(_LEAST_SIDE, len(start)) or finest.noise > _MOST_NOISE:
        return False

    def local(part: Place, check: Callable[[], None]) -> Tensor:
        *_, (model, _) = alternate(part.level, UniformModel(start), None, check)
        # Clutter moves the centre of mass, and a thin trail one pixel off looks like another.
        return kernels.aligned(model.weights, start).flatten()

    parts = _with_detail(places(level, _COUNT, side))
    if len(parts) < _LEAST_PARTS:
        return False
    found = parallel.each(local, parts, parts[0].level.observed.values, check)
    shapes = functional.normalize(torch.stack(found))
    changes = functional.normalize(shapes - shapes.quantile(0.5, 0))
    middles = _COUNT * shapes.new_tensor([part.middle for part in parts])
    distance, agreement = torch.cdist(middles, middles), changes @ changes.T
    order = agreement[(distance - 1).abs() < 0.1].mean() - agreement[distance > 2.5].mean()
    likeness = (shapes @ start.flatten()).quantile(0.5) / start.norm()
    return bool(order > _ORDERLY and likeness < _ALIKE)


def _with_detail(parts: list[Place]) -> list[Place]:
    """Leave out parts that cannot show a kernel, since neighbours would be wrong alike.

    Sky shrinks a kernel to a dot, and a horizon smears it along itself. So detail is the energy
    of the edges in their weakest direction: the structure tensor's smaller eigenvalue.
    """
    coarse = functional.avg_pool2d(torch.stack([p.level.observed.values[:, 0] for p in parts]), 2)
    down, across = gradient(coarse)[..., :-1, :-1].flatten(2)
    a, b, c = (down * down).mean(1), (down * across).mean(1), (across * across).mean(1)
    detail = (a + c) / 2 - torch.hypot((a - c) / 2, b)
    kept = detail > _EMPTY * detail.quantile(0.75)
    return [part for part, keep in zip(parts, kept.tolist(), strict=True) if keep]
