"""A kernel that may have blurred a plane."""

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


@dataclass(frozen=True, eq=False)
class Candidate:
    """A square kernel with odd sides and sum 1."""

    source: Source
    kernel: Tensor
    steps: int = 0
    """How often it was refined."""
    l0_passes: int = 0
    """How many of those steps followed a pass under the L0 term."""
    cutoff: float | None = None
    """In cycles a pixel, if it started as the PSF of a lens."""
    object_width: float = 1.0
    """The deviation in pixels that the objects were taken to have, if it was cut from spots."""
    besides_spots: float = 1.0
    """The share of the image's signal that copies of those spots leave unexplained."""
    copies: int = 1
    """How many lights show it, if it was cut from their streaks."""

    @property
    def free_form(self) -> bool:
        """Tell whether its pixels were solved for one by one, from the start or by refining."""
        return self.source is Source.FREE or self.steps > 0
