"""Progress reports and cancelling, for the functions, the command and the widgets alike."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray


class CancelledError(Exception):
    """The `cancel` event was set, and the run stopped with no result."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Progress:
    """One report to the `progress` callback.

    Attributes
    ----------
    fraction : float
        The share of the work that is done, rising from 0 to 1.
    kernel : ndarray or None
        The kernel, or grid of kernels, when a level of the pyramid has just finished.
    latent : ndarray or None
        That level's working image: grey, of about unit contrast, and perhaps a crop.
    """

    fraction: float
    kernel: NDArray[np.float32] | None = None
    latent: NDArray[np.float32] | None = None


@dataclass(frozen=True)
class Monitor:
    """Reports on one span of the whole job."""

    check: Callable[[], None] = lambda: None
    """Raises if the job was cancelled."""
    listen: Callable[[Progress], object] | None = None
    start: float = 0.0
    stop: float = 1.0

    @classmethod
    def of(
        cls, progress: Callable[[Progress], object] | None, cancel: threading.Event | None
    ) -> "Monitor":
        """Return the monitor that stands for the public functions' `progress` and `cancel`."""

        def check() -> None:
            if cancel is not None and cancel.is_set():
                raise CancelledError("The run was cancelled.")

        return cls(check, progress)

    def span(self, start: float, stop: float) -> "Monitor":
        """Return a monitor for a part of this one's work."""
        return replace(self, start=self._overall(start), stop=self._overall(stop))

    def part(self, number: int, count: int) -> "Monitor":
        """Return a monitor for one of several equal parts."""
        return self.span(number / count, (number + 1) / count)

    def report(self, fraction: float, kernel: Any = None, latent: Any = None) -> None:
        """Give the fraction done, and the tensors of a new kernel and ``(1, 1, h, w)`` image."""
        self.check()
        if self.listen is not None:
            shown = None if kernel is None else kernel.cpu().numpy().copy()
            plane = None if latent is None else latent[0, 0].cpu().numpy().copy()
            self.forward(Progress(fraction=fraction, kernel=shown, latent=plane))

    def forward(self, report: Progress) -> None:
        """Pass on a report about this span."""
        if self.listen is not None:
            self.listen(replace(report, fraction=self._overall(report.fraction)))

    def _overall(self, fraction: float) -> float:
        return self.stop if fraction >= 1 else self.start + fraction * (self.stop - self.start)
