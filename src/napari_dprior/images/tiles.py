"""Apply a recipe to planes of any size, in overlapping tiles: at once, or as a dask graph."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import dask.array as da
import numpy as np

from napari_dprior.images import devices
from napari_dprior.images.recipe import Recipe
from napari_dprior.images.sampling import is_large
from napari_dprior.images.stack import Index, Pixels, Stack
from napari_dprior.monitor import Monitor

TILE = 768
# Tiles start on the networks' strides, so that every tile sees the same grid of cells.
_ALIGNMENT = 8
_NETWORK_HALO = 48

Work = Callable[[Recipe, Pixels, tuple[int, int], Monitor], Pixels]


def halo_for(kernel: Pixels | None) -> int:
    """Return how far beyond a tile its restoration must look for no seam to show."""
    reach = 0 if kernel is None else 1.5 * kernel.shape[-1]
    return _ALIGNMENT * math.ceil((_NETWORK_HALO + reach) / _ALIGNMENT)


def apply(work: Work, recipe: Recipe, plane: Pixels, out: Pixels, monitor: Monitor) -> None:
    """Fill `out` from a ``(channels, h, w)`` plane in memory."""
    halo = halo_for(recipe.kernel)
    spans = [itertools.pairwise(edges) for edges in _edges(recipe.shape, halo)]
    tiles = list(itertools.product(*spans))
    for number, ((top, bottom), (left, right)) in enumerate(tiles):
        tile = plane[:, max(0, top - halo) : bottom + halo, max(0, left - halo) : right + halo]
        part = monitor.span(number / len(tiles), (number + 1) / len(tiles))
        out[:, top:bottom, left:right] = _core(
            work, recipe, tile, (top, bottom, left, right), halo, part
        )


def apply_lazily(
    work: Work, recipes: Mapping[Index, Recipe], stack: Stack, channels: int, dtype: Any
) -> Any:
    """Return a dask array with a task for each tile."""
    halo = max(halo_for(recipe.kernel) for recipe in recipes.values())
    rows, columns = _edges(stack.shape, halo)
    planes = tuple((1,) * length for length in stack.planes)
    sides = tuple(np.diff(rows).tolist()), tuple(np.diff(columns).tolist())
    source = stack.array.rechunk((*planes, -1, *sides))
    depth = {source.ndim - 2: halo * (len(rows) > 2), source.ndim - 1: halo * (len(columns) > 2)}
    holder = np.empty((*stack.planes, 1, 1, 1), object)
    for index, recipe in recipes.items():
        holder[index] = recipe
    return da.map_blocks(
        _Task(work, rows, columns, halo, dtype),
        da.overlap.overlap(source, depth, "none", allow_rechunk=False),
        da.from_array(holder, chunks=1, name=False),
        chunks=(*planes, (channels,), *sides),
        meta=np.empty((0,) * source.ndim, dtype),
    )


class _Task:
    """One tile's work, in a form that can be sent to another process."""

    def __init__(
        self, work: Work, rows: list[int], columns: list[int], halo: int, dtype: Any
    ) -> None:
        self._work, self._rows, self._columns = work, rows, columns
        self._halo, self._dtype = halo, dtype

    def __call__(self, block: Pixels, holder: Pixels, block_id: Index = ()) -> Pixels:
        row, column = block_id[-2:]
        top, bottom, left, right = *self._rows[row : row + 2], *self._columns[column : column + 2]
        tile = np.asarray(block).reshape(block.shape[-3:])
        box = top, bottom, left, right
        with devices.turn():
            core = _core(self._work, holder.item(), tile, box, self._halo, Monitor())
        return core.astype(self._dtype).reshape(*block.shape[:-3], *core.shape)


def _core(
    work: Work,
    recipe: Recipe,
    tile: Pixels,
    box: tuple[int, int, int, int],
    halo: int,
    monitor: Monitor,
) -> Pixels:
    top, bottom, left, right = box
    down, across = min(top, halo), min(left, halo)
    done = work(recipe, tile, (top - down, left - across), monitor)
    return done[:, down : down + bottom - top, across : across + right - left]


def _edges(shape: tuple[int, int], halo: int) -> list[list[int]]:
    if not is_large(shape):
        return [[0, length] for length in shape]
    most = max(TILE, 2 * halo + 2 * _ALIGNMENT)
    return [regular_edges(length, math.ceil(length / most), halo) for length in shape]


def regular_edges(length: int, count: int, halo: int) -> list[int]:
    """Cut into about `count` parts of one side, as zarr needs; the last is at least a halo."""
    side = _ALIGNMENT * math.ceil(length / count / _ALIGNMENT)
    while side < length and 0 < length % side < halo:
        side += _ALIGNMENT
    return [*range(0, length, side), length]
