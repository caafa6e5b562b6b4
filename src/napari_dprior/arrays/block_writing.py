"""Compute a lazy array into storage, a little at a time."""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import dask.array as da
import numpy as np
from dask.base import get_scheduler
from dask.core import flatten
from dask.local import get_sync
from dask.optimization import cull

_BLOCKS_ON_A_CLUSTER = 32
_COARSEST_SIDE = 1024


Store = Callable[[Any, Any, Callable[[float], None]], None]
WRITERS: ContextVar[Store | None] = ContextVar("writers", default=None)
"""If set, it replaces `store`, so that a cluster's workers write the blocks themselves.

By default the blocks come back to this process, because the workers may not see its disk.
"""


def blocks_of(array: Any) -> tuple[list[Any], list[Any], dict[Any, Any]]:
    """Return each block's place and key, and the graph of tasks that computes them."""
    keys = list(flatten(array.__dask_keys__()))
    # Asking dask for one block goes through the whole graph, so it is laid out once here.
    graph = dict(array.__dask_optimize__(array.__dask_graph__(), keys))
    return da.core.slices_from_chunks(array.chunks), keys, graph


def store(array: Any, target: Any, report: Callable[[float], None]) -> None:
    """Fill `target`. Between blocks `report` gets the fraction done, and may raise to stop."""
    if writers := WRITERS.get():
        writers(array, target, report)
        return
    places, keys, graph = blocks_of(array)
    # With no scheduler chosen, dask would only add threads to those of torch.
    scheduler = get_scheduler()
    at_once = 1 if scheduler is None else _BLOCKS_ON_A_CLUSTER
    for start in range(0, len(places), at_once):
        report(start / len(places))
        batch = keys[start : start + at_once]
        blocks = (scheduler or get_sync)(cull(graph, batch)[0], batch)
        for place, block in zip(places[start : start + at_once], blocks, strict=True):
            target[place] = block
    report(1)


def store_pyramid(
    array: Any,
    axes: Sequence[int],
    levels: int,
    create: Callable[[int, Any], Any],
    report: Callable[[float], None],
) -> list[Any]:
    """Store an array and its halvings along `axes`, in targets from ``create(level, array)``."""
    stored = []
    for level in range(levels):
        target = create(level, array)
        store(array, target, report if level == 0 else lambda _: report(1))
        stored.append(da.from_array(target, array.chunksize, name=False))
        chunks = [2 * _COARSEST_SIDE if n in axes else c for n, c in enumerate(array.chunksize)]
        finer = da.from_array(target, tuple(chunks), name=False)
        if level + 1 < levels:
            array = da.coarsen(np.mean, finer, dict.fromkeys(axes, 2), trim_excess=True)
            array = (array if finer.dtype.kind == "f" else array.round()).astype(finer.dtype)
    return stored


def level_count(sides: Sequence[int]) -> int:
    """Return how many levels make a plane quick to show."""
    wanted = math.ceil(math.log2(max(sides) / _COARSEST_SIDE))
    return 1 + max(0, min(wanted, int(math.log2(min(sides)))))
