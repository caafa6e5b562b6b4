"""How a batch tells a console or a widget what it does."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from napari_dprior.notices import warnings_to


@dataclass(frozen=True)
class Conclusion:
    """What became of one image."""

    source: Path
    place: str
    verdict: str
    """In a word or a few."""
    details: str
    result: Path | None = None


class Listener:
    """It ignores everything, until a subclass does otherwise."""

    def say(self, line: str, *, error: bool = False) -> None:
        """Take a line about one image."""

    def announce(self, line: str, *, error: bool = False) -> None:
        """Take a line about the whole batch."""
        self.say(f"dprior: {line}", error=error)

    def warn(self, subject: object, message: str) -> None:
        """Take a warning about a file."""
        self.say(f"{subject}: warning: {message}", error=True)

    def concluded(self, outcome: Conclusion) -> None:
        """Learn what became of an image."""

    def reported(self, page: Path) -> None:
        """Learn where the report was written."""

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
