"""How a batch tells a console or a widget what it does, and learns that it should stop."""

import contextlib
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from napari_dprior.notices import warnings_to
from napari_dprior.result import CancelledError


@dataclass(frozen=True)
class Outcome:
    """What became of one image."""

    source: Path
    place: str
    verdict: str
    """In a word or a few."""
    details: str
    result: Path | None = None


class Listener:
    """It ignores everything, until a subclass does otherwise."""

    cancel: threading.Event | None = None

    def say(self, line: str, *, error: bool = False) -> None:
        """Take a line for the user."""

    def warn(self, subject: object, message: str) -> None:
        """Take a warning about a file."""
        self.say(f"{subject}: warning: {message}", error=True)

    def progress(self, done: float, files: int) -> None:
        """Learn how many files are done, with a fraction for the one under way."""

    def concluded(self, outcome: Outcome) -> None:
        """Learn what became of an image."""

    def reported(self, page: Path) -> None:
        """Learn where the report was written."""

    def check(self) -> None:
        if self.cancel is not None and self.cancel.is_set():
            raise CancelledError("The run was cancelled.")

    @contextlib.contextmanager
    def notices(self, subject: object) -> Iterator[list[str]]:
        """Say each warning once, under the name of what it is about, and yield a list of them."""
        heard: list[str] = []

        def notify(message: str) -> None:
            if message not in heard:
                heard.append(message)
                self.warn(subject, message)

        with warnings_to(notify):
            yield heard
