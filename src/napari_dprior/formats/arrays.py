"""Pixels that are read at once if they are few, and else a block at a time."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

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

    dask would also copy a plain `np.memmap` whole.
    """

    def __init__(self, path: Path, offset: int, shape: tuple[int, ...], dtype: Any) -> None:
        self._path, self._offset, self._stored = path, offset, np.dtype(dtype)
        self.shape, self.ndim, self.dtype = shape, len(shape), self._stored.newbyteorder("=")

    def __getitem__(self, place: Any) -> Any:
        mapped = np.memmap(self._path, self._stored, "r", self._offset, self.shape)
        return np.array(mapped[place], self.dtype)

    def __setitem__(self, place: Any, block: Any) -> None:
        np.memmap(self._path, self._stored, "r+", self._offset, self.shape)[place] = block


def by_planes(
    read: Callable[[tuple[int, ...]], Any], shape: tuple[int, ...], dtype: Any, letters: str
) -> Any:
    """Return the array whose plane at each index of the axes before Y is ``read(index)``."""
    leading = letters.index("Y")

    def block(block_id: tuple[int, ...]) -> Any:
        plane = np.array(read(block_id[:leading]), dtype)
        return plane.reshape((1,) * leading + shape[leading:])

    if is_large(shape, dtype):
        chunks = [(1,) * n if axis < leading else (n,) for axis, n in enumerate(shape)]
        return da.map_blocks(block, chunks=tuple(chunks), meta=np.empty((0,) * len(shape), dtype))
    array = np.empty(shape, dtype)
    for index in np.ndindex(shape[:leading]):
        array[index] = block(index)[(0,) * leading]
    return array


def mapped_values(function: Callable[[Any], Any], array: Any, samples: int | None = None) -> Any:
    """Apply a function of each pixel. With `samples`, it gives the last axis that length."""
    if not isinstance(array, da.Array):
        return function(array)
    if samples is None:
        return array.map_blocks(function, meta=function(np.zeros((1,) * array.ndim, array.dtype)))
    probe = function(np.zeros((*[1] * (array.ndim - 1), array.shape[-1]), array.dtype))
    chunks = (*array.chunks[:-1], (samples,))
    return array.rechunk({-1: -1}).map_blocks(function, chunks=chunks, meta=probe)
