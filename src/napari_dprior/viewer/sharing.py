"""Share one progress bar, and one Cancel, among the parts of a run."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from napari_dprior.result import CancelledError, Progress


@dataclass(frozen=True)
class Share:
    """One span of the bar."""

    progress: Callable[[Progress], object] | None = None
    cancel: threading.Event | None = None
    start: float = 0.0
    stop: float = 1.0

    def span(self, start: float, stop: float) -> "Share":
        return replace(self, start=self._overall(start), stop=self._overall(stop))

    def part(self, number: int, count: int) -> "Share":
        return self.span(number / count, (number + 1) / count)

    def keywords(self) -> dict[str, Any]:
        """Return `progress` and `cancel` for one of the public functions."""
        return {"progress": self._forward, "cancel": self.cancel}

    def check(self) -> None:
        if self.cancel is not None and self.cancel.is_set():
            raise CancelledError("The run was cancelled.")

    def report(self, fraction: float) -> None:
        self.check()
        self._forward(Progress(fraction=fraction))

    def _forward(self, report: Progress) -> None:
        if self.progress is not None:
            self.progress(replace(report, fraction=self._overall(report.fraction)))

    def _overall(self, fraction: float) -> float:
        return self.stop if fraction >= 1 else self.start + fraction * (self.stop - self.start)
