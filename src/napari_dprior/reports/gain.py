"""What a restoration gained: the widths of the finest features, before and after."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from napari_dprior.array_types import Index, Pixels, Window
from napari_dprior.io.stack import Stack
from napari_dprior.optics import Optics, by_index, plain
from napari_dprior.progress import Monitor

if TYPE_CHECKING:
    from napari_dprior.arrays.blocks import Plan

# In pixels. The first at which enough features show is taken.
_SCALES, _ENOUGH = (1.2, 2.4, 4.8), 8
# The finest features are those up to this many times the width that a fifth of all stay under.
_FINEST_SHARE, _AS_FINE = 20, 1.3


@dataclass(frozen=True, kw_only=True)
class Widths:
    """The median full width at half maximum of the same features, in two images.

    Attributes
    ----------
    source, result : float
    unit : {"µm", "px", "planes"}
        µm, if the step is known.
    count : int
        How many features were measured.
    """

    source: float
    result: float
    unit: str
    count: int

    def __str__(self) -> str:
        digits = ".3g" if self.unit == "µm" else ".1f"
        return f"{self.source:{digits}} to {self.result:{digits}} {self.unit} (n = {self.count})"


@dataclass(frozen=True, kw_only=True)
class Gain:
    """The outcome of `measure_gain`. As a string, it is a sentence or two.

    Attributes
    ----------
    across, along_z : Widths or None
        None if there is nothing to measure, and `along_z` for a plane.
    undersampling : str or None
        A sentence, if the optics are known and the voxels are too coarse for them.
    """

    across: Widths | None
    along_z: Widths | None
    undersampling: str | None = None

    @classmethod
    def of(cls, fields: Mapping[str, Any]) -> "Gain":
        """Return the gain that a record holds."""
        across, along_z = (fields[way] and Widths(**fields[way]) for way in ("across", "along_z"))
        return cls(across=across, along_z=along_z, undersampling=fields["undersampling"])

    def __str__(self) -> str:
        text = "No clear spots or filaments were found, so no widths were measured."
        if self.across:
            deep = f", and from {self.along_z} along z" if self.along_z else ""
            text = f"The finest features went from {self.across} across{deep}."
        return f"{text} {self.undersampling}" if self.undersampling else text


def measure_gain(
    source: ArrayLike,
    result: ArrayLike,
    *,
    z_axis: int | None = None,
    optics: Optics | Mapping[str, Any] | None = None,
) -> Gain:
    """Measure the finest bright spots and filaments, at the same places before and after.

    They are found in the source, in its most detailed part, so one that a restoration made up
    does not count. A narrower feature is not thereby a true one: this is no measure of resolution.

    Parameters
    ----------
    source, result : array
        One plane, or one z-stack, of one channel.
    z_axis : int, optional
        The axis of depth of a z-stack.
    optics : Optics or mapping, optional
        With `pixel_size` and `z_step`, the widths are in µm. With `na` and `wavelength` too, the
        sampling is checked.

    Returns
    -------
    Gain

    Examples
    --------
    >>> from scipy.ndimage import gaussian_filter
    >>> spots = np.zeros((96, 96))
    >>> spots[24::24, 24::24] = 1
    >>> before, after = gaussian_filter(spots, 2), gaussian_filter(spots, 1)
    >>> print(measure_gain(before, after, optics={"pixel_size": 0.1}).across)
    0.472 to 0.238 µm (n = 9)
    """
    from napari_dprior.io.stack import Stack
    from napari_dprior.psf import theory

    if np.shape(source) != np.shape(result):
        raise ValueError(
            f"The source has shape {np.shape(source)} and the result {np.shape(result)}. "
            "Give an image and its own restoration."
        )
    stacks = [Stack.of(image, None, z_axis) for image in (source, result)]
    stacks[0].check_size()
    if stacks[0].counts:
        raise ValueError(
            f"The images have shape {np.shape(source)}. Pass one plane, or one z-stack with its "
            "z_axis, at a time."
        )
    known = by_index(None if optics is None else plain(optics), ())[()] or Optics()
    window = _window(*(stack.array for stack in stacks))
    widths = _widths(*(_as_volume(stack.array[0][window]) for stack in stacks))
    across = _finest(widths[:, :, 0], known.pixel_size, "px")
    along_z = _finest(widths[:, :, 1], known.z_step, "planes") if across else None
    notice = theory.describe_undersampling(known, in_3d=z_axis is not None)
    return Gain(across=across, along_z=along_z, undersampling=notice)


def _window(source: Any, result: Any) -> Window:
    """Return the most detailed part, within one block of a lazy result, since each takes long."""
    from napari_dprior.arrays.sampling import Sampler

    middle = [np.cumsum([0, *sides])[len(sides) // 2 :][:2] for sides in _chunks(result)]
    block = tuple(slice(*map(int, ends)) for ends in middle)
    window = Sampler(source[:, *block]).most_detailed().window
    return tuple(
        slice(a.start + b.start, a.start + b.stop) for a, b in zip(block, window, strict=True)
    )


def _chunks(image: Any) -> list[tuple[int, ...]]:
    """Return the sides of a lazy image's blocks, unless they are too small to measure in."""
    lazy = getattr(image, "chunks", [(side,) for side in image.shape])
    return [sides if max(sides) >= 64 else (sum(sides),) for sides in lazy[1:]]


