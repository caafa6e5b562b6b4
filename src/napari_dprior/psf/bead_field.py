"""Find the beads or the spots in a stack, and tell which stand alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
import torch
from scipy import ndimage

from napari_dprior.array_types import Index, Pixels
from napari_dprior.psf import geometry
from napari_dprior.psf.geometry import widths
from napari_dprior.psf.given import MAX_CHROMATIC_SHIFT, prepare_kernel
from napari_dprior.result import MeasuredPsf

_MAX_FOUND, _MAX_AVERAGED = 3000, 60
_FAINTEST = 0.12
_MAX_WITH_LOBES, _BRIGHTEST_LOBE = 300, 0.6
# In widths at half maximum: the room that a bead needs, the most that is cut around it, and its
# least distance from the border.
_MIN_REACH, _MAX_REACH = np.array([1.0, 2.0, 2.0]), np.array([5.0, 8.0, 8.0])
_MIN_RIM = np.array([0.8, 1.3, 1.3])
# Multiples of the typical bead's. A pair that is not resolved is brighter, or wider.
_CLUMP_LIGHT, _CLUMP_WIDTH = 1.6, 1.25
# The spots' common antisymmetric part must hold this share of their energy, and this many times
# the energy by which they differ.
_MIN_COPIES, _MIN_ASYMMETRY, _OVER_CHANCE = 3, 0.01, 3.0
# A spike's neighbours have under this share of its light. A bead's have more, in any voxels.
_SPIKE = 0.04
# In widths at half maximum. The lobes of one PSF lie nearer to each other than this.
_SEPARATE = 6
_BACKGROUND_BLOCK = 48
REMEDY = "Image sparse beads, with dark planes above and below them and no saturation."

Cut = tuple[Pixels, Pixels]


def repeated_shape(stack: Pixels) -> Pixels | None:
    """Return the PSF if a stack's spots all repeat one asymmetric shape.

    Round spots are not used as the PSF, because the objects themselves may be round. Only the
    optics distort every spot in the same way.
    """
    field = Field.of(stack)
    if field is None or field.lone.sum() < max(_MIN_COPIES, len(field.places) / 2):
        return None
    cuts, near = field.cuts, np.ceil(1.5 * field.size).astype(int)
    middles = (geometry.crop_around(box, np.array(box.shape) // 2, near) for box, _ in cuts)
    cores = np.array([ndimage.gaussian_filter(box, field.size / 8).ravel() for box in middles])
    cores /= np.linalg.norm(cores, axis=1, keepdims=True)
    odd = (cores - cores[:, ::-1]) / 2
    shared, own = np.square(odd.mean(0)).sum(), cores.var(0, ddof=1).sum()
    return field.averaged() if shared > max(_MIN_ASYMMETRY, _OVER_CHANCE * own) else None


def is_field(stack: Pixels) -> bool:
    """Tell a stack of several beads from one PSF."""
    if min(stack.shape) < 5 or (field := Field.of(stack)) is None:
        return False
    heights = field.values[*field.places.T]
    bright = field.places[heights > heights.max() / 4][:, 1:] / field.size[1:]
    return bool(field.lone.any() and np.ptp(bright, axis=0).max() > _SEPARATE)


@dataclass(frozen=True)
class Field:
    """A stack without its background and hot pixels, and the spots in it."""

    values: Pixels
    trusted: Any
    """False where a value is missing or saturated."""
    noise: Pixels
    """``(z, 1, 1)``, since a background that changes with the plane brings its own."""
    places: Pixels
    size: Pixels
    """The widths of a typical spot."""
    lone: Any
    background: Pixels
    """What was subtracted from the values."""

    @classmethod
    def of(cls, stack: Pixels) -> "Field | None":
        values = np.array(stack, np.float32)
        if not (known := np.isfinite(values)).any():
            return None
        values[~known] = np.median(values[known])
        light = values - (background := _rough_background(values))
        noise = 1.48 * np.median(np.abs(np.diff(values)), (1, 2), keepdims=True) / 2**0.5
        # Single photons leave most differences 0, and a computed PSF has no noise at all.
        noise = np.where(noise, noise, np.diff(light).std((1, 2), keepdims=True) / 2)
        noise = noise.clip(1e-4 * light.max() + 1e-30)
        hot = _hot(light, noise)
        light[hot] = _neighbours(light, (1, 2))[hot] / 4
        saturated = (values == values[~hot].max()) & ~hot
        saturated &= ndimage.uniform_filter(np.float32(saturated), 3) > 2.5 / 27
        smooth = ndimage.gaussian_filter(light, 1)
        if not len(places := _peaks(smooth)):
            return None
        size = np.median([_widths(smooth, place) for place in places[:20]], 0)
        places = _apart(places, size * (1.5, 1, 1))
        lone = _lone(places, saturated, smooth, size)
        return cls(light * known, known & ~saturated, noise, places, size, lone, background)

    @cached_property
    def centres(self) -> Pixels:
        """The places, to a fraction of a voxel."""
        near = np.ceil(self.size / 1.5).astype(int)
        boxed = (geometry.crop_around(self.values, place, near) for place in self.places)
        return self.places + np.nan_to_num([geometry.centre_of(box) - near for box in boxed])

    @cached_property
    def cuts(self) -> list[Cut]:
        most = np.array(self.values.shape) // 2
        reach = np.minimum(np.ceil(_MAX_REACH * self.size), most).astype(int)
        chosen = np.flatnonzero(self.lone)[:_MAX_AVERAGED]
        return [_aligned(self, n, reach) for n in chosen]

    def averaged(self) -> Pixels:
        """Return the lone spots' mean. A voxel counts where no other spot is nearer to it."""
        total, weight = (sum(cut[n] for cut in self.cuts) for n in (0, 1))
        return prepare_kernel(total / np.maximum(weight, 1), 3)


