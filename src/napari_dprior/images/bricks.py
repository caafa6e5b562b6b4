"""Restore volumes of any size in overlapping bricks: at once, or as a dask graph."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np

from napari_dprior.images import devices, volume_recipe
from napari_dprior.images.stack import Index, Pixels
from napari_dprior.images.tiles import regular_edges
from napari_dprior.images.volume_recipe import VolumeRecipe
from napari_dprior.monitor import Monitor

_LEAST_HALO = 12


def restored(
    volumes: Any, recipes: Mapping[Index, VolumeRecipe], parts: int, monitor: Monitor
) -> list[Any]:
    """Return `VolumeRecipe.restore`'s parts, each of the shape of ``(..., z, y, x)`` volumes."""
    dtype = np.result_type(*{recipe.dtype for recipe in recipes.values()})
    widest = np.max([recipe.margins for recipe in recipes.values()], 0)
    halo = [max(_LEAST_HALO, int(1.25 * margin)) for margin in widest]
    edges = _edges(volumes.shape[-3:], halo)
    if isinstance(volumes, da.Array):
        return _lazily(volumes, recipes, _Task(edges, halo, parts, dtype))
    outs = [np.empty(volumes.shape, kind) for kind in (dtype, np.float32)[:parts]]
    places = list(itertools.product(recipes, np.ndindex(*(len(line) - 1 for line in edges))))
    for number, (index, place) in enumerate(places):
        core, outer, inner = _boxes(edges, halo, place)
        part = monitor.span(number / len(places), (number + 1) / len(places))
        done = recipes[index].restore(volumes[index][outer], parts, part)
        for out, values in zip(outs, done, strict=True):
            out[index][core] = values[inner]
    monitor.report(1)
    return outs


class _Task:
    """One brick's work, in a form that can be sent to another process."""

    def __init__(self, edges: list[list[int]], halo: list[int], parts: int, dtype: Any) -> None:
        self.edges, self.halo, self.parts, self.dtype = edges, halo, parts, dtype

    def __call__(self, block: Pixels, holder: Pixels, block_id: Index = ()) -> Pixels:
        inner = _boxes(self.edges, self.halo, block_id[-3:])[2]
        with devices.turn():
            done = holder.item().restore(np.reshape(block, block.shape[-3:]), self.parts, Monitor())
        core = np.array(done[:, *inner], self.dtype)
        return core.reshape(*block.shape[:-4], *core.shape)


def _lazily(volumes: Any, recipes: Mapping[Index, VolumeRecipe], task: _Task) -> list[Any]:
    leading = tuple((1,) * length for length in volumes.shape[:-3])
    sides = [tuple(np.diff(line).tolist()) for line in task.edges]
    source = volumes.rechunk((*leading, *sides))[..., None, :, :, :]
    depth = {source.ndim - 3 + n: task.halo[n] * (len(sides[n]) > 1) for n in range(3)}
    holder = np.empty((*volumes.shape[:-3], 1, 1, 1, 1), object)
    for index, recipe in recipes.items():
        holder[index] = recipe
    both = da.map_blocks(
        task,
        da.overlap.overlap(source, depth, "none", allow_rechunk=False),
        da.from_array(holder, chunks=1, name=False),
        chunks=(*leading, (task.parts,), *sides),
        meta=np.empty((0,) * source.ndim, task.dtype),
    )
    kinds = (task.dtype, np.float32)[: task.parts]
    return [both[..., n, :, :, :].astype(kind) for n, kind in enumerate(kinds)]


def _boxes(edges: list[list[int]], halo: list[int], place: Index) -> list[tuple[slice, ...]]:
    """Return a brick's core and its whole in the volume, and its core in its whole."""
    boxes = []
    for line, reach, at in zip(edges, halo, place, strict=True):
        start, stop, before = line[at], line[at + 1], min(line[at], reach)
        inner = slice(before, before + stop - start)
        boxes.append((slice(start, stop), slice(start - before, stop + reach), inner))
    return list(zip(*boxes, strict=True))


def _edges(shape: Sequence[int], halo: list[int]) -> list[list[int]]:
    """Cut where it costs least, which is along the axis that is most halos long."""
    counts = [1, 1, 1]
    while True:
        sides = [math.ceil(length / count) for length, count in zip(shape, counts, strict=True)]
        whole = [sides[n] + halo[n] * min(2, counts[n] - 1) for n in range(3)]
        axis = max(range(3), key=lambda n: sides[n] / halo[n])
        if math.prod(whole) <= volume_recipe.MOST_VOXELS or sides[axis] < 3 * halo[axis]:
            return [regular_edges(*line) for line in zip(shape, counts, halo, strict=True)]
        counts[axis] += 1
