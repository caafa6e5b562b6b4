"""The `Executor` on a dask cluster. One worker leads each image, and shares out its blocks."""

import contextlib
import copy
import functools
import queue
import secrets
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import dask
import distributed
from dask.optimization import cull

from napari_dprior import drafts
from napari_dprior.batch.executor import Executor
from napari_dprior.batch.summary import Listener
from napari_dprior.io import record
from napari_dprior.io.arrays import WRITERS, MappedTarget, blocks_of
from napari_dprior.progress import CancelledError, Monitor, Progress

# In seconds.
_CONNECTING, _POLL, _STOPPING, _SECONDS_BETWEEN_REPORTS = 15, 0.1, 60, 0.3


class Cluster(Executor):
    """Keeps one call under way for each worker. That of a killed worker goes to another."""

    def __init__(self, address: str, listener: Listener) -> None:
        self._address, self._client, self._listener = address, _connected(address), listener
        self._running: dict[str, tuple[Any, Future[Any], Monitor]] = {}
        self._begun: set[str] = set()
        self._messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
        # It names the workers' reports, and the event by which they are stopped.
        self._topic, self._had_workers = f"dprior-{secrets.token_hex(8)}", True
        self._client.subscribe_topic(self._topic, lambda event: self._messages.put(event[1]))

    @property
    def width(self) -> int:
        """Counts the workers, and says so whenever none is left, as when their time runs out."""
        if self._client.status != "running":
            raise _LostError(
                f"The scheduler at {self._address} has gone. Start it again, and run the same "
                "command: finished inputs are skipped."
            )
        count = len(self._client.nthreads())
        if self._had_workers and not count:
            self._listener.announce(f"waiting for a worker to join {self._address}")
        self._had_workers = count > 0
        return count

    def share(self, value: Any) -> Any:
        # As a task, it is sent once, and again by the scheduler if its worker dies.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return self._client.submit(functools.partial(copy.copy, value), pure=False)

    def submit(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        monitor: Monitor,
        paths: Sequence[Path] = (),
    ) -> Future[Any]:
        key = f"deblur-{secrets.token_hex(8)}"
        first, *others = (
            arguments  # Only the first may be shared, so dask need not search the rest.
        )
        call = functools.partial(
            _on_worker, function, others, paths, (self._topic, key), record.VERSION
        )
        self._running[key] = self._client.submit(call, first, key=key), Future(), monitor
        return self._running[key][1]

    def wait(self) -> None:
        time.sleep(_POLL if self.width else 2 * _POLL)
        while not self._messages.empty():
            key, fraction = self._messages.get()
            if key in self._running:
                self._begun.add(key)
                self._running[key][2].forward(Progress(fraction=fraction))
        for key in [key for key, (task, *_) in self._running.items() if task.done()]:
            task, future, _ = self._running.pop(key)
            try:
                future.set_result(task.result())
            except distributed.KilledWorker:
                future.set_exception(
                    MemoryError("Each worker that took it died. Give them more memory.")
                )
            except Exception as error:
                future.set_exception(error)

    def close(self) -> None:
        with contextlib.closing(self._client):
            if self._running and self._client.status == "running":
                distributed.Event(self._topic, self._client).set()
                begun = [task for key, (task, *_) in self._running.items() if key in self._begun]
                deadline = time.monotonic() + _STOPPING
                while self._client.nthreads() and time.monotonic() < deadline:
                    if all(task.done() for task in begun):
                        break
                    time.sleep(_POLL)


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


def _on_worker(
    function: Callable[..., Any],
    others: Sequence[Any],
    paths: Sequence[Path],
    names: tuple[str, str],
    version: str,
    first: Any,
) -> Any:
    if version != record.VERSION:
        raise ValueError(
            f"A worker has napari-dprior {record.VERSION}, and this command is {version}. Start "
            "the workers in the same environment."
        )
    if unseen := next((path for path in paths if not path.exists()), None):
        raise ValueError(
            f"A worker cannot see {unseen}. Keep inputs and results on storage that all the "
            "workers share, under the same path."
        )
    token = WRITERS.set(_store_on_workers)
    try:
        return function(first, *others, _monitor_on_worker(*names))
    finally:
        WRITERS.reset(token)


def _monitor_on_worker(topic: str, key: str) -> Monitor:
    worker, stop = distributed.get_worker(), distributed.Event(topic)
    due, lock = 0.0, threading.Lock()

    def listen(report: Progress) -> None:
        nonlocal due
        with lock:
            if time.monotonic() >= due:
                # A client that was hung up sets no event, and its task is released.
                if stop.is_set() or worker.state.tasks[key].state == "cancelled":
                    raise CancelledError("The run was cancelled.")
                worker.log_event(topic, (key, float(report.fraction)))
                due = time.monotonic() + _SECONDS_BETWEEN_REPORTS

    return Monitor(listen=listen)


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
