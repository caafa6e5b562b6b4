"""How the planes or volumes of one array fall into channels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Channels:
    """What a file or a layer says of them. Each sequence has an entry for each channel."""

    axis: int | None = None
    """Among the axes that count images."""
    left_alone: Sequence[str] = ()
    """Why a channel passes through unchanged, or nothing."""
    by_hand: bool = False
    """Whether the user chose them, so that no other is left alone."""
    shared: Sequence[Any] | None = None
    """In a batch: the estimates from the images that were taken alike, or None if it has none."""

    def number(self, index: Sequence[int]) -> int:
        """Return the channel of one image."""
        return 0 if self.axis is None else index[self.axis]

    def reason_to_leave(self, index: Sequence[int]) -> str:
        return self.left_alone[self.number(index)] if self.left_alone else ""
