"""Judge a blur in several parts of the image, since it need not be the same in all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from napari_dprior.estimation.evidence import Evidence
from napari_dprior.estimation.pyramid import Level
from napari_dprior.sensor.canvas import Canvas

_LEAST_SIDE = 128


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
        parts = level.canvas.values, level.canvas.above, level.canvas.below
        return replace(level, canvas=Canvas(*(part[..., rows, columns] for part in parts)))

    return [
        Place(cut(rows, columns), (down, across))
        for down, rows in spans(level.canvas.shape[0])
        for across, columns in spans(level.canvas.shape[1])
    ]


def misfits(level: Level, blurs: Sequence[Tensor]) -> Tensor:
    """Return ``(places, blurs)``: as for `Evidence`, of kernels or grids."""
    side = max(_LEAST_SIDE, 2 * max(blur.shape[-1] for blur in blurs))
    return torch.stack(
        [
            Evidence(place.level.canvas.values, level.colour).misfits([*map(place.kernel, blurs)])
            for place in places(level, 3, side)
        ]
    )
