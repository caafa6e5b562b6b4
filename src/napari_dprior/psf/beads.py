"""From a field of beads to one PSF."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import ndimage, spatial

from napari_dprior.array_types import Pixels
from napari_dprior.psf import boxes
from napari_dprior.psf.background import robust_mean
from napari_dprior.psf.given import prepared
from napari_dprior.psf.widths import widths
from napari_dprior.result import MeasuredPsf

_MOST_FOUND, _MOST_AVERAGED = 3000, 60
_FAINTEST = 0.12
# In widths at half maximum: the room that a bead needs, and the most that is cut around it.
_LEAST_REACH, _MOST_REACH = np.array([1.0, 2.0, 2.0]), np.array([5.0, 8.0, 8.0])
# Multiples of the typical bead's. A pair that is not resolved is brighter, or wider.
_CLUMP_LIGHT, _CLUMP_WIDTH = 1.6, 1.25
# The spots' common antisymmetric part must hold this share of their energy, and this many times
# the energy by which they differ.
_LEAST_COPIES, _LEAST_ASYMMETRY, _OVER_CHANCE = 3, 0.01, 3.0
_REMEDY = "Image sparse beads, with dark planes above and below them and no saturation."

Cut = tuple[Pixels, Pixels, Pixels]


def measured(stack: Pixels) -> MeasuredPsf:
    """Average the isolated beads of a ``(z, y, x)`` stack."""
    if (field := _Field.of(stack)) is None:
        raise ValueError(f"No bead stands out of the noise. {_REMEDY}")
    if not field.lone.any():
        raise ValueError(
            f"All {len(field.places)} beads are clumped, crowded, saturated or at the border. "
            f"{_REMEDY}"
        )
    cuts = field.cuts()
    psf = _averaged(cuts)
    return MeasuredPsf(
        psf=psf,
        widths=widths(torch.from_numpy(psf)),
        beads=np.array([centre for *_, centre in cuts]),
        rejected=int((~field.lone).sum()),
    )


def repeated_shape(stack: Pixels) -> Pixels | None:
    """Return the PSF if a stack's spots all repeat one asymmetric shape.

    Round spots are not used as the PSF, because the objects themselves may be round. Only the
    optics distort every spot in the same way.
    """
    field = _Field.of(stack)
    if field is None or field.lone.sum() < max(_LEAST_COPIES, len(field.places) / 2):
        return None
    cuts, near = field.cuts(), np.ceil(1.5 * field.size).astype(int)
    middles = (boxes.around(box, np.array(box.shape) // 2, near) for box, *_ in cuts)
    cores = np.array([ndimage.gaussian_filter(box, field.size / 8).ravel() for box in middles])
    cores /= np.linalg.norm(cores, axis=1, keepdims=True)
    odd = (cores - cores[:, ::-1]) / 2
    shared, own = np.square(odd.mean(0)).sum(), cores.var(0, ddof=1).sum()
    return _averaged(cuts) if shared > max(_LEAST_ASYMMETRY, _OVER_CHANCE * own) else None


@dataclass(frozen=True)
class _Field:
    """A stack without its background, and the spots in it."""

    values: Pixels
    places: Pixels
    size: Pixels
    """The widths of a typical spot."""
    lone: Any

    @classmethod
    def of(cls, stack: Pixels) -> "_Field | None":
        values = np.array(stack, np.float32)
        known = np.isfinite(values)
        values -= robust_mean(values[known]) if known.any() else 0
        values[~known] = 0
        smooth = ndimage.gaussian_filter(values, 1)
        if not len(places := _peaks(smooth)):
            return None
        size = np.median([_widths(smooth, place) for place in places[:20]], 0)
        places = _apart(places, size * (1.5, 1, 1))
        return cls(values, places, size, _lone(places, values, smooth, size))

    def cuts(self) -> list[Cut]:
        most = np.array(self.values.shape) // 2
        reach = np.minimum(np.ceil(_MOST_REACH * self.size), most).astype(int)
        chosen = np.flatnonzero(self.lone)[:_MOST_AVERAGED]
        return [_aligned(self.values, self.places, n, reach, self.size) for n in chosen]


def _averaged(cuts: list[Cut]) -> Pixels:
    # A voxel counts where it is nearer to its own bead than to any other.
    total, weight = (sum(cut[n] for cut in cuts) for n in (0, 1))
    return prepared(total / np.maximum(weight, 1), 3)


def _peaks(smooth: Pixels) -> Pixels:
    """Return the places of clear maxima, the brightest first."""
    noise = 1.48 * np.median(np.abs(smooth[:, ::2, ::2] - np.median(smooth[:, ::2, ::2])))
    places = np.argwhere((smooth == ndimage.maximum_filter(smooth, 3)) & (smooth > 8 * noise))
    places = places[np.argsort(-smooth[*places.T])[:_MOST_FOUND]]
    if not len(places):
        return places
    heights = smooth[*places.T]
    # One bright clump must not hide the single beads.
    bright = heights[heights > _FAINTEST**2 * heights[0]]
    typical = np.median(bright[bright > _FAINTEST * heights[:3].min()])
    return places[heights > max(2 * _FAINTEST * typical, _FAINTEST**2 * heights[0])]


def _widths(smooth: Pixels, place: Pixels) -> Any:
    box = boxes.around(smooth, place, (20, 12, 12))
    return widths(torch.from_numpy(np.where(box < smooth[*place], box, 0) + _peak(box)))


def _peak(box: Pixels) -> Pixels:
    """Return the middle voxel alone, so that a brighter neighbour is not measured instead."""
    middle, alone = tuple(np.array(box.shape) // 2), np.zeros_like(box)
    alone[middle] = box[middle]
    return alone


def _apart(places: Pixels, room: Pixels) -> Pixels:
    """Drop the fainter of maxima that belong to one bead."""
    pairs = spatial.KDTree(places / room).query_pairs(1, output_type="ndarray")
    return np.delete(places, pairs.max(1), 0)


def _lone(places: Pixels, values: Pixels, smooth: Pixels, size: Pixels) -> Any:
    room = _LEAST_REACH * size
    inside = ((places >= 0.8 * room) & (places < np.array(values.shape) - 0.8 * room)).all(1)
    spaced = places / (room * (3, 1.5, 1.5))
    distances = spatial.KDTree(spaced).query(spaced, 2)[0]
    top = values.max()
    clipped = [(boxes.around(values, place, 2) == top).sum() > 3 for place in places]
    lone = inside & (distances[:, 1] > 1) & ~np.array(clipped)
    if lone.any():
        heights = smooth[*places[lone].T]
        across = np.array([max(_widths(smooth, place)[1:]) for place in places[lone]])
        single = heights < _CLUMP_LIGHT * np.percentile(heights, 50, method="lower")
        lone[lone] = single & (across < _CLUMP_WIDTH * np.percentile(across, 50, method="lower"))
    return lone


def _aligned(values: Pixels, places: Pixels, number: int, reach: Pixels, size: Pixels) -> Cut:
    """Return a bead moved to the middle of its box, the weights of its voxels, and its centre."""
    place, near = places[number], np.ceil(size).astype(int)
    offset = boxes.centre_of(boxes.around(values, place, near)) - near
    inside = boxes.around(np.broadcast_to(np.float32(1), values.shape), place, reach)
    grid = np.ogrid[tuple(slice(-n, n + 1) for n in reach)]
    for other in np.delete(places, number, 0) - place:
        if (np.abs(other) < 2 * reach).all():
            # Light spreads further along the axis, in proportion to the widths.
            way = other / size**2
            inside *= (
                sum(axis * part for axis, part in zip(grid, way, strict=True)) < other @ way / 2
            )
    box = ndimage.shift(boxes.around(values, place, reach), -offset, mode="nearest")
    weights = ndimage.minimum_filter(inside, 3, mode="nearest")
    return box * weights, weights, place + offset
