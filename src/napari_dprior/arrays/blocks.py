"""Apply a plan to images of any size in overlapping blocks: at once, or as a dask graph."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch

from napari_dprior.array_types import Index, Pixels, Window
from napari_dprior.arrays import devices
from napari_dprior.io.stack import Stack
from napari_dprior.parallel import side_by_side, width_for
from napari_dprior.progress import Monitor

MAX_ELEMENTS = {2: 1_400_000, 3: 64_000_000}
"""The largest block with its halo, by its number of dimensions."""

# A volume's restoration needs about half of this on the CPU. The rest is left to other programs.
_BYTES_PER_VOXEL = 200
# A brick that is smaller would be mostly halo.
_MIN_VOXELS = 2_000_000

# Blocks start on the networks' strides, so that every block sees the same grid of cells.
_ALIGNMENT = 8


@dataclass(frozen=True)
class Output:
    """One of the arrays that a plan makes of each block."""

    channels: int
    dtype: type[np.floating]


class Plan(Protocol):
    """Work on any block of one image. A plan can be pickled, so any process can run it."""

    @property
    def halo(self) -> Index:
        """How far beyond a block, along each axis, the work must look for no seam to show."""

    @property
    def block_size(self) -> int:
        """How many pixels or voxels a block may have, with its halo."""

    @property
    def outputs(self) -> tuple[Output, ...]: ...

    def apply(self, block: Pixels, origin: Index, monitor: Monitor) -> list[Pixels]:
        """Return the outputs for a ``(channels, *sides)`` block that starts at `origin`."""


def block_size(ndim: int, device: torch.device = devices.CPU) -> int:
    """Return the largest block for a device. That of a plane fits any GPU."""
    if ndim == 2:
        return MAX_ELEMENTS[2]
    fitting = devices.memory_of(device) // _BYTES_PER_VOXEL
    return min(max(fitting, _MIN_VOXELS), MAX_ELEMENTS[3]) if device.type == "cpu" else fitting


def fits_one_block(shape: Index) -> bool:
    """Tell whether an image is small enough for the CPU to work on it whole."""
    return math.prod(shape) <= block_size(len(shape))


def map_blocks(
    stack: Stack,
    plans: Mapping[Index, Plan],
    finished: Mapping[Index, list[Pixels]],
    monitor: Monitor,
    device: str,
) -> list[Any]:
    """Return each output of the plans as ``(*counts, channels, *shape)``, lazy if the stack is.

    Parameters
    ----------
    plans
        One for each image of the stack.
    finished
        The outputs of images that are already done. Each list is emptied once it is copied.
    device
        The one that the plans run on. On a CPU, several small blocks run at once.
    """
    outputs = [
        Output(alike[0].channels, np.result_type(*{output.dtype for output in alike}).type)
        for alike in zip(*(plan.outputs for plan in plans.values()), strict=True)
    ]
    if stack.lazy:
        return _lazily(stack, plans, outputs)
    arrays = [np.empty((*stack.counts, o.channels, *stack.shape), o.dtype) for o in outputs]

    remaining = [index for index in plans if index not in finished]
    grids = {i: _Grid.of(stack.shape, plans[i].halo, plans[i].block_size) for i in remaining}

    def fill(item: tuple[Index, Index], part: Monitor) -> None:
        (index, place), grid = item, grids[item[0]]
        block = stack.array[index][:, *grid.with_halo(place)]
        for array, core in zip(arrays, grid.run(plans[index], block, place, part), strict=True):
            array[index][:, *grid.core(place)] = core

    for index in finished:
        for array, values in zip(arrays, finished[index], strict=True):
            array[index] = values
        finished[index].clear()
    blocks = [(index, place) for index, grid in grids.items() for place in grid.places()]
    largest = min(math.prod(stack.shape), max(plan.block_size for plan in plans.values()))
    side_by_side(fill, blocks, monitor, width_for(largest, devices.resolve(device)))
    monitor.report(1)
    return arrays


def apply_to_window(plan: Plan, image: Any, window: Window, monitor: Monitor) -> list[Pixels]:
    """Return a plan's outputs in one window of a ``(channels, *shape)`` image."""
    halo = tuple(map(_aligned, plan.halo))
    grid = _Grid(tuple((side.start, side.stop) for side in window), halo)
    only = (0,) * len(window)
    return grid.run(plan, np.asarray(image[:, *grid.with_halo(only)]), only, monitor)


