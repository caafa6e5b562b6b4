"""Progress reports and cancellation inside the solver."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor


@dataclass(frozen=True)
class Monitor:
    """Reports on one span of the whole job."""

    check: Callable[[], None] = lambda: None
    """Raises if the job was cancelled."""
    listen: Callable[[float, Tensor | None, Tensor | None], None] = lambda *_: None
    """Takes the fraction done, and the current kernel and latent image if they are new."""
    start: float = 0.0
    stop: float = 1.0

    def span(self, start: float, stop: float) -> "Monitor":
        """Return a monitor for a part of this one's work."""
        return replace(self, start=self._overall(start), stop=self._overall(stop))

    def report(
        self, fraction: float, kernel: Tensor | None = None, latent: Tensor | None = None
    ) -> None:
        self.check()
        self.listen(self._overall(fraction), kernel, latent)

    def _overall(self, fraction: float) -> float:
        return self.stop if fraction >= 1 else self.start + fraction * (self.stop - self.start)