def _as_volume(image: Any) -> Pixels:
    """Return ``(z, y, x)`` of unit range, with the median for what is missing."""
    values = np.array(image, np.float64, ndmin=3)
    known = values[np.isfinite(values)]
    middle, span = (np.median(known), np.ptp(known)) if known.size else (0, 0)
    return np.where(np.isfinite(values), (values - middle) / (span or 1), 0).astype(np.float32)


def _widths(source: Pixels, result: Pixels) -> Pixels:
    """Return ``(features, 2 images, 2 directions)``, for those that are clear in both images."""
    from napari_dprior.reports import features

    rulers, most = [features.Ruler(source), features.Ruler(result)], np.empty((0, 2, 2))
    for scale in _SCALES:
        before = ((one, rulers[0].widths(one)) for one in features.found(source, scale))
        each = [(own, rulers[1].widths(one)) for one, own in before if own[0] > features.MIN_WIDTH]
        widths = np.reshape(each, (-1, 2, 2))
        widths = widths[np.isfinite(widths[:, 1, 0])]
        if len(most := max(most, widths, key=len)) >= _ENOUGH:
            break
    return most


def _finest(pairs: Pixels, step: float | None, unit: str) -> Widths | None:
    pairs = pairs[np.isfinite(pairs).all(1)]
    if not len(pairs):
        return None
    # Chosen in either image alone, features would seem narrower in that one by chance.
    sizes = np.sqrt(pairs.prod(1))
    pairs = pairs[sizes <= _AS_FINE * np.percentile(sizes, _FINEST_SHARE)]
    source, result = (np.median(pairs, 0) * (step or 1)).tolist()
    return Widths(source=source, result=result, unit="µm" if step else unit, count=len(pairs))


GAIN_KEY = "gain"
_MAX_MEASURED = 16


def measure_gains(
    source: Stack,
    latent: Any,
    optics: Any,
    check: Callable[[], None],
    plans: "Mapping[Index, Plan] | None" = None,
) -> Any:
    """Return nested lists, over the planes or volumes, of `Gain`'s fields or of None.

    Of a long or a lazy series, only each channel's middle image is measured. With the `plans` of a
    lazy result, only the part that is measured is restored: a whole block would be computed twice.
    """
    from napari_dprior.arrays.blocks import apply_to_window

    result, counts, z_axis = source.holding(latent), source.counts, 0 if source.ndim == 3 else None
    found, every = np.full(counts, None), not result.lazy and math.prod(counts) <= _MAX_MEASURED
    colours = slice(source.channels - source.has_alpha)
    for index, own in by_index(optics, counts).items():
        places = zip(source.letters, index, counts, strict=True)
        if every or all(letter in "CS" or at == count // 2 for letter, at, count in places):
            check()
            before, after = source.array[index], result.array[index]
            if plans and result.lazy:
                window = _window(before, after)
                after, *_ = apply_to_window(plans[index], before, window, Monitor(check))
                before = np.asarray(before[:, *window])
            pair = _grey(before[colours]), _grey(after[colours])
            found[index] = asdict(measure_gain(*pair, z_axis=z_axis, optics=own))
    return found.tolist()


def _grey(channels: Any) -> Any:
    return channels[0] if len(channels) == 1 else channels.mean(0)


def describe_gains(
    note: Mapping[str, Any], reasons: Sequence[str], names: Sequence[str]
) -> list[str]:
    """Return a line for each measured image of a record: its name, its reason and its widths."""
    gains = np.ravel(note[GAIN_KEY]).tolist() if GAIN_KEY in note else [None] * len(reasons)
    found = []
    for name, reason, fields in zip(names, reasons, gains, strict=True):
        if fields or len(reasons) == 1:
            widths = replace(Gain.of(fields), undersampling=None) if fields else ""
            found.append(f"{f'{name}: ' if len(reasons) > 1 else ''}{f'{reason} {widths}'.strip()}")
    return found
