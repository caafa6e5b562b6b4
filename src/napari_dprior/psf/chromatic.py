"""How far each channel's image lies from the first one's, as beads that show in both tell."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, spatial

from napari_dprior.array_types import Index, Pixels
from napari_dprior.psf.given import MOST_CHROMATIC_SHIFT
from napari_dprior.result import MeasuredPsf

# In voxels: how well the beads must agree, and a shift too small to be worth removing.
_AGREEMENT, _NEGLIGIBLE = (1.5, 1.5, 1.5), 0.02
# A change across the field needs so many beads, whose deviation is this share of each side.
_LEAST_BEADS, _LEAST_SPREAD = 6, 0.15


@dataclass(frozen=True)
class ChromaticShift:
    """In voxels, along z, y and x."""

    middle: tuple[float, ...]
    to_corners: tuple[float, ...] | None
    """The most that it changes from the middle to a corner, if the beads fill the field."""
    beads: int


def measure_shifts(channels: Sequence[MeasuredPsf], shape: Index) -> list[ChromaticShift | None]:
    """Return each channel's shift. The first has none, and nor has one that shows other beads."""
    return [None, *(_shift(channels[0].beads, other.beads, shape) for other in channels[1:])]


def shifted_psf(psf: Pixels, shift: ChromaticShift | None) -> Pixels:
    """Move a PSF by its channel's shift, so that a restoration moves the image back."""
    if shift is None:
        return psf
    voxels = np.where(np.abs(shift.middle) > _NEGLIGIBLE, shift.middle, 0)
    # The empty rim tells `given.prepared` that the PSF lies off its middle on purpose.
    padded = np.pad(psf, [(n, n) for n in np.ceil(np.abs(voxels)).astype(int)])
    moved = ndimage.shift(padded, voxels, mode="grid-constant").clip(0)
    return np.asarray(np.pad(moved / moved.sum(), 1), np.float32)


def _shift(first: Pixels, other: Pixels, shape: Index) -> ChromaticShift | None:
    reach = np.array(MOST_CHROMATIC_SHIFT)
    distances, nearest = spatial.KDTree(other / reach).query(first / reach, p=np.inf)
    places, moves = first[distances < 1], (other[nearest] - first)[distances < 1]
    if not len(moves):
        return None
    agree = (np.abs(moves - np.median(moves, 0)) < _AGREEMENT).all(1)
    if 2 * agree.sum() <= min(len(first), len(other)):
        return None
    moves, sides = moves[agree], np.array(shape[1:])
    places = (places[agree, 1:] - (sides - 1) / 2) / sides
    if len(moves) < _LEAST_BEADS or np.linalg.eigvalsh(np.cov(places.T))[0] < _LEAST_SPREAD**2:
        return ChromaticShift(tuple(np.median(moves, 0).tolist()), None, len(moves))
    middle, *slopes = np.linalg.lstsq(np.c_[np.ones(len(places)), places], moves, rcond=None)[0]
    change = np.abs(slopes).sum(0) / 2
    return ChromaticShift(tuple(middle.tolist()), tuple(change.tolist()), len(moves))
