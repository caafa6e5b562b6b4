"""Run a batch on a dask cluster. This is the client, which names the results and reports."""

import copy
import functools
import queue
import secrets
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import distributed

from napari_dprior.batches import remote_work
from napari_dprior.batches.listening import Listener
from napari_dprior.batches.outputs import Outputs
from napari_dprior.batches.reruns import Inputs
from napari_dprior.batches.runners import Outcome
from napari_dprior.batches.summary import Summary
from napari_dprior.batches.work import Work
from napari_dprior.formats import record
from napari_dprior.result import CancelledError

# In seconds.
_CONNECTING, _POLL, _STOPPING = 15, 0.1, 60


@dataclass
class _Running:
    job: Outputs
    future: Any
    claim: ExitStack
    heard: list[str]
    fraction: float | None = None
    """None until a worker has begun."""


class OnCluster:
    """A `Runner` that keeps one image under way for each worker."""

    def __init__(self, address: str, table: Summary, listener: Listener, files: int) -> None:
        self._table, self._listener = table, listener
        self._files, self._number, self._begun, self._done = files, 0, 0, 0.0
        self._running: dict[str, _Running] = {}
        self._messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._topic = f"dprior-{secrets.token_hex(8)}"
        self._address, self._client = address, _connected(address)
        self._client.subscribe_topic(self._topic, lambda event: self._messages.put(event[1]))
        self._had_workers = True
        self._workers()

    def call(self, function: Callable[..., Outcome]) -> Outcome:
        future = self._client.submit(function, pure=False)
        while not future.done():
            self._workers()
            self._wait()
        try:
            outcome: Outcome = future.result()
        except distributed.KilledWorker as error:
            raise MemoryError(
                "Each worker that looked at the inputs died. Give them more memory."
            ) from error
        return outcome

    def prepare(self, work: Work) -> None:
        # As a task, the PSFs are sent once, and again by the scheduler if their worker dies.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            self._work = self._client.submit(functools.partial(copy.copy, work), pure=False)

    def reach(self, number: int) -> None:
        self._number = self._begun = number
        self._attend()

    def start(self, job: Outputs, inputs: Inputs, heard: list[str], claim: ExitStack) -> None:
        while len(self._running) >= max(1, self._workers()):
            self._wait()
        key = f"deblur-{secrets.token_hex(8)}"
        drawn = self._table.page.has_pictures(job)
        order = remote_work.Order(job, drawn, self._topic, key, record.VERSION)
        future = self._client.submit(order, self._work, key=key)
        self._running[key] = _Running(job, future, claim.pop_all(), list(heard))
        self._begun = self._number + 1

    def finish(self) -> None:
        while self._running:
            self._workers()
            self._wait()

    def close(self) -> None:
        """Keep the names claimed until the workers have stopped and removed their drafts."""
        with ExitStack() as stack:
            stack.callback(self._client.close)
            for running in self._running.values():
                stack.push(running.claim)
            if self._running and self._client.status == "running":
                distributed.Event(self._topic, self._client).set()
                begun = [r.future for r in self._running.values() if r.fraction is not None]
                deadline = time.monotonic() + _STOPPING
                while time.monotonic() < deadline and not all(future.done() for future in begun):
                    time.sleep(_POLL)

    def _workers(self) -> int:
        """Count them, and say so whenever none is left, as when their jobs run out of time."""
        if self._client.status != "running":
            return 0
        count = len(self._client.nthreads())
        if self._had_workers and not count:
            self._listener.say(f"dprior: waiting for a worker to join {self._address}")
        self._had_workers = count > 0
        return count

    def _wait(self) -> None:
        time.sleep(_POLL)
        self._attend()

    def _attend(self) -> None:
        """Pass on what the workers have said, and enter the images that they have finished."""
        self._listener.check()
        if self._client.status != "running":
            raise _LostError(
                f"The scheduler at {self._address} has gone. Start it again, and run the same "
                "command: finished inputs are skipped."
            )
        while not self._messages.empty():
            key, message = self._messages.get()
            if (running := self._running.get(key)) is not None:
                running.fraction = message
        for key in [key for key, running in self._running.items() if running.future.done()]:
            self._enter(self._running.pop(key))
        left = sum(1 - (running.fraction or 0) for running in self._running.values())
        self._done = max(self._done, self._begun - max(left, 1e-6))
        self._listener.progress(self._done, self._files)

    def _enter(self, running: _Running) -> None:
        job = running.job
        with running.claim, self._table.noting_errors(job.source, job.place):
            try:
                done: remote_work.Done = running.future.result()
            except distributed.KilledWorker as error:
                raise MemoryError(
                    "Each worker that took it died. Give them more memory."
                ) from error
            for line in done.lines:
                self._listener.say(line)
            for warning in done.warnings:
                if warning not in running.heard:
                    self._listener.warn(job.source, warning)
            if done.failure:
                raise done.failure
            self._table.add_result(job, done.note, lambda _: done.pictures())


class _LostError(CancelledError, ConnectionError):
    """It ends the batch with a table of what was done, as a cancel does, but is a fault."""


def _connected(address: str) -> Any:
    if address.startswith("tls://") and not dask.config.get("distributed.comm.tls.client.cert"):
        raise ValueError(
            f"The scheduler at {address} needs a key. Name it in dask's configuration, under "
            "distributed.comm.tls."
        )
    place = {"scheduler_file" if address.endswith(".json") else "address": address}
    try:
        if "scheduler_file" in place:
            Path(address).stat()  # The client would wait for it without end.
        return distributed.Client(**place, timeout=_CONNECTING, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No dask scheduler answers at {address} ({error}). Give the address that it printed, "
            "such as tcp://HOST:8786, or its scheduler file."
        ) from error
