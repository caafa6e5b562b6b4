"""A cluster's side of a batch. One worker leads each image, and shares out its blocks."""

import contextlib
import functools
import secrets
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import distributed
from dask.optimization import cull

from napari_dprior import drafts
from napari_dprior.arrays.block_writing import WRITERS, blocks_of
from napari_dprior.batches import outputs, page
from napari_dprior.batches.experiment import Member
from napari_dprior.batches.listening import Listener
from napari_dprior.batches.reruns import Inputs
from napari_dprior.batches.work import Work
from napari_dprior.formats import record
from napari_dprior.formats.arrays import MappedTarget
from napari_dprior.formats.entry import NoImageError, cause_of
from napari_dprior.result import CancelledError

_SECONDS_BETWEEN_REPORTS = 0.3


@dataclass
class Done(Listener):
    """What comes back of an image: its record, its messages, and the report's small pictures."""

    note: dict[str, Any] | None = None
    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    figures: list[page.Figure] | str = ""
    """Or why they could not be drawn."""
    failure: Exception | None = None

    def say(self, line: str, *, error: bool = False) -> None:
        self.lines.append(line)

    def warn(self, subject: object, message: str) -> None:
        self.warnings.append(message)

    def pictures(self) -> list[page.Figure]:
        if isinstance(self.figures, str):
            raise ValueError(self.figures)
        return self.figures


@dataclass(frozen=True)
class Order:
    """The task for one image. If its worker is killed, the scheduler gives it to another."""

    job: outputs.Outputs
    drawn: bool
    """Whether the report has the pictures of the result that is there now."""
    topic: str
    """Of the reports to the client, and of the event by which it cancels."""
    key: str
    version: str

    def __call__(self, work: Work) -> Done:
        done = Done()
        with done.notices(self.job.source) as heard, contextlib.ExitStack() as stack:
            stack.callback(WRITERS.reset, WRITERS.set(_store_on_workers))
            try:
                self._check_worker()
                self._fill(work, done, heard)
            except Exception as error:  # Not every error can be pickled.
                kind = NoImageError if isinstance(error, NoImageError) else ValueError
                done.failure = kind(cause_of(error))
        return done

    def _fill(self, work: Work, done: Done, heard: list[str]) -> None:
        job, report = self.job, self._reporter()
        report(0)
        job.discard_abandoned()
        inputs = Inputs.of(
            Member(job.source, job.place, job.sequence).entry(), work.protocol.kernel
        )
        done.note = work.written(job, inputs, done, report, heard)
        job.discard_abandoned()  # Blocks that a killed leader gave out may have come late.
        if done.note or not self.drawn:
            done.figures = _figures(job, done.note, inputs)

    def _check_worker(self) -> None:
        if self.version != record.VERSION:
            raise ValueError(
                f"A worker has napari-dprior {record.VERSION}, and this command is {self.version}. "
                "Start the workers in the same environment."
            )
        for path in (self.job.source, self.job.stem.parent):
            if not path.exists():
                raise ValueError(
                    f"A worker cannot see {path}. Keep inputs and results on storage that all the "
                    "workers share, under the same path."
                )

    def _reporter(self) -> Callable[[float], None]:
        worker, stop = distributed.get_worker(), distributed.Event(self.topic)
        due, lock = 0.0, threading.Lock()

        def report(fraction: float) -> None:
            nonlocal due
            with lock:
                if time.monotonic() >= due:
                    # A client that was hung up sets no event, and its task is released.
                    if stop.is_set() or worker.state.tasks[self.key].state == "cancelled":
                        raise CancelledError("The run was cancelled.")
                    worker.log_event(self.topic, (self.key, float(fraction)))
                    due = time.monotonic() + _SECONDS_BETWEEN_REPORTS

        return report


def _figures(
    job: outputs.Outputs, note: dict[str, Any] | None, inputs: Inputs
) -> list[page.Figure] | str:
    try:
        return page.figures_of(job, note or job.earlier_record() or {}, inputs.entry)
    except Exception as error:  # The result may have been edited, and any decoder can fail.
        return cause_of(error)


def _store_on_workers(array: Any, target: Any, report: Callable[[float], None]) -> None:
    """Let each block be computed and written by the same worker, a few for each at a time."""
    if not isinstance(target, MappedTarget):
        array = array.rechunk(target.chunks)  # Two workers must never write one chunk of a store.
    places, keys, graph = blocks_of(array)
    waiting, name = list(reversed(range(len(keys)))), f"write-{secrets.token_hex(8)}"
    running: list[Any] = []
    with distributed.worker_client() as client:
        try:
            while waiting or running:
                report(1 - (len(waiting) + len(running)) / len(keys))
                room = 2 * sum(client.nthreads().values()) - len(running)
                if batch := [waiting.pop() for _ in range(min(room, len(waiting)))]:
                    tasks = cull(graph, [keys[n] for n in batch])[0]
                    for n in batch:
                        tasks[name, n] = functools.partial(_write, target, places[n]), keys[n]
                    running += client.get(tasks, [(name, n) for n in batch], sync=False)
                with contextlib.suppress(TimeoutError):
                    ended = distributed.wait(running, _SECONDS_BETWEEN_REPORTS, "FIRST_COMPLETED")
                    client.gather(list(ended.done))
                    running = list(ended.not_done)
        finally:
            # A block that was written after its draft had been removed would leave a part behind.
            begun = (
                {key for keys in client.call_stack(running).values() for key in keys}
                if running
                else set()
            )
            client.cancel([future for future in running if future.key not in begun])
            distributed.wait([future for future in running if future.key in begun])
    report(1)


def _write(target: Any, place: Any, block: Any) -> None:
    if not isinstance(target, MappedTarget):
        target[place] = block
        return
    # Blocks can share a page of the file, which two machines must not hold at once.
    with drafts.locked(target.path):
        target.write(place, block, flush=True)
