"""One image of a file, found but not yet read, and why it may be refused."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from napari_dprior.io.image import Image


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


MAX_PLANES = 1_000_000
MAX_SIDE = 10_000_000
MAX_SERIES = 100_000
MAX_NESTING = 32


class LimitError(FormatError):
    """The file declares more than can be worked on."""

    def __init__(self, count: float, what: str, limit: int) -> None:
        super().__init__(
            f"It declares {count:,.0f} {what}, and the limit is {limit:,}. If that is right, "
            "split it; otherwise export it again."
        )


def check_shape(letters: Sequence[str], shape: Sequence[int]) -> None:
    """Refuse an image with too many planes, or too long a side."""
    pairs = list(zip(letters, shape, strict=True))
    check_planes(math.prod(n for letter, n in pairs if letter not in ("Y", "X", "S")))
    if (side := max(shape, default=0)) > MAX_SIDE:
        raise LimitError(side, "pixels along one side", MAX_SIDE)


def check_planes(count: float) -> None:
    """Refuse an image with too many planes."""
    if count > MAX_PLANES:
        raise LimitError(count, "planes", MAX_PLANES)


def check_series(count: int) -> None:
    """Refuse a file with too many images."""
    if count > MAX_SERIES:
        raise LimitError(count, "images", MAX_SERIES)