def _rough_background(values: Pixels) -> Pixels:
    """Interpolate between the medians of blocks, in each plane."""
    counts = [max(1, side // _BACKGROUND_BLOCK) for side in values.shape[1:]]
    medians = [
        [np.median(block, (1, 2)) for block in np.array_split(rows, counts[1], 2)]
        for rows in np.array_split(values, counts[0], 1)
    ]
    down, across = (
        np.array(
            [
                np.interp(np.arange(side) + 0.5, (np.arange(n) + 0.5) * side / n, one)
                for one in np.eye(n)
            ]
        )
        for n, side in zip(counts, values.shape[1:], strict=True)
    )
    return np.asarray(down.T @ np.transpose(medians, (2, 0, 1)) @ across, np.float32)


def _hot(light: Pixels, noise: Pixels) -> Any:
    """Find lone voxels, and the pixels that are bright in every plane."""
    spikes = (light > 8 * noise) & (_neighbours(light, (0, 1, 2)) / 6 < _SPIKE * light + noise)
    fixed = np.percentile(light, 20, 0, keepdims=True)
    return spikes | ((fixed > 3 * np.median(noise)) & (_neighbours(fixed, (1, 2)) / 4 < fixed / 3))


def _neighbours(values: Pixels, axes: tuple[int, ...]) -> Pixels:
    """Return the sum of each voxel's neighbours along some axes."""
    return np.sum([ndimage.correlate1d(values, [1, 0, 1], n, mode="mirror") for n in axes], 0)


def _peaks(smooth: Pixels) -> Pixels:
    """Return the places of clear maxima, the brightest first."""
    noise = 1.48 * np.median(np.abs(smooth[:, ::2, ::2] - np.median(smooth[:, ::2, ::2])))
    places = np.argwhere((smooth == ndimage.maximum_filter(smooth, 3)) & (smooth > 8 * noise))
    places = places[np.argsort(-smooth[*places.T])[:_MAX_FOUND]]
    if not len(places):
        return places
    places = _without_lobes(places, smooth)
    heights = smooth[*places.T]
    # One bright clump must not hide the single beads.
    bright = heights[heights > _FAINTEST**2 * heights[0]]
    typical = np.median(bright[bright > _FAINTEST * heights[:3].min()])
    return places[heights > max(2 * _FAINTEST * typical, _FAINTEST**2 * heights[0])]


def _without_lobes(places: Pixels, smooth: Pixels) -> Pixels:
    """Drop the maxima that are faint enough, and near enough, to be part of a brighter one's PSF.

    The light of a cone falls with the square of the distance, and aberrations gather it in lobes.
    """
    heights, kept = smooth[*places.T], np.ones(len(places), bool)
    for number, place in enumerate(places[:_MAX_WITH_LOBES]):
        if kept[number]:
            squared = np.square((places - place) / _widths(smooth, place)).sum(1)
            kept &= heights >= heights[number] * np.minimum(_BRIGHTEST_LOBE, 2 / (2 + squared))
    return places[kept]


def _widths(smooth: Pixels, place: Pixels) -> Any:
    box = geometry.crop_around(smooth, place, (20, 12, 12))
    return widths(torch.from_numpy(np.where(box < smooth[*place], box, 0) + _peak(box)))


def _peak(box: Pixels) -> Pixels:
    """Return the middle voxel alone, so that a brighter neighbour is not measured instead."""
    middle, alone = tuple(np.array(box.shape) // 2), np.zeros_like(box)
    alone[middle] = box[middle]
    return alone


def _apart(places: Pixels, room: Pixels) -> Pixels:
    """Drop the fainter of maxima that belong to one bead."""
    pairs = scipy.spatial.KDTree(places / room).query_pairs(1, output_type="ndarray")
    return np.delete(places, pairs.max(1), 0)


def _lone(places: Pixels, saturated: Any, smooth: Pixels, size: Pixels) -> Any:
    room = _MIN_REACH * size
    rim = _MIN_RIM * size
    inside = ((places >= rim) & (places < np.array(smooth.shape) - rim)).all(1)
    spaced = places / (room * (3, 1.5, 1.5))
    distances = scipy.spatial.KDTree(spaced).query(spaced, 2)[0]
    clipped = [geometry.crop_around(saturated, place, 2).sum() > 3 for place in places]
    lone = inside & (distances[:, 1] > 1) & ~np.array(clipped)
    if lone.any():
        heights = smooth[*places[lone].T]
        across = np.array([max(_widths(smooth, place)[1:]) for place in places[lone]])
        single = heights < _CLUMP_LIGHT * np.percentile(heights, 50, method="lower")
        lone[lone] = single & (across < _CLUMP_WIDTH * np.percentile(across, 50, method="lower"))
    return lone


def _aligned(field: Field, number: int, reach: Pixels) -> Cut:
    """Return a spot moved to the middle of its box, and the weights of its voxels."""
    values, places, size = field.values, field.places, field.size
    place = places[number]
    offset = field.centres[number] - place
    inside = geometry.crop_around(np.broadcast_to(np.float32(1), values.shape), place, reach)
    grid = np.ogrid[tuple(slice(-n, n + 1) for n in reach)]
    for other in np.delete(places, number, 0) - place:
        if (np.abs(other) < 2 * reach).all():
            # Light spreads further along the axis, in proportion to the widths.
            way = other / size**2
            inside *= (
                sum(axis * part for axis, part in zip(grid, way, strict=True)) < other @ way / 2
            )
    box = ndimage.shift(geometry.crop_around(values, place, reach), -offset, mode="nearest")
    weights = ndimage.minimum_filter(inside, 3, mode="nearest")
    return box * weights, weights


# In voxels: how well the beads must agree, and a shift too small to be worth removing.
_AGREEMENT, _NEGLIGIBLE = (1.5, 1.5, 1.5), 0.02
# A change across the field needs so many beads, whose deviation is this share of each side.
_MIN_BEADS, _MIN_SPREAD = 6, 0.15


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
    reach = np.array(MAX_CHROMATIC_SHIFT)
    distances, nearest = scipy.spatial.KDTree(other / reach).query(first / reach, p=np.inf)
    places, moves = first[distances < 1], (other[nearest] - first)[distances < 1]
    if not len(moves):
        return None
    agree = (np.abs(moves - np.median(moves, 0)) < _AGREEMENT).all(1)
    if 2 * agree.sum() <= min(len(first), len(other)):
        return None
    moves, sides = moves[agree], np.array(shape[1:])
    places = (places[agree, 1:] - (sides - 1) / 2) / sides
    if len(moves) < _MIN_BEADS or np.linalg.eigvalsh(np.cov(places.T))[0] < _MIN_SPREAD**2:
        return ChromaticShift(tuple(np.median(moves, 0).tolist()), None, len(moves))
    middle, *slopes = np.linalg.lstsq(np.c_[np.ones(len(places)), places], moves, rcond=None)[0]
    change = np.abs(slopes).sum(0) / 2
    return ChromaticShift(tuple(middle.tolist()), tuple(change.tolist()), len(moves))
