"""An image as a run sees it: planes or volumes, and which of its channels are restored."""

import contextlib
import functools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from napari_dprior.array_types import Index, is_dask
from napari_dprior.io.image import TRANSMITTED, Channel, Image, Samples, plain_axes
from napari_dprior.notices import Notice, notice
from napari_dprior.optics import overridden
from napari_dprior.options import Options

MIN_SIDE = 16
MIN_DEPTH = 4
_MAX_CHANNELS = 64
_LAZY_CHUNK = 1024


def host_memory(free: bool = False) -> int:
    """Return the computer's bytes, or the lower limit of a container or a cluster's job.

    If `free`, what is in use is left out. Cached files are not in use.
    """
    memory, root = psutil.virtual_memory(), Path("/sys/fs/cgroup")
    limits = [memory.available if free else memory.total]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text("utf-8").splitlines():
            _, controllers, group = line.split(":", 2)
            base, name, used = (
                (root / "memory", "memory.limit_in_bytes", "total_rss")
                if controllers
                else (root, "memory.max", "anon")
            )
            for place in (Path(group), *Path(group).parents):
                folder = base / place.relative_to("/")
                with contextlib.suppress(OSError, ValueError):  # Without a limit it says "max".
                    limits.append(int((folder / name).read_bytes()))
                    figures = (folder / "memory.stat").read_text("utf-8").split()
                    limits[-1] -= free * int(figures[figures.index(used) + 1])
    return max(0, int(min(limits)))


def is_lazy(array: object) -> bool:
    """Tell dask, zarr and other chunked arrays from those in memory."""
    return getattr(array, "chunks", None) is not None


def as_array(image: Any) -> Any:
    """Return a NumPy or dask array, computing nothing. Masked values become NaN."""
    if hasattr(image, "dims") and hasattr(image, "variable"):  # xarray
        # Unless it is given chunks, an xarray over a file or a store would be loaded whole.
        unread = image.chunks is None and not getattr(image.variable, "_in_memory", True)
        sides = dict(zip(image.dims, _chunks_for(image.shape), strict=True))
        image = (image.chunk(sides) if unread else image).data
    if is_dask(image):
        import dask.array as da

        if _is_masked(da.utils.meta_from_array(image)):
            meta = np.empty((0,) * image.ndim, np.result_type(image.dtype, np.float32))
            return image.map_blocks(_mask_to_nan, meta=meta)
        return image
    if is_lazy(image):
        chunks = image.chunks
        if len(chunks) >= 2 and math.prod(chunks) < _LAZY_CHUNK**2 // 16:
            chunks = _chunks_for(image.shape)
        import dask.array as da

        return da.from_array(image, chunks, name=False)
    return _mask_to_nan(image) if _is_masked(image) else np.asarray(image)


def _is_masked(array: Any) -> bool:
    return isinstance(array, np.ma.MaskedArray) and array.dtype.kind in "buif"


def _mask_to_nan(array: Any) -> Any:
    return np.ma.filled(array.astype(np.result_type(array.dtype, np.float32)), np.nan)


def _chunks_for(shape: Index) -> Index:
    """Take a tile of the last two long axes, all of the short ones after them, and one plane."""
    last = max((axis for axis, side in enumerate(shape) if side >= MIN_SIDE), default=0)
    return tuple(
        1 if axis < last - 1 else min(_LAZY_CHUNK, side) for axis, side in enumerate(shape)
    )


