"""A rough idea of how long a run will take."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from napari_dprior.viewer.source import Source


@dataclass(frozen=True)
class _Pace:
    """Seconds on two cores, from benchmarks/speed.py and volume_speed.py."""

    estimate: float
    restoration: float
    """This and the blur map are for a million pixels or voxels."""
    blur_map: float


_PACES = {False: _Pace(4, 1.9, 0.4), True: _Pace(12, 1.9, 0.4)}
"""For planes, and in 3D."""


def size_of(source: Source) -> int:
    """Return how many values are restored."""
    return math.prod(source.data.shape)


def image_count(source: Source, in_3d: bool) -> int:
    """Return how many planes or volumes a source has."""
    depth = source.focus_axis if in_3d else None
    return math.prod(length for axis, length in enumerate(source.planes) if axis != depth)


def slowness(seconds: float, size: int, in_3d: bool) -> float:
    """Return how many times as long as usual the restoration of so many values took."""
    return seconds / (1e-6 * size * _PACES[in_3d].restoration)


def seconds_for(sources: Sequence[Source], in_3d: bool, estimates: int | None) -> float:
    """Return the usual time, with so many blurs to estimate, or None if the kernel is given."""
    pace, millions = _PACES[in_3d], 1e-6 * sum(map(size_of, sources))
    if estimates is None:
        return millions * pace.restoration
    return millions * (pace.restoration + pace.blur_map) + estimates * pace.estimate


def in_words(seconds: float) -> str:
    """Return a duration with no more precision than a guess deserves."""
    if seconds < 85:
        return f"{max(5, 5 * round(seconds / 5))} seconds"
    if (minutes := seconds / 60) < 90:
        return f"{max(2, round(minutes) if minutes < 10 else 5 * round(minutes / 5))} minutes"
    return f"{max(2, round(minutes / 60))} hours"
