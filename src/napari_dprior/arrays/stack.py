"""A user's array, seen as images of ``(channels, y, x)`` or ``(channels, z, y, x)``."""

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import psutil

from napari_dprior.array_types import Index

MIN_SIDE = 16
MIN_DEPTH = 4
_MOST_CHANNELS = 64
_LAZY_CHUNK = 1024


@functools.cache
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
    if isinstance(image, da.Array):
        if _is_masked(da.utils.meta_from_array(image)):
            meta = np.empty((0,) * image.ndim, np.result_type(image.dtype, np.float32))
            return image.map_blocks(_mask_to_nan, meta=meta)
        return image
    if is_lazy(image):
        chunks = image.chunks
        if len(chunks) >= 2 and math.prod(chunks) < _LAZY_CHUNK**2 // 16:
            chunks = _chunks_for(image.shape)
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
    """A view of the user's array as ``(*counts, channels, *shape)``.

    Each index into `counts` is one image: a plane or a volume whose channels share a blur. In 3D
    the user's channels share none, so they are the last of the `counts`.
    """

    array: Any
    ndim: int
    """Of one image, without its channels: 2 or 3."""
    channel_axis: int | None = None
    z_axis: int | None = None
    has_alpha: bool = False

    @classmethod
    def of(cls, image: Any, channel_axis: int | None, z_axis: int | None = None) -> "Stack":
        """Check an array, and arrange its axes."""
        array = as_array(image)
        _check_values(array)
        _check_axes(array.shape, channel_axis, z_axis)
        moved = [axis for axis in (channel_axis, z_axis) if axis is not None]
        arranged = np.moveaxis(array, moved, range(-2 - len(moved), -2))
        if z_axis is not None:
            stack = cls(arranged[..., None, :, :, :], 3, channel_axis, z_axis)
        elif channel_axis is None:
            stack = cls(arranged[..., None, :, :], 2)
        else:
            alpha = channel_axis % array.ndim == array.ndim - 1 and array.shape[-1] == 4
            stack = cls(arranged, 2, channel_axis, has_alpha=alpha)
        stack._check_size(array.shape)
        return stack

    @property
    def lazy(self) -> bool:
        return isinstance(self.array, da.Array)

    @property
    def counts(self) -> Index:
        """The lengths of the axes that count images."""
        return tuple(self.array.shape[: -1 - self.ndim])

    @property
    def channels(self) -> int:
        return int(self.array.shape[-1 - self.ndim])

    @property
    def shape(self) -> Index:
        """Of one image, without its channels."""
        return tuple(self.array.shape[-self.ndim :])

    def indices(self) -> Iterator[Index]:
        return np.ndindex(self.counts)

    def as_planes(self) -> "Stack":
        """Return the same values as 2D images. Depth becomes the last of the `counts`."""
        return self if self.ndim == 2 else Stack(np.moveaxis(self.array, -4, -3), 2)

    def in_user_order(self, array: Any) -> Any:
        """Give an array of this stack's layout the axes of the user's."""
        if self.ndim == 3 or self.channel_axis is None:
            array = array.squeeze(-1 - self.ndim)
        moved = [axis for axis in (self.channel_axis, self.z_axis) if axis is not None]
        return np.moveaxis(array, range(-2 - len(moved), -2), moved)

    def _check_size(self, given: Index) -> None:
        height, width = self.shape[-2:]
        if min(height, width) < MIN_SIDE:
            colour = self.channel_axis is None and len(given) > 2 and width in (3, 4)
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
        if self.channels > _MOST_CHANNELS:
            raise ValueError(
                f"channel_axis has {self.channels} channels, and the limit is "
                f"{_MOST_CHANNELS}. Check the axis, or treat the channels as planes."
            )
        # The latent image, its residual and the activation are float32.
        needed = 4 * (2 * math.prod(given) + math.prod(given) // self.channels)
        if not self.lazy and needed > 0.8 * host_memory():
            raise ValueError(
                f"The image is too large for memory: its result needs {needed / 1e9:.0f} GB. "
                "Pass it as a dask or zarr array, and the result is made tile by tile."
            )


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
