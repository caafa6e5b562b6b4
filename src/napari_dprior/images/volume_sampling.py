"""One pass over a volume, to find its darkest level and its most telling parts."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from scipy import ndimage

from napari_dprior.images.sampling import WHOLE
from napari_dprior.images.stack import Pixels, Window

Box = tuple[slice, ...]
SAMPLE, CROP = (64, 192, 192), (44, 64, 64)
"""The noise and the spectrum are measured on the first, and trials are run on the second."""
_MOST_CELLS = 2**21


@dataclass(frozen=True)
class Overview:
    """The means of blocks of voxels, in which noise has averaged out."""

    means: Pixels
    block: tuple[int, int, int]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, volume: Any) -> "Overview":
        side = min(32, max(4, math.ceil((volume.size / 2 / _MOST_CELLS) ** 0.5)))
        block = 2, *(min(side, length // 4) for length in volume.shape[1:])
        kept = volume[tuple(slice(n - n % b) for n, b in zip(volume.shape, block, strict=True))]
        if isinstance(kept, da.Array):
            means = da.coarsen(_mean, kept.astype(np.float32), dict(enumerate(block))).compute()
        else:
            cells = 2, -1, block[1], kept.shape[2] // block[2], block[2]
            slabs = (kept[z : z + 2].astype(np.float32) for z in range(0, len(kept), 2))
            means = np.stack([_mean(slab.reshape(cells), (0, 2, 4)) for slab in slabs])
        return cls(means, block, volume.shape)  # type: ignore[arg-type]

    @property
    def darkest(self) -> float:
        return float(np.fmin.reduce(self.means, None))

    def richest(self, size: tuple[int, ...], within: Box) -> Box:
        """Return the box of at most `size`, inside `within`, that has the most detail."""
        spans = [range(n)[part] for n, part in zip(self.shape, within, strict=True)]
        steps = (np.diff(self.means, axis=axis, append=np.nan) for axis in (1, 2))
        detail = sum(np.nan_to_num(np.abs(step, dtype=np.float64)) for step in steps)
        # The middle of a box counts most, as its rim is lit from outside.
        cells = [max(1, round(0.7 * n / b)) for n, b in zip(size, self.block, strict=True)]
        detail = ndimage.uniform_filter(detail, cells, mode="constant")
        firsts = [
            min(s.start // b, n - 1)
            for s, b, n in zip(spans, self.block, detail.shape, strict=True)
        ]
        lasts = [s.stop // b + 1 for s, b in zip(spans, self.block, strict=True)]
        detail = detail[tuple(map(slice, firsts, lasts))]
        middle = (
            np.add(np.unravel_index(detail.argmax(), detail.shape), firsts) + 0.5
        ) * self.block
        starts = [
            max(s.start, min(int(at) - n // 2, s.stop - n))
            for s, at, n in zip(spans, middle, size, strict=True)
        ]
        return tuple(
            slice(at, min(at + n, s.stop)) for at, n, s in zip(starts, size, spans, strict=True)
        )


@dataclass(frozen=True)
class Sample:
    """What one volume is measured on."""

    voxels: Pixels
    crop: Box
    """Within `voxels`."""
    overview: Overview
    """Of the whole volume."""

    @classmethod
    def of(cls, volume: Any, area: Window = WHOLE) -> "Sample":
        overview = Overview.of(volume)
        box = overview.richest(SAMPLE, (slice(None), *area))
        pairs = zip(overview.richest(CROP, box), box, strict=True)
        crop = tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)
        return cls(np.asarray(volume[box]), crop, overview)


def _mean(values: Pixels, axis: Any = None, **_: Any) -> Any:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # An empty block.
        return np.nanmean(np.where(np.isfinite(values), values, np.nan), axis)
