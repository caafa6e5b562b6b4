"""One image of a file or a store, found but not yet read."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from napari_dprior.formats.picture import Image


class FormatError(ValueError):
    """A file that cannot be read, in words that name the cause and the remedy."""


class IncompleteError(FormatError):
    """The file promises more than it holds."""

    def __init__(self, missing: str) -> None:
        super().__init__(f"It is incomplete: {missing}. Copy or export it again.")


class NoImageError(FormatError):
    """A series that holds something else than planes. It is passed over, and is no failure."""


def cause_of(error: BaseException) -> str:
    """Return an error's message, or words for one that has none."""
    if isinstance(error, MemoryError):
        return f"There is not enough memory for it. {error}".strip()
    return str(error) or type(error).__name__


@dataclass(frozen=True)
class Entry:
    """A series of a file, or an image of a store."""

    open: Callable[[], Image]
    members: tuple[Path, ...]
    """The files or folders that hold its pixels."""
    place: str = ""
    """Tells it from the others, in a form fit for a file's name. The first series has none."""
    field: str = ""
    """Its row, column and field in a plate, such as "A/1/0"."""
