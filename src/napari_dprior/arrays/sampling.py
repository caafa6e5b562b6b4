"""Choose the part of each image on which it is measured, and run a task for each."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import dask
import numpy as np
from dask.base import get_scheduler
from scipy import ndimage

from napari_dprior.array_types import Index, Pixels, Window, is_dask
from napari_dprior.arrays import devices
from napari_dprior.arrays.blocks import fits_one_block
from napari_dprior.io.stack import Stack
from napari_dprior.options import Region
from napari_dprior.parallel import side_by_side
from napari_dprior.progress import Monitor
from napari_dprior.sensor.calibration import Calibration

_MAX_CELLS = 2**21


@dataclass(frozen=True)
class Overview:
    """The means of small cells of an image, in which noise has averaged out."""

    planes: Pixels
    """``(channels, *cells)``, NaN where a cell has no finite value. A volume keeps its planes."""
    binning: Index
    """Of `means`."""

    @classmethod
    def of(cls, image: Any) -> "Overview":
        """Read a ``(channels, *shape)`` image once, a little at a time."""
        shape = image.shape[1:]
        side = math.ceil((math.prod(shape) / 2 ** (len(shape) - 2) / _MAX_CELLS) ** 0.5)
        lateral = tuple(min(32, max(4, side), length // 4) for length in shape[-2:])
        binning, in_planes = ((*[axial] * (len(shape) - 2), *lateral) for axial in (2, 1))
        kept = _whole_cells(image, in_planes)
        if is_dask(kept):
            cells = dict(enumerate(in_planes, 1))
            import dask.array as da

            return cls(da.coarsen(_finite_mean, kept, cells).compute(), binning)
        step = in_planes[0] * max(1, _MAX_CELLS // (in_planes[0] * kept[:, 0].size))
        slabs = (kept[:, start : start + step] for start in range(0, kept.shape[1], step))
        return cls(np.concatenate([_binned(slab, in_planes) for slab in slabs], 1), binning)

    @functools.cached_property
    def means(self) -> Pixels:
        """The cells, which in a volume are also two planes deep."""
        deeper = (*self.binning[:-2], 1, 1)
        return _binned(_whole_cells(self.planes, deeper), deeper)

    @property
    def darkest(self) -> float:
        return float(np.fmin.reduce(self.means, None))

    def edges(self) -> list[Pixels]:
        """Return the size of the step from each cell to the next, along y and along x."""
        with np.errstate(invalid="ignore", over="ignore"):
            steps = [np.diff(self.means, axis=axis, append=np.nan) for axis in (-2, -1)]
        return [np.nan_to_num(np.abs(step), posinf=0).sum(0) for step in steps]

    def most_detailed(self, size: Index, within: Window) -> Window:
        """Return the box of at most `size`, inside `within`, that has the strongest edges."""
        # The middle of a box counts most, since its rim is lit from outside.
        cells = [max(1, round(0.7 * n / b)) for n, b in zip(size, self.binning, strict=True)]
        detail = ndimage.uniform_filter(sum(self.edges()), cells, mode="constant")
        searched = tuple(
            slice(min(side.start // b, count - 1), side.stop // b + 1)
            for side, b, count in zip(within, self.binning, detail.shape, strict=True)
        )
        best = np.unravel_index(detail[searched].argmax(), detail[searched].shape)
        middle = (np.add(best, [side.start for side in searched]) + 0.5) * self.binning
        return box_around(tuple(map(int, middle)), size, within)


def box_around(middle: Index, size: Index, within: Window) -> Window:
    """Return a box of at most `size`, as near to `middle` as `within` allows."""
    box = []
    for at, length, side in zip(middle, size, within, strict=True):
        start = max(side.start, min(at - length // 2, side.stop - length))
        box.append(slice(start, min(start + length, side.stop)))
    return tuple(box)


def _whole_cells(image: Any, binning: Index) -> Any:
    return image[:, *(slice(n - n % b) for n, b in zip(image.shape[1:], binning, strict=True))]


def _binned(image: Pixels, binning: Index) -> Pixels:
    cells = [n for side, b in zip(image.shape[1:], binning, strict=True) for n in (side // b, b)]
    return _finite_mean(image.reshape(len(image), *cells), tuple(range(2, len(cells) + 1, 2)))


def _finite_mean(values: Pixels, axis: Any = None, **_: Any) -> Any:
    known = np.isfinite(values)
    with np.errstate(all="ignore"):  # An empty cell.
        return np.where(known, values, 0).sum(axis, np.float64) / known.sum(axis)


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


Outcome = TypeVar("Outcome")
_IMAGES_AT_ONCE = 16


@dataclass(frozen=True)
class Task(Generic[Outcome]):
    """A function that can be pickled, and the samples that are read for it just before it runs."""

    function: Callable[[Sequence[Sample], Monitor], Outcome]
    samples: Sequence[Sample]


def for_each(
    stack: Stack, task_for: Callable[[Index], Task[Outcome]], monitor: Monitor, width: int
) -> dict[Index, Outcome]:
    """Return the outcome of each image's task. With no scheduler, `width` tasks run at once."""

    def run_here(index: Index, part: Monitor) -> Outcome:
        task = task_for(index)
        return task.function([read_sample(sample) for sample in task.samples], part)

    monitor.report(0)
    indices = list(stack.indices())
    # With no scheduler chosen, dask would only add threads to those of torch.
    if not stack.lazy or get_scheduler() is None or len(indices) == 1:
        return dict(zip(indices, side_by_side(run_here, indices, monitor, width), strict=True))
    outcomes: list[Outcome] = []
    for start in range(0, len(indices), _IMAGES_AT_ONCE):
        batch = indices[start : start + _IMAGES_AT_ONCE]
        outcomes += dask.compute(*(_delayed(task_for(index)) for index in batch))
        monitor.report(len(outcomes) / len(indices))
    return dict(zip(indices, outcomes, strict=True))


def read_sample(sample: Sample) -> Sample:
    """Return a sample whose values are in memory."""
    return replace(sample, values=dask.compute(sample.values)[0])


def _delayed(task: Task[Outcome]) -> Any:
    """Pass the values as arguments of their own, so that dask reads them on the workers."""
    empty = replace(task, samples=[replace(sample, values=None) for sample in task.samples])
    values = [sample.values for sample in task.samples]
    return dask.delayed(_run_on_worker)(dask.delayed(empty, traverse=False), *values)


def _run_on_worker(task: Task[Outcome], *values: Pixels) -> Outcome:
    samples = [replace(s, values=v) for s, v in zip(task.samples, values, strict=True)]
    with devices.turn():
        return task.function(samples, Monitor())
