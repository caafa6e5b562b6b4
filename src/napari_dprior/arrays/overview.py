"""A binned copy of an image, which shows where its detail is and how dark it gets."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from scipy import ndimage

from napari_dprior.array_types import Index, Pixels, Window

_MOST_CELLS = 2**21


@dataclass(frozen=True)
class Overview:
    """The means of small cells of an image, in which noise has averaged out."""

    planes: Pixels
    """``(channels, *cells)``, NaN where a cell has no finite value. A volume keeps its planes."""
    binning: Index
    """Of `means`."""

    @classmethod
    def of(cls, image: Any) -> "Overview":
        """Read a ``(channels, *shape)`` image once, a little at a time."""
        shape = image.shape[1:]
        side = math.ceil((math.prod(shape) / 2 ** (len(shape) - 2) / _MOST_CELLS) ** 0.5)
        lateral = tuple(min(32, max(4, side), length // 4) for length in shape[-2:])
        binning, in_planes = ((*[axial] * (len(shape) - 2), *lateral) for axial in (2, 1))
        kept = _whole_cells(image, in_planes)
        if isinstance(kept, da.Array):
            cells = dict(enumerate(in_planes, 1))
            return cls(da.coarsen(_finite_mean, kept, cells).compute(), binning)
        step = in_planes[0] * max(1, _MOST_CELLS // (in_planes[0] * kept[:, 0].size))
        slabs = (kept[:, start : start + step] for start in range(0, kept.shape[1], step))
        return cls(np.concatenate([_binned(slab, in_planes) for slab in slabs], 1), binning)

    @functools.cached_property
    def means(self) -> Pixels:
        """The cells, which in a volume are also two planes deep."""
        deeper = (*self.binning[:-2], 1, 1)
        return _binned(_whole_cells(self.planes, deeper), deeper)

    @property
    def darkest(self) -> float:
        return float(np.fmin.reduce(self.means, None))

    def edges(self) -> list[Pixels]:
        """Return the size of the step from each cell to the next, along y and along x."""
        with np.errstate(invalid="ignore", over="ignore"):
            steps = [np.diff(self.means, axis=axis, append=np.nan) for axis in (-2, -1)]
        return [np.nan_to_num(np.abs(step), posinf=0).sum(0) for step in steps]

    def most_detailed(self, size: Index, within: Window) -> Window:
        """Return the box of at most `size`, inside `within`, that has the strongest edges."""
        # The middle of a box counts most, since its rim is lit from outside.
        cells = [max(1, round(0.7 * n / b)) for n, b in zip(size, self.binning, strict=True)]
        detail = ndimage.uniform_filter(sum(self.edges()), cells, mode="constant")
        searched = tuple(
            slice(min(side.start // b, count - 1), side.stop // b + 1)
            for side, b, count in zip(within, self.binning, detail.shape, strict=True)
        )
        best = np.unravel_index(detail[searched].argmax(), detail[searched].shape)
        middle = (np.add(best, [side.start for side in searched]) + 0.5) * self.binning
        return box_around(tuple(map(int, middle)), size, within)


def box_around(middle: Index, size: Index, within: Window) -> Window:
    """Return a box of at most `size`, as near to `middle` as `within` allows."""
    box = []
    for at, length, side in zip(middle, size, within, strict=True):
        start = max(side.start, min(at - length // 2, side.stop - length))
        box.append(slice(start, min(start + length, side.stop)))
    return tuple(box)


def _whole_cells(image: Any, binning: Index) -> Any:
    return image[:, *(slice(n - n % b) for n, b in zip(image.shape[1:], binning, strict=True))]


def _binned(image: Pixels, binning: Index) -> Pixels:
    cells = [n for side, b in zip(image.shape[1:], binning, strict=True) for n in (side // b, b)]
    return _finite_mean(image.reshape(len(image), *cells), tuple(range(2, len(cells) + 1, 2)))


def _finite_mean(values: Pixels, axis: Any = None, **_: Any) -> Any:
    known = np.isfinite(values)
    with np.errstate(all="ignore"):  # An empty cell.
        return np.where(known, values, 0).sum(axis, np.float64) / known.sum(axis)
