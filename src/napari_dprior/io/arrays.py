"""Pixels in files: reading them lazily, and writing them a little at a time."""

import contextlib
import math
import os
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
from dask.base import get_scheduler
from dask.core import flatten
from dask.local import get_sync
from dask.optimization import cull
from numpy.typing import NDArray

from napari_dprior.array_types import is_dask
from napari_dprior.io.entry import FormatError
from napari_dprior.notices import warn

Opener = Callable[[Path], contextlib.AbstractContextManager[Any]]


class ChangedError(FormatError):
    """The pixels are no longer where they were."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} has changed since it was opened. Open it again.")


def as_bytes(path: Path) -> contextlib.AbstractContextManager[Any]:
    """Open a file for `Mapped`."""
    return path.open("rb")


class OpenFile:
    """Holds a file's reader until the last array that uses it is gone.

    An open file keeps its content when another is saved under its name. Wherever the content
    could be another one, reading fails: after a change in place, and in a pickled copy.

    `companions` are further files that the reader opens by their names.
    """

    def __init__(self, path: Path, opener: Opener, companions: Sequence[Path] = ()) -> None:
        self.path, self._opener = path.absolute(), opener
        self._stamp = file_stamp(self.path)
        self._companions = {other.absolute(): file_stamp(other) for other in companions}
        self._reset()
        self._open()

    def __getstate__(self) -> tuple[Any, ...]:
        return self.path, self._opener, self._stamp, self._companions

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.path, self._opener, self._stamp, self._companions = state
        self._reset()

    @contextlib.contextmanager
    def reader(self) -> Iterator[Any]:
        """Lend the reader to one thread at a time."""
        with self._lock:
            if self._reader is None:
                self._open()
            self._check()
            yield self._reader

    def _reset(self) -> None:
        self._lock = threading.RLock()
        self._reader: Any = None
        self._folder_stamp: tuple[int, int] | None = None

    def _open(self) -> None:
        if file_stamp(self.path) != self._stamp:
            raise ChangedError(self.path)
        stack = contextlib.ExitStack()
        weakref.finalize(self, stack.close)
        self._opened = self.path.stat()
        self._reader = stack.enter_context(self._opener(self.path))

    def _check(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            if (
                os.path.samestat(self.path.stat(), self._opened)
                and file_stamp(self.path) != self._stamp
            ):
                raise ChangedError(self.path)
        # A set may have thousands of files, and replacing any of them changes the folder.
        if self._companions and (folder := file_stamp(self.path.parent)) != self._folder_stamp:
            for other, known in self._companions.items():
                if file_stamp(other) != known:
                    raise ChangedError(other)
            self._folder_stamp = folder


def file_stamp(path: Path) -> tuple[int, int] | None:
    """Return what changes when a file is written, or None if it is gone."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_size, status.st_mtime_ns


MAX_BYTES_AT_ONCE = 2**28
_BLOCK_SIDE = 2048


def is_large(shape: tuple[int, ...], dtype: Any) -> bool:
    """Tell whether an array should stay on disk."""
    return bool(math.prod(shape) * np.dtype(dtype).itemsize > MAX_BYTES_AT_ONCE)


def in_blocks(source: Any, letters: str) -> Any:
    """Return a dask array over anything that can be sliced, with no more than a plane a block."""
    chunks = [_BLOCK_SIDE if letter in "YX" else -1 if letter == "S" else 1 for letter in letters]
    meta = np.empty((0,) * len(letters), source.dtype)
    import dask.array as da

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
    if not is_dask(array):
        return function(array)
    if samples is None:
        return array.map_blocks(function, meta=function(np.zeros((1,) * array.ndim, array.dtype)))
    probe = function(np.zeros((*[1] * (array.ndim - 1), array.shape[-1]), array.dtype))
    chunks = (*array.chunks[:-1], (samples,))
    return array.rechunk({-1: -1}).map_blocks(function, chunks=chunks, meta=probe)


def acquired_part(present: NDArray[np.bool_], letters: str) -> tuple[slice, ...]:
    """Return the part of the planes to read, and say what is missing.

    `present` tells for each plane whether it is there, and `letters` names its axes. Planes that
    are missing within the part must become NaN.
    """
    part = []
    for axis, letter in enumerate(letters):
        used = np.flatnonzero(np.moveaxis(present, axis, 0).reshape(present.shape[axis], -1).any(1))
        # Channels keep their places, which their names and optics go by.
        part.append(
            slice(0, present.shape[axis])
            if letter == "C"
            else slice(int(used[0]), int(used[-1]) + 1)
        )
    if "T" in letters:
        axis = letters.index("T")
        times = np.moveaxis(present[tuple(part)], axis, 0)
        if len(times) > 1 and times[:-1].all() and not times[-1].all():
            part[axis] = slice(part[axis].start, part[axis].stop - 1)
    kept = present[tuple(part)]
    if kept.size < present.size:
        warn(
            f"It has {present.sum():,} of the {present.size:,} planes that the file declares, as "
            f"after a run that stopped early. The complete part, {kept.size:,} planes, is read."
        )
    if not kept.all():
        warn(f"{(~kept).sum():,} of its {kept.size:,} planes were not acquired, and are NaN.")
    return tuple(part)


