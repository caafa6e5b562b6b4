"""Run one task for each plane or volume: here, or on the dask scheduler that the user has set."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import dask
from dask.base import get_scheduler

from napari_dprior.images import devices
from napari_dprior.images.stack import Index
from napari_dprior.monitor import Monitor
from napari_dprior.parallel import side_by_side

Outcome = TypeVar("Outcome")
_PLANES_AT_ONCE = 16


def for_each(
    indices: list[Index],
    lazy: bool,
    task: Callable[..., Outcome],
    arguments: Callable[[Index], tuple[Any, ...]],
    monitor: Monitor,
    width: int = 1,
) -> Iterator[tuple[Index, Outcome]]:
    """Yield ``task(*arguments(index), monitor)``; lazy arguments are read just in time.

    With no scheduler, `width` tasks run at once.
    """

    def run(index: Index, part: Monitor) -> Outcome:
        given = arguments(index)
        return task(*(dask.compute(*given, traverse=False) if lazy else given), part)

    monitor.report(0)
    # With no scheduler chosen, dask would only add threads to those of torch.
    if not lazy or get_scheduler() is None or len(indices) == 1:
        yield from zip(indices, side_by_side(run, indices, monitor, width), strict=True)
        return
    for start in range(0, len(indices), _PLANES_AT_ONCE):
        batch = indices[start : start + _PLANES_AT_ONCE]
        tasks = [
            dask.delayed(_in_turn)(*map(_opaque, (task, *arguments(index), Monitor())))
            for index in batch
        ]
        yield from zip(batch, dask.compute(*tasks), strict=True)
        monitor.report((start + len(batch)) / len(indices))


def _in_turn(task: Callable[..., Outcome], *arguments: Any) -> Outcome:
    with devices.turn():
        return task(*arguments)


def _opaque(value: Any) -> Any:
    return value if dask.is_dask_collection(value) else dask.delayed(value, traverse=False)
