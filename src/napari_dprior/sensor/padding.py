"""Regions of one value that registration, stitching or masking left in an image."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

_SIDE = 5
# A blurred scene slopes into a clipped or empty region, in steps of about equal size.
_ABRUPT = 4.0


def padding(plane: NDArray[Any]) -> NDArray[np.bool_]:
    """Return where a plane is constant up to a cliff, which no blurred scene could be."""
    found = np.zeros(plane.shape, bool)
    # Padding the border lets a strip along it count however thin it is.
    edged = np.pad(plane, _SIDE - 1, "edge")
    level = (edged[1:, 1:] == edged[:-1, 1:]) & (edged[1:, 1:] == edged[1:, :-1])
    level[: _SIDE - 1, : _SIDE - 1] = False
    for _ in range(2):
        runs = [level[n : len(level) - (_SIDE - 2) + n] for n in range(_SIDE - 1)]
        level = np.logical_and.reduce(runs).T
    if level.sum() < _SIDE**2:
        return found
    middles = edged[_SIDE // 2 :, _SIDE // 2 :][: level.shape[0], : level.shape[1]]
    values, counts = np.unique(middles[level], return_counts=True)
    fill = values[counts.argmax()]
    cores = (level & (middles == fill))[_SIDE // 2 :, _SIDE // 2 :][: len(plane), : plane.shape[1]]
    cores = cores.copy()
    for rim in (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1]):
        cores[rim] |= (plane[rim] == fill).all()
    regions, count = ndimage.label(plane == fill)
    owners, cliffs, slopes = _steps_out(plane.astype(np.float64), regions)
    large = np.flatnonzero(np.bincount(regions[cores], minlength=count + 1)[1:] >= _SIDE**2) + 1
    for region in np.intersect1d(large, owners):
        cliff, slope = (np.median(steps[owners == region]) for steps in (cliffs, slopes))
        # Beyond the cliff of a sharp drawing lies another flat, and not a measurement.
        if cliff > _ABRUPT * slope > 0:
            found |= regions == region
    return found


def _steps_out(plane: NDArray[Any], regions: NDArray[Any]) -> NDArray[Any]:
    """Return, for each way out of a region: the region, the step out, and the two after it."""
    steps = []
    for turns in range(4):
        values, labels = np.rot90(plane, turns), np.rot90(regions, turns)
        rows, columns = np.nonzero((labels[:-4] > 0) & (labels[1:-3] == 0))
        path = values[rows + np.arange(5)[:, None], columns]
        with np.errstate(invalid="ignore"):
            # Interpolation may leave one pixel halfway up the cliff.
            cliff, slope = np.abs(path[2] - path[0]), np.abs(np.diff(path[2:], axis=0)).sum(0)
        steps.append(np.stack([labels[rows, columns], cliff, slope])[:, np.isfinite(cliff + slope)])
    return np.hstack(steps)
