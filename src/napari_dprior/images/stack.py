"""Any array, seen as planes of ``(channels, height, width)``."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import psutil
from numpy.typing import NDArray

MIN_SIDE = 16
_MOST_CHANNELS = 64
_LAZY_CHUNK = 1024

Index = tuple[int, ...]
Window = tuple[slice, slice]
Pixels = NDArray[Any]


def is_lazy(array: object) -> bool:
    """Tell dask, zarr and other chunked arrays from those in memory."""
    return getattr(array, "chunks", None) is not None


def as_array(image: Any) -> Any:
    """Return a NumPy or dask array, copying and computing nothing."""
    if hasattr(image, "dims") and hasattr(image, "variable"):  # xarray
        # Unless it is given chunks, an xarray over a file or a store would be loaded whole.
        unread = image.chunks is None and not getattr(image.variable, "_in_memory", True)
        sides = dict(zip(image.dims, _chunks_for(image.shape), strict=True))
        image = (image.chunk(sides) if unread else image).data
    if isinstance(image, da.Array):
        return image
    if is_lazy(image):
        chunks = image.chunks
        if len(chunks) >= 2 and math.prod(chunks) < _LAZY_CHUNK**2 // 16:
            chunks = _chunks_for(image.shape)
        return da.from_array(image, chunks, name=False)
    if isinstance(image, np.ma.MaskedArray) and image.dtype.kind in "uif":
        return np.ma.filled(image.astype(np.result_type(image.dtype, np.float32)), np.nan)
    return np.asarray(image)


def _chunks_for(shape: Index) -> Index:
    """Take a tile of the last two long axes, all of the short ones after them, and one plane."""
    last = max((axis for axis, side in enumerate(shape) if side >= MIN_SIDE), default=0)
    return tuple(
        1 if axis < last - 1 else min(_LAZY_CHUNK, side) for axis, side in enumerate(shape)
    )


@dataclass(frozen=True)
class Stack:
    """A view of the user's array as ``(*planes, channels, height, width)``."""

    array: Any
    channel_axis: int | None
    has_alpha: bool

    @classmethod
    def of(cls, image: Any, channel_axis: int | None) -> "Stack":
        """Check an image, and arrange its axes."""
        array = as_array(image)
        _check_values(array)
        if channel_axis is not None and not -array.ndim <= channel_axis < array.ndim:
            raise ValueError(
                f"channel_axis {channel_axis} is not an axis of an image of shape {array.shape}. "
                "Name the axis of colour channels, or leave it out."
            )
        if array.ndim - (channel_axis is not None) < 2:
            raise ValueError(
                f"The image has shape {array.shape}, and needs two dimensions besides any "
                "channel_axis. Pass a 2-D image or a stack of them."
            )
        if channel_axis is None:
            stack = cls(array[..., None, :, :], None, False)
        else:
            alpha = channel_axis % array.ndim == array.ndim - 1 and array.shape[-1] == 4
            stack = cls(np.moveaxis(array, channel_axis, -3), channel_axis, alpha)
        stack._check_size(array.shape)
        return stack

    @property
    def lazy(self) -> bool:
        return isinstance(self.array, da.Array)

    @property
    def planes(self) -> Index:
        """The lengths of the axes that count planes."""
        return tuple(self.array.shape[:-3])

    @property
    def shape(self) -> tuple[int, int]:
        """The height and width of a plane."""
        return self.array.shape[-2], self.array.shape[-1]

    def indices(self) -> Iterator[Index]:
        return np.ndindex(self.planes)

    def part(self, index: Index, window: Window) -> Any:
        """Return a window of a plane, unread if the stack is lazy."""
        return self.array[(*index, slice(None), *window)]

    def in_user_order(self, array: Any) -> Any:
        """Undo the arrangement of axes."""
        if self.channel_axis is None:
            return array[..., 0, :, :]
        return np.moveaxis(array, -3, self.channel_axis)

    def _check_size(self, given: Index) -> None:
        if min(self.shape) < MIN_SIDE:
            colour = self.channel_axis is None and len(given) > 2 and given[-1] in (3, 4)
            raise ValueError(
                f"The planes are too small: {self.shape[0]} by {self.shape[1]} px, where the "
                f"least is {MIN_SIDE} by {MIN_SIDE}. "
                + ("For colour, pass channel_axis=-1." if colour else "Use a larger image.")
            )
        if self.array.shape[-3] > _MOST_CHANNELS:
            raise ValueError(
                f"channel_axis has {self.array.shape[-3]} channels, and the limit is "
                f"{_MOST_CHANNELS}. Check the axis, or treat the channels as planes."
            )
        # The latent image, its residual and the activation are float32.
        needed = 4 * (2 * math.prod(given) + math.prod(given) // self.array.shape[-3])
        if not self.lazy and needed > 0.8 * psutil.virtual_memory().total:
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