def eight_bit(table: Any) -> Any:
    """Return a TIFF's ``(3, n)`` colour table in 0 to 255; some programs already store it so."""
    return np.asarray(table >> (8 if table.max() > 255 else 0), np.uint8)


def through_palette(indices: Any, table: Any) -> Any:
    """Return grey values if a ``(3, n)`` table is all grey, and else RGB on a new last axis."""
    if (table == table[0]).all():
        if (table[0] == np.arange(table.shape[1])).all() or table.shape[1] > 256:
            return indices
        return mapped_values(lambda block: table[0][block.astype(int)], indices)
    return mapped_values(lambda block: table.T[block[..., 0].astype(int)], indices[..., None], 3)


def to_rgb(array: Any, model: str) -> Any:
    """Convert "cmyk", "ycbcr" or "lab" on the last axis, in the same dtype. Alpha stays."""
    used = 4 if model == "cmyk" else 3
    top = np.iinfo(array.dtype).max if array.dtype.kind in "ui" else 1

    def convert(block: Any) -> Any:
        rgb = top * _MODELS[model](block[..., :used], top).clip(0, 1)
        rgb = (rgb.round() if top > 1 else rgb).astype(block.dtype)
        return np.concatenate([rgb, block[..., used:]], -1)

    return mapped_values(convert, array, array.shape[-1] - used + 3)


def _cmyk(inks: Any, top: float) -> Any:
    return (1 - inks[..., :3] / top) * (1 - inks[..., 3:] / top)


def _ycbcr(values: Any, top: float) -> Any:
    centred = (values - np.array([0, 0.5, 0.5]) * (top + (top > 1))) / top
    return centred @ np.array([[1, 1, 1], [0, -0.344136, 1.772], [1.402, -0.714136, 0]])


def _lab(values: Any, top: float) -> Any:
    from skimage.color import lab2rgb

    signed = values[..., 1:].astype(f"i{values.dtype.itemsize}") * (256 / (top + 1))
    return lab2rgb(np.concatenate([values[..., :1] * (100 / top), signed], -1))


_MODELS = {"cmyk": _cmyk, "ycbcr": _ycbcr, "lab": _lab}


_BLOCKS_ON_A_CLUSTER = 32
_COARSEST_SIDE = 1024


Store = Callable[[Any, Any, Callable[[float], None]], None]
WRITERS: ContextVar[Store | None] = ContextVar("writers", default=None)
"""If set, it replaces `store`, so that a cluster's workers write the blocks themselves.

By default the blocks come back to this process, because the workers may not see its disk.
"""


def blocks_of(array: Any) -> tuple[list[Any], list[Any], dict[Any, Any]]:
    """Return each block's place and key, and the graph of tasks that computes them."""
    keys = list(flatten(array.__dask_keys__()))
    # Asking dask for one block goes through the whole graph, so it is laid out once here.
    graph = dict(array.__dask_optimize__(array.__dask_graph__(), keys))
    import dask.array as da

    return da.core.slices_from_chunks(array.chunks), keys, graph


def store(array: Any, target: Any, report: Callable[[float], None]) -> None:
    """Fill `target`. Between blocks `report` gets the fraction done, and may raise to stop."""
    if writers := WRITERS.get():
        writers(array, target, report)
        return
    places, keys, graph = blocks_of(array)
    # With no scheduler chosen, dask would only add threads to those of torch.
    scheduler = get_scheduler()
    at_once = 1 if scheduler is None else _BLOCKS_ON_A_CLUSTER
    for start in range(0, len(places), at_once):
        report(start / len(places))
        batch = keys[start : start + at_once]
        blocks = (scheduler or get_sync)(cull(graph, batch)[0], batch)
        for place, block in zip(places[start : start + at_once], blocks, strict=True):
            target[place] = block
    report(1)


def store_pyramid(
    array: Any,
    axes: Sequence[int],
    levels: int,
    create: Callable[[int, Any], Any],
    report: Callable[[float], None],
) -> list[Any]:
    """Store an array and its halvings along `axes`, in targets from ``create(level, array)``."""
    stored = []
    import dask.array as da

    for level in range(levels):
        target = create(level, array)
        store(array, target, report if level == 0 else lambda _: report(1))
        stored.append(da.from_array(target, array.chunksize, name=False))
        chunks = [2 * _COARSEST_SIDE if n in axes else c for n, c in enumerate(array.chunksize)]
        finer = da.from_array(target, tuple(chunks), name=False)
        if level + 1 < levels:
            array = da.coarsen(np.mean, finer, dict.fromkeys(axes, 2), trim_excess=True)
            array = (array if finer.dtype.kind == "f" else array.round()).astype(finer.dtype)
    return stored


def level_count(sides: Sequence[int]) -> int:
    """Return how many levels make a plane quick to show."""
    wanted = math.ceil(math.log2(max(sides) / _COARSEST_SIDE))
    return 1 + max(0, min(wanted, int(math.log2(min(sides)))))
