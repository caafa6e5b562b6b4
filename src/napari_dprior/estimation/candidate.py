"""Kernels that compete to explain the image."""

from dataclasses import dataclass
from enum import Enum

from torch import Tensor


class Source(Enum):
    """Where a kernel came from."""

    NONE = "no blur"
    FOCUS = "lens in focus"
    DEFOCUS = "defocused lens"
    ABERRATION = "aberrated lens"
    DISC = "disc"
    GAUSSIAN = "Gaussian"
    DRIFT = "straight drift"
    FREE = "free form"
    POINTS = "point sources"
    STREAKS = "streaks of lights"


PATCHES = (Source.FOCUS, Source.DEFOCUS, Source.ABERRATION, Source.DISC, Source.GAUSSIAN)
"""The smooth shapes that a lens leaves."""


@dataclass(frozen=True)
class Candidates:
    """``(count, n, n)`` kernels of one source, at full scale."""

    source: Source
    kernels: Tensor
    charges: Tensor
    """``(count,)``, in nats: what each pays for being one of the many that its source offers."""
    scale: float = 1.0
    """Of the level at which they were found."""
    cutoffs: Tensor | None = None
    """``(count,)``, if they are the PSFs of lenses."""
