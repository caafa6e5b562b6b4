"""Where the work of a batch is done."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

from napari_dprior.batches.listening import Listener
from napari_dprior.batches.outputs import Outputs
from napari_dprior.batches.page import figures_of
from napari_dprior.batches.reruns import Inputs
from napari_dprior.batches.summary import Summary
from napari_dprior.batches.work import Work

Outcome = TypeVar("Outcome")


class Runner(Protocol):
    """Does the work on images, and enters each outcome in the summary."""

    def call(self, function: Callable[..., Outcome]) -> Outcome:
        """Run a function that can be pickled. It may be given a `check` for a cancel."""

    def prepare(self, work: Work) -> None:
        """Learn what is to be done with each image."""

    def reach(self, number: int) -> None:
        """Learn that the batch has come to this file. It raises if the batch was cancelled."""

    def start(self, job: Outputs, inputs: Inputs, heard: list[str], claim: ExitStack) -> None:
        """Begin an image. If it is not done on return, take over the `claim` on its name."""

    def finish(self) -> None:
        """Wait for the images that were begun."""

    def close(self) -> None:
        """Stop what is still under way."""


@dataclass
class Here:
    """A `Runner` that does each image at once, in this process."""

    table: Summary
    listener: Listener
    files: int
    _number: int = 0
    _work: Work = field(init=False)

    def call(self, function: Callable[..., Outcome]) -> Outcome:
        return function(check=lambda: self._report(0))

    def prepare(self, work: Work) -> None:
        self._work = work

    def reach(self, number: int) -> None:
        self._number = number
        self._report(0)

    def start(self, job: Outputs, inputs: Inputs, heard: list[str], claim: ExitStack) -> None:
        note = self._work.written(job, inputs, self.listener, self._report, heard)
        self.table.add_result(job, note, lambda note: figures_of(job, note, inputs.entry))

    def finish(self) -> None:
        """Nothing is ever under way."""

    def close(self) -> None:
        """Nothing is ever under way."""

    def _report(self, fraction: float) -> None:
        self.listener.check()
        self.listener.progress(min(self._number + fraction, self.files - 1e-6), self.files)
