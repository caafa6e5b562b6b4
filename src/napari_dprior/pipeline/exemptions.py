"""Recognise by their values the images that no deconvolution should touch."""

import numpy as np

from napari_dprior.array_types import Pixels
from napari_dprior.arrays.sampling import Sample
from napari_dprior.wording import LEFT_ALONE, SHARP, Verdict

# In labels, these shares of an object's pixels have a neighbour in an object, and of those the same
# value. Sparse photon counts fail the first test, and any other noise the second.
_JOINED, _FLAT = 0.5, 0.85
# In transmitted light: the dips over the peaks, the darkest cells over the typical ones, and the
# dips over the unevenness of the field, which is 3.8 for noise.
_DIPS, _BRIGHT_FIELD, _EVEN = 0.8, 0.25, 8.0


def exemption(sample: Sample, *, is_fluorescence: bool) -> Verdict | None:
    """Return why an image stays as it is, if it does. `is_fluorescence` if that is known."""
    if len(sample.values) == 1 and _holds_labels(sample.values[0]):
        return Verdict.of(SHARP, "labels")
    if sample.overview is None:
        return None
    cells = np.nan_to_num(sample.overview.planes[0])
    lit = np.ptp(cells, axis=(1, 2)) > 0
    if lit.sum() == 1 or (lit.any() and (cells == cells[0]).all()):
        return Verdict.of(LEFT_ALONE, "one_plane")
    if not is_fluorescence and lit.any() and _is_transmitted(cells[lit]):
        return Verdict.of(LEFT_ALONE, "looks_transmitted")
    return None


def _holds_labels(values: Pixels) -> bool:
    # One row is enough to rule out nearly any image that was not rounded.
    for part in (values[..., values.shape[-2] // 2, :], values):
        if part.dtype.kind == "f" and not (part == part.round()).all():
            return False
    inside = values != values.min()
    joined = inside[..., 1:] & inside[..., :-1]
    flat = joined & (values[..., 1:] == values[..., :-1])
    # A page, or a saturated field, has one value nearly wherever it is flat.
    is_plateau = (values == values.max()).mean() > _JOINED > (~inside).mean()
    counts = [np.count_nonzero(mask) for mask in (inside, joined, flat)]
    if is_plateau or counts[1] <= _JOINED * counts[0] or counts[2] <= _FLAT * counts[1]:
        return False
    # A dark background that was coarsely rounded is flat too, but what lies on it is not.
    return 2 * len(np.unique(values[..., 1:][flat])) > len(np.unique(values[inside]))


def _is_transmitted(cells: Pixels) -> bool:
    """Fluorescence adds light to a dark field, so its peaks reach further than its dips."""
    plane = cells[cells.std((1, 2)).argmax()]
    darkest, quartile, typical, brightest = np.percentile(plane, (0.5, 25, 50, 99.5))
    deepest = max(_DIPS * (brightest - typical), _EVEN * (typical - quartile))
    return bool(typical - darkest > deepest and darkest > _BRIGHT_FIELD * typical)
