"""Find bright spots and filaments, and measure their full widths at half maximum."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from napari_dprior.array_types import Pixels

_MAX_FOUND = 150
# In standard deviations of the noise: a feature's curvature, and its height.
_MIN_CURVATURE, _MIN_HEIGHT = 6.0, 6.0
# Of the strongest few. Fainter curvature is mostly the rings and the cones of brighter features.
_FAINTEST = 0.1
# In pixels, for each pixel of the scale: how far a profile reaches on each side.
_REACH, _STEP = 9, 0.25
_MAX_PLANES = 24
# A ridge whose two sides differ by more than this share of its height is the rim of an edge.
_MAX_STEP = 0.4
# Interpolated, a lone hot pixel is about 1.2 px wide.
MIN_WIDTH = 1.3


@dataclass(frozen=True)
class Feature:
    """A place in a ``(z, y, x)`` volume, which for a plane has one z."""

    place: tuple[int, ...]
    across: Pixels
    """A unit vector along y and x, in which the feature is narrowest."""
    scale: float


def found(volume: Pixels, scale: float) -> list[Feature]:
    """Return the crests of ridges and spots, by the Hessian at one scale (Steger 1998)."""
    smooth = ndimage.gaussian_filter1d(volume, 0.7, 0)
    yy, xy, xx = (
        ndimage.gaussian_filter(smooth, scale, order=order, axes=(1, 2))
        for order in ((2, 0), (1, 1), (0, 2))
    )
    curvature = np.hypot((yy - xx) / 2, xy) - (yy + xx) / 2
    # The share of white noise that these filters pass.
    passed = (3 / (16 * np.pi)) ** 0.5 / scale**3 * (0.65 if len(volume) > 1 else 1)
    side = 2 * round(2 * scale) + 1
    crests = curvature == ndimage.maximum_filter(curvature, (9, side, side))
    crests &= curvature > _MIN_CURVATURE * passed * noise_of(volume)
    places = np.argwhere(crests)[np.argsort(-curvature[crests])][:_MAX_FOUND]
    strengths = curvature[*places.T]
    places = places[strengths > _FAINTEST * strengths[:3].min(initial=np.inf)]
    angles = np.arctan2(-2 * xy[*places.T], (xx - yy)[*places.T]) / 2
    ways = np.column_stack([np.cos(angles), np.sin(angles)])
    return [Feature(tuple(p), way, scale) for p, way in zip(places.tolist(), ways, strict=True)]


def noise_of(volume: Pixels) -> Pixels:
    """Return the noise around each voxel, from the finest detail, which a lens does not pass."""
    detail = np.abs(ndimage.convolve(volume, np.outer([1, -2, 1], [1, -2, 1])[None] / 6))
    return 1.25 * ndimage.uniform_filter(detail, (3, 9, 9))


class Ruler:
    """Measures features in one volume."""

    def __init__(self, volume: Pixels) -> None:
        self._smooth = ndimage.gaussian_filter(volume, 0.7)
        self._spline = ndimage.spline_filter(volume, mode="mirror", output=np.float32)
        self._noise = noise_of(volume)
        at_top = volume == volume.max()
        self._saturated = at_top & (ndimage.uniform_filter(np.float32(at_top), (1, 3, 3)) > 0.3)

    def widths(self, feature: Feature) -> tuple[float, float]:
        """Return the widths across and along z, in voxels. NaN stands for one that is not clear."""
        place = self._crest_near(feature)
        across = np.array([0, *feature.across])
        offsets = np.arange(-_REACH * feature.scale, _REACH * feature.scale + _STEP, _STEP)
        line, middle = self._profile(place, across, offsets, feature)
        calm = ndimage.uniform_filter1d(line, round(3 * feature.scale / _STEP), mode="nearest")
        peak = _climbed(line, middle)
        sides = calm[: peak + 1].min(), calm[peak:].min()
        background = float(np.mean(sides))
        height = line[peak] - background
        noisy = height < _MIN_HEIGHT * self._noise[*place] or self._saturated[*place]
        if noisy or abs(sides[0] - sides[1]) > _MAX_STEP * height:
            return np.nan, np.nan
        if len(self._spline) == 1:
            return _width(line - background, peak), np.nan
        centre = place + (peak - middle) * _STEP * across
        offsets = np.arange(-_MAX_PLANES, _MAX_PLANES + _STEP, _STEP)
        column, middle = self._profile(centre, np.array([1, 0, 0]), offsets, feature)
        return _width(line - background, peak), _width(
            column - background, _climbed(column, middle)
        )

    def _crest_near(self, feature: Feature) -> Any:
        """Return the brightest voxel nearby, since a blind restoration may move a feature a bit."""
        steps = np.arange(-2, 3)
        lateral = np.array(feature.place[1:]) + np.rint(np.outer(steps, feature.across))
        places = np.array([(feature.place[0] + z, y, x) for z in steps for y, x in lateral], int)
        places = places.clip(0, np.array(self._smooth.shape) - 1)
        return places[self._smooth[*places.T].argmax()]

    def _profile(
        self, centre: Any, way: Any, offsets: Pixels, feature: Feature
    ) -> tuple[Pixels, int]:
        """Return the values along a line, as far as the volume goes, and the index of `centre`.

        Three lines side by side are averaged, which lowers the noise and keeps the width.
        """
        points = centre + np.outer(offsets, way)
        inside = ((points > -1e-6) & (points < np.array(self._spline.shape) - 1 + 1e-6)).all(1)
        inside[np.abs(offsets).argmin()] = True
        # Along z a PSF grows longer away from its axis, so there the lines lie closer.
        apart = 0.5 if way[0] else 1
        beside = np.outer([-apart, 0, apart], [0, feature.across[1], -feature.across[0]])
        lines = (points[inside] + feature.scale * beside[:, None]).transpose(2, 0, 1)
        values = ndimage.map_coordinates(self._spline, lines, mode="mirror", prefilter=False)
        return values.mean(0), int(np.abs(offsets[inside]).argmin())


def _climbed(line: Pixels, start: int) -> int:
    """Return the highest sample within a pixel of `start`."""
    first = max(0, start - round(1 / _STEP))
    return first + int(line[first : start + round(1 / _STEP) + 1].argmax())


def _width(line: Pixels, peak: int) -> float:
    half, total = line[peak] / 2, 0.0
    for side in (line[peak:], line[peak::-1]):
        beyond = int((side < half).argmax())
        # A profile that first rises higher has run into a brighter neighbour.
        if not beyond or side[:beyond].max() > 2.4 * half:
            return np.nan
        total += beyond - (half - side[beyond]) / (side[beyond - 1] - side[beyond])
    return total * _STEP
