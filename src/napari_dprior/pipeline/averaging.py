"""Average the frames of a movie while nothing moves, which shows the blur with less noise."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from napari_dprior.array_types import Pixels

# In pixels. An average over this much movement widens even a lens in focus by under 5%.
_MOST_MOVEMENT = 0.4
_SMOOTHING = 1.5
# A difference must stand out by so many standard deviations of what noise alone leaves.
_DEVIATIONS = 3


def mean_while_still(first: Pixels, later: Iterable[Pixels]) -> Pixels:
    """Return the mean of `first` and the `later` frames, up to the first one that has moved."""
    total, count = first.astype(np.float64), 1
    for frame in later:
        if not movement(first, frame) < _MOST_MOVEMENT:
            break
        total += frame
        count += 1
    return first if count == 1 else total / count


def movement(first: Pixels, second: Pixels) -> float:
    """Return the shift, in pixels, that would change a frame as much as these two differ.

    A change of brightness does not count, nor a difference that the noise may have caused. It is
    NaN if they show nothing in common.
    """
    with np.errstate(all="ignore"):
        a, b = (_centred(frame) for frame in (first, second))
        smooth_a, smooth_b = _smoothed(a), _smoothed(b)
        gain = smooth_a.std() / smooth_b.std()
        # The finest detail of the difference is noise, and a known share of it survives smoothing.
        noise = np.mean(np.diff(np.diff(a - gain * b), axis=-2) ** 2) / 4
        cell = 4 * np.pi * _SMOOTHING**2
        by_chance = noise / cell * (1 + _DEVIATIONS * (cell / a.size) ** 0.5)
        change = np.mean((smooth_a - gain * smooth_b) ** 2) - by_chance
        # The noise of two frames is independent, so it cancels in the product of their slopes.
        slopes = [np.mean(np.diff(smooth_a, axis=n) * np.diff(smooth_b, axis=n)) for n in (-2, -1)]
        return float(np.sqrt(max(change, 1e-30) / (gain * np.mean(slopes))))


def _centred(frame: Pixels) -> Pixels:
    values = np.asarray(frame, np.float64)
    known = np.isfinite(values)
    return np.where(known, values - values.sum(where=known) / known.sum(), 0)


def _smoothed(frame: Pixels) -> Pixels:
    return np.asarray(ndimage.gaussian_filter(frame, _SMOOTHING, axes=(-2, -1)))
