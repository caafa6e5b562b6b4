"""Planes that a file declares, and that were never acquired."""

import numpy as np
from numpy.typing import NDArray

from napari_dprior.notices import warn


def acquired_part(present: NDArray[np.bool_], letters: str) -> tuple[slice, ...]:
    """Return the part of the planes to read, and say what is missing.

    `present` tells for each plane whether it is there, and `letters` names its axes. Planes that
    are missing within the part must become NaN.
    """
    part = []
    for axis, letter in enumerate(letters):
        used = np.flatnonzero(np.moveaxis(present, axis, 0).reshape(present.shape[axis], -1).any(1))
        # Channels keep their places, which their names and optics go by.
        part.append(
            slice(0, present.shape[axis])
            if letter == "C"
            else slice(int(used[0]), int(used[-1]) + 1)
        )
    if "T" in letters:
        axis = letters.index("T")
        times = np.moveaxis(present[tuple(part)], axis, 0)
        if len(times) > 1 and times[:-1].all() and not times[-1].all():
            part[axis] = slice(part[axis].start, part[axis].stop - 1)
    kept = present[tuple(part)]
    if kept.size < present.size:
        warn(
            f"It has {present.sum():,} of the {present.size:,} planes that the file declares, as "
            f"after a run that stopped early. The complete part, {kept.size:,} planes, is read."
        )
    if not kept.all():
        warn(f"{(~kept).sum():,} of its {kept.size:,} planes were not acquired, and are NaN.")
    return tuple(part)
