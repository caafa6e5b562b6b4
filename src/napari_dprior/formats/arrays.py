"""Pixels that are read at once if they are few, and else a block at a time."""

import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from napari_dprior.formats.open_file import OpenFile

MOST_BYTES_AT_ONCE = 2**28
_BLOCK_SIDE = 2048


def is_large(shape: tuple[int, ...], dtype: Any) -> bool:
    """Tell whether an array should stay on disk."""
    return bool(math.prod(shape) * np.dtype(dtype).itemsize > MOST_BYTES_AT_ONCE)


def in_blocks(source: Any, letters: str) -> Any:
    """Return a dask array over anything that can be sliced, with no more than a plane a block."""
    chunks = [_BLOCK_SIDE if letter in "YX" else -1 if letter == "S" else 1 for letter in letters]
    meta = np.empty((0,) * len(letters), source.dtype)
    return da.from_array(source, tuple(chunks), name=False, meta=meta)


class Mapped:
    """Raw pixels in a file, mapped anew for each access so that pages never pile up in memory.

    dask would also copy a plain `np.memmap` whole. `strides` are in bytes, and may leave gaps.
    """

    def __init__(
        self,
        file: OpenFile,
        offset: int,
        shape: Sequence[int],
        dtype: Any,
        strides: Sequence[int] | None = None,
    ) -> None:
        self._file, self._offset, self._stored = file, offset, np.dtype(dtype)
        self.shape, self.ndim, self.dtype = tuple(shape), len(shape), self._stored.newbyteorder("=")
        self._strides = np.array(strides if strides else dense_strides(shape, self._stored))

    def __getitem__(self, place: Any) -> Any:
        window, kept = window_of(place, self.shape)
        shape = [side.stop - side.start for side in window]
        if 0 in shape:
            return np.empty(shape, self.dtype)[kept]
        # Only the bytes that the window spans are mapped, since address space may be limited.
        first = self._offset + self._strides @ [side.start for side in window]
        spans = self._strides * np.subtract(shape, 1)
        low, high = first + spans.clip(max=0).sum(), first + spans.clip(min=0).sum()
        with self._file.reader() as handle:
            mapped = np.memmap(handle, "u1", "r", int(low), int(high - low) + self.dtype.itemsize)
        view = np.ndarray(shape, self._stored, mapped, int(first - low), self._strides.tolist())
        return np.array(view[kept], self.dtype)


class MappedTarget:
    """Raw pixels in a file that is being written."""

    def __init__(self, path: Path, offset: int, shape: tuple[int, ...], dtype: Any) -> None:
        self.path, self._arguments = path, (path, dtype, "r+", offset, shape)
        # A full quota ends a process that writes a mapped page, and only fails this call.
        if hasattr(os, "posix_fallocate"):
            with path.open("r+b") as file:
                os.posix_fallocate(
                    file.fileno(), offset, math.prod(shape) * np.dtype(dtype).itemsize
                )

    def __setitem__(self, place: Any, block: Any) -> None:
        self.write(place, block, flush=False)

    def write(self, place: Any, block: Any, *, flush: bool) -> None:
        """Write a block. Another machine sees it only after a `flush`."""
        mapped = np.memmap(*self._arguments)  # type: ignore[call-overload]
        mapped[place] = block
        if flush:
            mapped.flush()


class Planes:
    """A ``(*planes, y, x, samples)`` array, read by ``read(reader, plane, rows, columns)``."""

    def __init__(
        self, file: OpenFile, read: Callable[..., Any], shape: tuple[int, ...], dtype: Any
    ) -> None:
        self._file, self._read = file, read
        self.shape, self.ndim, self.dtype = shape, len(shape), np.dtype(dtype).newbyteorder("=")

    def __getitem__(self, place: Any) -> Any:
        (*planes, rows, columns, samples), kept = window_of(place, self.shape)
        lengths = [side.stop - side.start for side in (*planes, rows, columns)]
        array = np.empty((*lengths, self.shape[-1]), self.dtype)
        if array.size:
            with self._file.reader() as reader:
                for index in np.ndindex(*lengths[:-2]):
                    plane = tuple(side.start + n for side, n in zip(planes, index, strict=True))
                    array[index] = self._read(reader, plane, rows, columns)
        return array[..., samples][kept]