@dataclass(frozen=True)
class _Grid:
    """Where an image is cut. A block's `place` counts blocks along each axis."""

    edges: tuple[Index, ...]
    halo: Index

    @classmethod
    def of(cls, shape: Index, halo: Index, size: int) -> "_Grid":
        """Cut where it costs least, which is along the axis that is the most halos long."""
        counts, axes = [1] * len(shape), range(len(shape))
        halo = tuple(_aligned(length) for length in halo)
        while True:
            sides = [math.ceil(shape[n] / counts[n]) for n in axes]
            padded = tuple(sides[n] + halo[n] * min(2, counts[n] - 1) for n in axes)
            axis = max(axes, key=lambda n: sides[n] / halo[n])
            if math.prod(padded) <= size or sides[axis] < 3 * halo[axis]:
                return cls(tuple(map(_regular_edges, shape, counts, halo)), halo)
            counts[axis] += 1

    def places(self) -> list[Index]:
        return list(np.ndindex(*(len(line) - 1 for line in self.edges)))

    def core(self, place: Index) -> Window:
        pairs = zip(self.edges, place, strict=True)
        return tuple(slice(line[at], line[at + 1]) for line, at in pairs)

    def with_halo(self, place: Index) -> Window:
        pairs = zip(self.core(place), self.halo, strict=True)
        return tuple(slice(max(0, core.start - halo), core.stop + halo) for core, halo in pairs)

    def run(self, plan: Plan, block: Pixels, place: Index, monitor: Monitor) -> list[Pixels]:
        """Apply a plan to a block with its halo, and cut the halo off."""
        origin = tuple(side.start for side in self.with_halo(place))
        pairs = zip(self.core(place), origin, strict=True)
        inner = [slice(core.start - start, core.stop - start) for core, start in pairs]
        return [values[:, *inner] for values in plan.apply(block, origin, monitor)]


def _aligned(length: float) -> int:
    return _ALIGNMENT * math.ceil(length / _ALIGNMENT)


def _regular_edges(length: int, count: int, halo: int) -> Index:
    """Cut into about `count` equal parts, as zarr needs; the last is at least a halo long."""
    side = _aligned(length / count)
    while side < length and 0 < length % side < halo:
        side += _ALIGNMENT
    return *range(0, length, side), length


def _lazily(stack: Stack, plans: Mapping[Index, Plan], outputs: Sequence[Output]) -> list[Any]:
    """Make one task for each block. It returns all the outputs, joined along the channels."""
    halo = tuple(map(max, zip(*(plan.halo for plan in plans.values()), strict=True)))
    grid = _Grid.of(stack.shape, halo, min(plan.block_size for plan in plans.values()))
    images = [(1,) * count for count in stack.counts]
    sides = [tuple(np.diff(line).tolist()) for line in grid.edges]
    source = stack.array.rechunk((*images, -1, *sides))
    depth = {len(images) + 1 + n: grid.halo[n] for n in range(stack.ndim) if len(sides[n]) > 1}
    # As an array, each plan reaches only the tasks of its own image.
    holder = np.empty((*stack.counts, *[1] * (1 + stack.ndim)), object)
    for index, plan in plans.items():
        holder[index] = plan
    dtype = np.result_type(*(output.dtype for output in outputs))
    ends = list(itertools.accumulate(output.channels for output in outputs))
    import dask.array as da

    joined = da.map_blocks(
        _BlockTask(grid, dtype),
        da.overlap.overlap(source, depth, "none", allow_rechunk=False),
        da.from_array(holder, chunks=1, name=False),
        chunks=(*images, (ends[-1],), *sides),
        meta=np.empty((0,) * source.ndim, dtype),
    )
    leading = [slice(None)] * len(images)
    return [
        joined[*leading, end - output.channels : end].astype(output.dtype)
        for output, end in zip(outputs, ends, strict=True)
    ]


@dataclass(frozen=True)
class _BlockTask:
    grid: _Grid
    dtype: np.dtype[Any]

    def __call__(self, block: Pixels, holder: Pixels, block_id: Index = ()) -> Pixels:
        ndim = len(self.grid.halo)
        image = np.asarray(block).reshape(block.shape[-1 - ndim :])
        with devices.turn():
            cores = self.grid.run(holder.item(), image, block_id[-ndim:], Monitor())
        joined = np.concatenate(cores, dtype=self.dtype)
        return joined.reshape(*block.shape[: -1 - ndim], *joined.shape)
