"""Independent jobs on a core each. On small images, torch's own threads gain little."""

import contextlib
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from napari_dprior.progress import Monitor, Progress

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
# More jobs would mostly wait for Python's lock.
_MAX_JOBS = 4
# Bounds the memory. Larger images keep torch's threads busy anyway.
_MAX_PIXELS = 2**21
# Only OpenMP lets each thread have a count of its own.
_OWN_COUNTS = "backend: OpenMP" in torch.__config__.parallel_info()


def width_for(pixels: int, device: torch.device) -> int:
    """Return how many jobs of so many pixels each should run at once."""
    if device.type != "cpu" or not _OWN_COUNTS:
        return 1
    return max(1, min(_MAX_JOBS, torch.get_num_threads(), _MAX_PIXELS // pixels))


def side_by_side(
    job: Callable[[Item, Monitor], Outcome], items: Sequence[Item], monitor: Monitor, width: int
) -> list[Outcome]:
    """Return the outcome for each item. Progress is reported on the calling thread."""
    if min(width, len(items)) > 1:
        return _threaded(job, items, monitor, min(width, len(items)))
    outcomes = []
    for number, item in enumerate(items):
        part = monitor.part(number, len(items))
        outcomes.append(job(item, part))
        part.report(1)
    return outcomes


def each(
    job: Callable[[Item, Callable[[], None]], Outcome],
    items: Sequence[Item],
    like: Tensor,
    check: Callable[[], None],
) -> list[Outcome]:
    """Run jobs that report no progress, each on about as much as the tensor `like`."""
    width = width_for(like.numel(), like.device)
    return side_by_side(lambda item, part: job(item, part.check), items, Monitor(check), width)


def _threaded(
    job: Callable[[Item, Monitor], Outcome], items: Sequence[Item], monitor: Monitor, width: int
) -> list[Outcome]:
    reports: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()
    stopped, tracks_gradients = threading.Event(), torch.is_grad_enabled()

    def check() -> None:
        monitor.check()
        if stopped.is_set():
            raise CancelledError

    def run(number: int) -> Outcome:
        check()
        with torch.set_grad_enabled(tracks_gradients):
            return job(items[number], Monitor(check, lambda told: reports.put((number, told))))

    with _pool(width) as pool:
        try:
            futures = [pool.submit(copy_context().run, run, number) for number in range(len(items))]
            for number, future in enumerate(futures):
                future.add_done_callback(lambda _, number=number: reports.put((number, None)))  # type: ignore[misc]
            running: dict[int, float] = {}
            finished = 0
            while finished < len(items):
                number, told = reports.get()
                if told is None:
                    futures[number].result()
                    running.pop(number, None)
                    finished += 1
                else:
                    running[number] = told.fraction
                # Previews of several planes in turn would flicker.
                shown = told if told and number == min(running) else Progress(fraction=0)
                monitor.check()
                fraction = (finished + sum(running.values())) / len(items)
                monitor.forward(replace(shown, fraction=fraction))
        finally:
            stopped.set()
    return [future.result() for future in futures]


@contextlib.contextmanager
def _pool(width: int) -> Iterator[ThreadPoolExecutor]:
    """Return workers that share out the calling thread's cores."""
    threads, ready = torch.get_num_threads(), threading.Barrier(width + 1)

    def begin() -> None:
        torch.get_num_threads()  # A thread's first call resets its count.
        torch.set_num_threads(max(1, threads // width))
        ready.wait()

    pool = ThreadPoolExecutor(width, "dprior")
    try:
        try:
            for _ in range(width):
                pool.submit(begin)
            ready.wait()
        finally:
            ready.abort()
            torch.set_num_threads(threads)  # Threads yet to start take the last count that was set.
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