@dataclass(frozen=True)
class Stack:
    """An `Image` as a run sees it: ``(*counts, channels, *shape)``.

    Each index into `counts` is one plane or volume, whose channels share a blur. In 3D the user's
    channels share none, so they are the last of the `counts`. The fields name the image's axes.
    """

    image: Image
    count_axes: tuple[int, ...]
    shared_axis: int | None
    own_axes: tuple[int, ...]
    """Those along z, y and x that are restored together."""

    @classmethod
    def of(cls, image: Any, channel_axis: int | None, z_axis: int | None = None) -> "Stack":
        """Check an `Image` or an array, and arrange its axes."""
        if not isinstance(image, Image):
            image = _described(as_array(image), channel_axis, z_axis)
        _check_values(image.array)
        channels, depth = (n and n % len(image.axes) for n in (channel_axis, z_axis))
        plane = image.letters.index("Y"), image.letters.index("X")
        counts = [n for n in range(len(image.axes)) if n not in (channels, depth, *plane)]
        if depth is None:
            return cls(image, tuple(counts), channels, plane)
        return cls(image, (*counts, *{channels} - {None}), None, (depth, *plane))  # type: ignore[arg-type]

    @property
    def _order(self) -> list[int]:
        return [n for n in (*self.count_axes, self.shared_axis, *self.own_axes) if n is not None]

    @functools.cached_property
    def array(self) -> Any:
        array = self.image.array.transpose(self._order)
        return array if self.shared_axis is not None else np.expand_dims(array, -1 - self.ndim)

    @property
    def ndim(self) -> int:
        """Of one plane or volume, without its channels."""
        return len(self.own_axes)

    @property
    def lazy(self) -> bool:
        return is_dask(self.array)

    @property
    def counts(self) -> Index:
        """The lengths of the axes that count planes or volumes."""
        return tuple(self.array.shape[: len(self.count_axes)])

    @property
    def letters(self) -> str:
        """Of the same axes."""
        return "".join(self.image.letters[n] for n in self.count_axes)

    @property
    def channels(self) -> int:
        """How many share a blur."""
        return int(self.array.shape[-1 - self.ndim])

    @property
    def has_alpha(self) -> bool:
        """Whether the last of those is opacity."""
        is_colour = self.shared_axis is not None and self.image.letters[self.shared_axis] == "S"
        return is_colour and self.image.samples.alpha

    @property
    def shape(self) -> Index:
        """Of one plane or volume, without its channels."""
        return tuple(self.array.shape[-self.ndim :])

    @property
    def steps(self) -> tuple[float | None, ...]:
        """Along the same axes, in µm."""
        return tuple(self.image.axes[n].microns for n in self.own_axes)

    @property
    def channel_letter(self) -> str:
        """That of the channels that have blurs of their own, if there are any."""
        return next((letter for letter in "CS" if letter in self.letters), "")

    @property
    def each_channel(self) -> tuple[Channel, ...]:
        """Those that have blurs of their own."""
        letter, image = self.channel_letter, self.image
        if letter == "C" or (image.length("C") == 1 and not letter):
            return image.each_channel
        return (Channel(),) * (image.length("S") if letter else 1)

    def channel_of(self, index: Index) -> int:
        """Return which of those a plane or a volume belongs to."""
        return index[self.letters.index(self.channel_letter)] if self.channel_letter else 0

    def by_channel(self, values: Sequence[Any]) -> Any:
        """Nest a value for each channel so that it broadcasts over the `counts`."""
        shape = [len(values) if x == self.channel_letter else 1 for x in self.letters]
        return values[0] if len(values) == 1 else np.reshape(values, shape).tolist()

    def optics(self, stated: Any = None) -> Any:
        """Return the optics of the image's metadata as `deblur` takes them, under any `stated`."""
        known = list(map(self.image.optics_of, self.each_channel))
        return self.by_channel(overridden(known, stated))

    def indices(self) -> Iterator[Index]:
        return np.ndindex(self.counts)

    def holding(self, array: Any) -> "Stack":
        """Return the stack of another array with the image's axes."""
        return replace(self, image=replace(self.image, array=array))

    def as_planes(self) -> "Stack":
        """Return the same values as planes. Depth becomes the last of the `counts`."""
        counts = (*self.count_axes, *self.own_axes[:-2])
        return replace(self, count_axes=counts, own_axes=self.own_axes[-2:])

    def in_user_order(self, array: Any, *, is_grey: bool = False) -> Any:
        """Give an array of this layout the image's axes. A grey one lacks the shared axis."""
        order = [n for n in self._order if not (is_grey and n == self.shared_axis)]
        array = array.squeeze(-1 - self.ndim) if len(order) < array.ndim else array
        return array.transpose(np.argsort(order).tolist())

    def check_size(self) -> None:
        """Refuse an image that is too small or too large to be restored."""
        (height, width), given = self.shape[-2:], self.image.array.shape
        if min(height, width) < MIN_SIDE:
            colour = self.shared_axis is None and len(given) > 2 and width in (3, 4)
            raise ValueError(
                f"The planes are too small: {height} by {width} px, where the "
                f"least is {MIN_SIDE} by {MIN_SIDE}. "
                + ("For colour, pass channel_axis=-1." if colour else "Use a larger image.")
            )
        if self.ndim == 3 and self.shape[0] < MIN_DEPTH:
            raise ValueError(
                f"The stack has {self.shape[0]} planes along z_axis, and 3D needs at least "
                f"{MIN_DEPTH}. Check the axis, or restore the planes one by one."
            )
        if self.channels > _MAX_CHANNELS:
            raise ValueError(
                f"channel_axis has {self.channels} channels, and the limit is "
                f"{_MAX_CHANNELS}. Check the axis, or treat the channels as planes."
            )
        # The latent image, its residual and the activation are float32.
        needed = 4 * (2 * math.prod(given) + math.prod(given) // self.channels)
        if not self.lazy and needed > 0.8 * host_memory():
            raise ValueError(
                f"The image is too large for memory: its result needs {needed / 1e9:.0f} GB. "
                "Pass it as a dask or zarr array, and the result is made tile by tile."
            )


def _described(array: Any, channel_axis: int | None, z_axis: int | None) -> Image:
    """Name a bare array's axes. The last two that the user has not named are the image."""
    _check_values(array)
    _check_axes(array.shape, channel_axis, z_axis)
    letters = ["Q"] * array.ndim
    for axis, letter in ((channel_axis, "S" if z_axis is None else "C"), (z_axis, "Z")):
        if axis is not None:
            letters[axis] = letter
    *_, down, across = (n for n, letter in enumerate(letters) if letter == "Q")
    letters[down], letters[across] = "YX"
    alpha = letters[-1] == "S" and array.shape[-1] == 4
    return Image(array, plain_axes("".join(letters)), samples=Samples(alpha=alpha))


def _check_values(array: Any) -> None:
    if array.dtype.kind == "c":
        raise ValueError("The image is complex. Pass its magnitude, np.abs(image), or real part.")
    if array.dtype.kind not in "buif":
        raise ValueError(f"The image has dtype {array.dtype}. Pass an array of real numbers.")
    if any(math.isnan(length) for length in array.shape):
        raise ValueError("The dask array's shape is unknown. Call compute_chunk_sizes() first.")
    if 0 in array.shape:
        raise ValueError(f"The image is empty: its shape is {array.shape}. Check its slicing.")


def _check_axes(shape: Index, channel_axis: int | None, z_axis: int | None) -> None:
    named = [axis for axis in (channel_axis, z_axis) if axis is not None]
    exist = all(-len(shape) <= axis < len(shape) for axis in named)
    enough = len(shape) - len(named) >= 2
    if z_axis is not None:
        if not (exist and enough and len({axis % len(shape) for axis in named}) == len(named)):
            raise ValueError(
                f"z_axis {z_axis} does not fit an image of shape {shape} with channel_axis "
                f"{channel_axis}. Name the axis of depth of a z-stack, or leave z_axis out."
            )
    elif not exist:
        raise ValueError(
            f"channel_axis {channel_axis} is not an axis of an image of shape {shape}. "
            "Name the axis of colour channels, or leave it out."
        )
    elif not enough:
        raise ValueError(
            f"The image has shape {shape}, and needs two dimensions besides any "
            "channel_axis. Pass a 2-D image or a stack of them."
        )


# What a file or a layer says of its channels, and what follows from that.
# The command and the viewer both decide here, so that they decide alike.

_TRANSMITTED_NAME = re.compile(
    r"(?<![a-z])(dic|bf|tl|td|dia|ph[123]?|pc|phase|trans(mi(tted|ssion))?|bright[-_ ]?field"
    r"|t[-_ ]?pmt|pmt[-_ ]?t|esid|dodt|hoffman|nomarski)(?![a-z])(?!-?\d{2})",
    re.IGNORECASE,
)
# In units of n λ / NA², which is about a widefield PSF's depth at half maximum.
_MAX_STEP = 3.0
# Without an NA: a z step of more pixels than this is far beyond the depth of focus.
_MAX_PIXELS = 25
_USUAL_WAVELENGTH = 0.52


def reasons_to_leave(stack: Stack, options: Options) -> tuple[Notice | None, ...]:
    """Return why each channel is left alone: it was not chosen, or is no fluorescence volume."""
    channels, reasons = stack.each_channel, dict[int, str]()
    if options.channels is not None:
        kept = {_number_of(one, channels) for one in options.channels}
        reasons = {n: "not_chosen" for n in range(len(channels)) if n not in kept}
    elif stack.ndim == 3 and not options.force:
        reasons = {n: "transmitted" for n, one in enumerate(channels) if is_transmitted(one)}
    if stack.channel_letter == "S" and stack.image.samples.alpha:
        reasons[len(channels) - 1] = "alpha"
    return tuple(notice(reasons[n]) if n in reasons else None for n in range(len(channels)))


def is_transmitted(channel: Channel) -> bool:
    """Tell transmitted light by the file's word for the mode, or by the channel's name."""
    return channel.modality == TRANSMITTED or bool(_TRANSMITTED_NAME.search(channel.name))


def goes_in_3d(image: Image, stated: Any = None) -> bool:
    """Tell whether an image is a fluorescence z-stack, with planes close enough to share light."""
    if image.samples.rgb or image.length("Z") < MIN_DEPTH:
        return False
    optics = overridden(list(map(image.optics_of, image.each_channel)), stated)
    pairs = zip(image.each_channel, optics, strict=True)
    return any(_share_light(own) for channel, own in pairs if not is_transmitted(channel))


def _share_light(optics: Mapping[str, Any]) -> bool:
    step, na, pixel = (optics.get(name) for name in ("z_step", "na", "pixel_size"))
    if step and na:
        index = optics.get("refractive_index") or (1.0 if na < 1 else 1.5)
        return bool(step * na**2 <= _MAX_STEP * index * optics.get("wavelength", _USUAL_WAVELENGTH))
    return not (step and pixel) or bool(step <= _MAX_PIXELS * pixel)


def _number_of(wanted: int | str, channels: Sequence[Channel]) -> int:
    names = [channel.name.casefold() for channel in channels]
    if str(wanted).casefold() in names:
        return names.index(str(wanted).casefold())
    if str(wanted).isdecimal() and int(wanted) < len(channels):
        return int(wanted)
    listed = ", ".join(f"{n} {channel.name}".strip() for n, channel in enumerate(channels))
    raise ValueError(f"It has no channel {wanted!r}. Give a name or a number from: {listed}.")
