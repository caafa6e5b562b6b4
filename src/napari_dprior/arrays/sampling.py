"""Choose the part of an image on which its contrast, its noise and its blur are measured."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np

from napari_dprior.array_types import Index, Pixels, Window
from napari_dprior.arrays.blocks import fits_one_block
from napari_dprior.arrays.overview import Overview, box_around
from napari_dprior.options import Region
from napari_dprior.sensor.calibration import Calibration

MIN_REGION = 32
# For a plane that does not fit one block: the sample, and the probes that find its place.
_PLANE_SAMPLE, _PROBE, _PROBES_PER_AXIS = (1024, 1024), (192, 192), 4
_VOLUME_SAMPLE = (64, 192, 192)
# The crop has the whole depth of the sample, so a shallow one can be wider.
_CROP_VOXELS, _WIDEST_CROP = 420_000, 128


@dataclass(frozen=True)
class Sample:
    """A detailed part of one image."""

    values: Any
    """``(channels, *sides)``; a dask array until the task that needs it runs."""
    window: Window
    """Its place in the image."""
    crop: Window
    """The part of `values` that trial restorations run on."""
    overview: Overview | None = None
    """Of the whole image, if that was read."""
    column: Pixels | None = None
    """The window's rows and columns in every plane of a volume, if `values` lacks some."""
    calibration: Calibration = Calibration(())  # noqa: RUF009
    """Blank until it is measured."""

    @property
    def cropped(self) -> Pixels:
        return np.asarray(self.values[:, *self.crop])

    @property
    def crop_origin(self) -> Index:
        """Where the crop starts in the image."""
        return tuple(a.start + b.start for a, b in zip(self.window, self.crop, strict=True))


class Sampler:
    """Takes samples of one ``(channels, *shape)`` image.

    A plane is only probed, so that a mosaic need not be read. A volume is read once, because its
    restoration also needs to know the darkest level and the total light.
    """

    def __init__(self, image: Any) -> None:
        self._image, self._shape = image, tuple(image.shape[1:])

    def whole(self) -> Sample:
        """Return all of the image, however large."""
        return self._sample(whole(self._shape))

    def most_detailed(self, within: Window | None = None) -> Sample:
        """Return all of `within` if it is small, and else its part with the strongest edges."""
        within = within or whole(self._shape)
        if len(self._shape) == 2:
            return self._sample(within if fits_one_block(sides(within)) else self._probed(within))
        window = self._overview.most_detailed(_VOLUME_SAMPLE, within)
        depth = sides(window)[0]
        side = min(_WIDEST_CROP, 8 * (math.isqrt(_CROP_VOXELS // depth) // 8))
        pairs = zip(self._overview.most_detailed((depth, side, side), window), window, strict=True)
        crop = tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)
        column = np.asarray(self._image[0, :, *window[1:]]) if depth < self._shape[0] else None
        return Sample(self._image[:, *window], window, crop, self._overview, column)

    @functools.cached_property
    def _overview(self) -> Overview:
        return Overview.of(self._image)

    def _sample(self, window: Window) -> Sample:
        return Sample(self._image[:, *window], window, whole(sides(window)))

    def _probed(self, within: Window) -> Window:
        lines = [np.linspace(s.start, s.stop, 2 * _PROBES_PER_AXIS + 1, dtype=int) for s in within]
        middles = list(itertools.product(*(line[1::2].tolist() for line in lines)))
        probes = [self._image[:, *box_around(middle, _PROBE, within)] for middle in middles]
        details = [_detail(probe) for probe in dask.compute(*probes)]
        if max(details) > 0:
            return box_around(middles[int(np.argmax(details))], _PLANE_SAMPLE, within)
        # A sparse image: look everywhere before calling it blank.
        pairs = zip(within, _PLANE_SAMPLE, strict=True)
        for middle in itertools.product(
            *(range(s.start + n // 2, s.stop + n // 2, n) for s, n in pairs)
        ):
            window = box_around(middle, _PLANE_SAMPLE, within)
            if _detail(self._image[:, *window]) > 0:
                break
        return window


def whole(shape: Index) -> Window:
    """Return the window that covers an image."""
    return tuple(slice(0, length) for length in shape)


def sides(window: Window) -> Index:
    """Return the shape of a window."""
    return tuple(side.stop - side.start for side in window)


def region_window(region: Region | None, shape: Index) -> Window:
    """Return the part of an image that a user's rectangle covers, at every depth."""
    if region is None:
        return whole(shape)
    top, left, bottom, right = np.clip(region, 0, shape[-2:] * 2).tolist()
    if min(bottom - top, right - left) < MIN_REGION:
        raise ValueError(
            f"The region {region} covers less than {MIN_REGION} by {MIN_REGION} px of the "
            f"{shape[-2]} by {shape[-1]} px image. Choose a larger rectangle inside the image."
        )
    return *whole(shape[:-2]), slice(top, bottom), slice(left, right)


def _detail(part: Any) -> float:
    """Take the weaker direction, since edges that all run one way cannot show a whole kernel."""
    return min(float(steps.sum()) for steps in Overview.of(part).edges())
