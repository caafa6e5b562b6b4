"""Run one task for each image: here, or on the dask scheduler that the user has set."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import dask
from dask.base import get_scheduler

from napari_dprior.array_types import Index, Pixels
from napari_dprior.arrays import devices
from napari_dprior.arrays.sampling import Sample
from napari_dprior.arrays.stack import Stack
from napari_dprior.parallel import side_by_side
from napari_dprior.progress import Monitor

Outcome = TypeVar("Outcome")
_IMAGES_AT_ONCE = 16


@dataclass(frozen=True)
class Task(Generic[Outcome]):
    """A function that can be pickled, and the samples that are read for it just before it runs."""

    function: Callable[[Sequence[Sample], Monitor], Outcome]
    samples: Sequence[Sample]


def for_each(
    stack: Stack, task_for: Callable[[Index], Task[Outcome]], monitor: Monitor, width: int
) -> dict[Index, Outcome]:
    """Return the outcome of each image's task. With no scheduler, `width` tasks run at once."""

    def run_here(index: Index, part: Monitor) -> Outcome:
        task = task_for(index)
        return task.function([read(sample) for sample in task.samples], part)

    monitor.report(0)
    indices = list(stack.indices())
    # With no scheduler chosen, dask would only add threads to those of torch.
    if not stack.lazy or get_scheduler() is None or len(indices) == 1:
        return dict(zip(indices, side_by_side(run_here, indices, monitor, width), strict=True))
    outcomes: list[Outcome] = []
    for start in range(0, len(indices), _IMAGES_AT_ONCE):
        batch = indices[start : start + _IMAGES_AT_ONCE]
        outcomes += dask.compute(*(_delayed(task_for(index)) for index in batch))
        monitor.report(len(outcomes) / len(indices))
    return dict(zip(indices, outcomes, strict=True))


def read(sample: Sample) -> Sample:
    """Return a sample whose values are in memory."""
    return replace(sample, values=dask.compute(sample.values)[0])


def _delayed(task: Task[Outcome]) -> Any:
    """Pass the values as arguments of their own, so that dask reads them on the workers."""
    empty = replace(task, samples=[replace(sample, values=None) for sample in task.samples])
    values = [sample.values for sample in task.samples]
    return dask.delayed(_run_on_worker)(dask.delayed(empty, traverse=False), *values)


def _run_on_worker(task: Task[Outcome], *values: Pixels) -> Outcome:
    samples = [replace(s, values=v) for s, v in zip(task.samples, values, strict=True)]
    with devices.turn():
        return task.function(samples, Monitor())