class Computed:
    """Another library's dask array, whose slices are read at once."""

    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.ndim, self.dtype = array, array.shape, array.ndim, array.dtype

    def __getitem__(self, place: Any) -> Any:
        return self._array[place].compute(scheduler="synchronous")


class WithGaps:
    """A source in floating point, with NaN for the planes that are not `present`."""

    def __init__(self, source: Any, present: Any) -> None:
        self._source, self._present = source, present
        self.shape, self.ndim = source.shape, source.ndim
        self.dtype = np.result_type(source.dtype, np.float32)

    def __getitem__(self, place: Any) -> Any:
        window, kept = window_of(place, self.shape)
        planes, within = window[: self._present.ndim], window[self._present.ndim :]
        array = np.full([side.stop - side.start for side in window], np.nan, self.dtype)
        for index in np.argwhere(self._present[planes]).tolist():
            plane = (side.start + n for side, n in zip(planes, index, strict=True))
            array[*index] = self._source[*plane, *within]
        return array[kept]


class Part:
    """``source[index]``, unread. Cut by dask, it would be read in whole blocks, not by windows."""

    def __init__(self, source: Any, index: tuple[slice | int, ...]) -> None:
        self._source, self._index = source, index
        self.shape = tuple(side.stop - side.start for side in index if isinstance(side, slice))
        self.ndim, self.dtype = len(self.shape), source.dtype

    def __getitem__(self, place: Any) -> Any:
        box, within = window_of(place, self.shape)
        wanted, index = iter(box), list(self._index)
        for axis, side in enumerate(index):
            if isinstance(side, slice):
                inner = next(wanted)
                index[axis] = slice(side.start + inner.start, side.start + inner.stop)
        return self._source[tuple(index)][within]


def dense_strides(shape: Sequence[int], dtype: Any) -> list[int]:
    """Return the strides of an array without gaps, whose last axis is the fastest."""
    return [np.dtype(dtype).itemsize * math.prod(shape[n + 1 :]) for n in range(len(shape))]


def window_of(place: Any, shape: tuple[int, ...]) -> tuple[tuple[slice, ...], tuple[Any, ...]]:
    """Split an index into the box that holds it, and the same index within that box."""
    box: list[slice] = []
    within: list[Any] = []
    for index in place if isinstance(place, tuple) else (place,):
        if index is None:
            within.append(None)
        elif isinstance(index, slice):
            chosen = range(shape[len(box)])[index]
            low, high = sorted((chosen[0], chosen[-1])) if chosen else (0, -1)
            box.append(slice(low, high + 1))
            within.append(slice(None, None, chosen.step))
        else:
            listed = np.asarray(index, int) % shape[len(box)]
            low, high = (int(listed.min()), int(listed.max())) if listed.size else (0, -1)
            box.append(slice(low, high + 1))
            within.append(listed - low)
    return (*box, *(slice(0, length) for length in shape[len(box) :])), tuple(within)


def mapped_values(function: Callable[[Any], Any], array: Any, samples: int | None = None) -> Any:
    """Apply a function of each pixel. With `samples`, it gives the last axis that length."""
    if not isinstance(array, da.Array):
        return function(array)
    if samples is None:
        return array.map_blocks(function, meta=function(np.zeros((1,) * array.ndim, array.dtype)))
    probe = function(np.zeros((*[1] * (array.ndim - 1), array.shape[-1]), array.dtype))
    chunks = (*array.chunks[:-1], (samples,))
    return array.rechunk({-1: -1}).map_blocks(function, chunks=chunks, meta=probe)
