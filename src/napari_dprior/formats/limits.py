"""How much a file may declare. Beyond these, even listing its parts would exhaust the memory."""

import math
from collections.abc import Sequence

from napari_dprior.formats.entry import FormatError

MOST_PLANES = 1_000_000
MOST_SIDE = 10_000_000
MOST_SERIES = 100_000
MOST_NESTING = 32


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
    if (side := max(shape, default=0)) > MOST_SIDE:
        raise LimitError(side, "pixels along one side", MOST_SIDE)


def check_planes(count: float) -> None:
    """Refuse an image with too many planes."""
    if count > MOST_PLANES:
        raise LimitError(count, "planes", MOST_PLANES)


def check_series(count: int) -> None:
    """Refuse a file with too many images."""
    if count > MOST_SERIES:
        raise LimitError(count, "images", MOST_SERIES)
