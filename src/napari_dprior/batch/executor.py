"""Where the work of a batch is done: in this process, unless a cluster takes its place."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from napari_dprior.progress import Monitor


class Executor:
    """Calls functions with a last argument, `monitor`. This one does so at once."""

    @property
    def width(self) -> int:
        """How many calls should be under way."""
        return 1

    def share(self, value: Any) -> Any:
        """Return what stands for a large argument of many calls."""
        return value

    def submit(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        monitor: Monitor,
        paths: Sequence[Path] = (),
    ) -> Future[Any]:
        """Begin a call, which needs to see these `paths`."""
        future: Future[Any] = Future()
        future.set_result(function(*arguments, monitor))
        return future

    def wait(self) -> None:
        """Let a moment pass, and pass on any progress."""

    def close(self) -> None:
        """Stop what is still under way."""
