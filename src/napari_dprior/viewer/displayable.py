"""Compute lazy results before they become layers, since napari slices on the GUI thread."""

import atexit
import shutil
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np

from napari_dprior.arrays.block_writing import level_count, store_pyramid
from napari_dprior.arrays.stack import is_lazy
from napari_dprior.viewer.source import Source

MOST_BYTES_IN_MEMORY = 2**28


def displayable(array: Any, source: Source, report: Callable[[float], None]) -> Any:
    """Return an array that is quick to slice, or a list of them for a large lazy plane."""
    if not is_lazy(array):
        return array
    levels = level_count(source.shape) if source.multiscale or max(source.shape) > 4096 else 1
    stored = store_pyramid(array, source.axes, levels, _target, report)
    return stored if levels > 1 else stored[0]


def _target(level: int, array: Any) -> Any:
    if array.nbytes <= MOST_BYTES_IN_MEMORY:
        return np.empty(array.shape, array.dtype)
    import zarr

    folder = tempfile.mkdtemp(prefix="napari-dprior-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if shutil.disk_usage(folder).free < array.nbytes:
        raise ValueError(
            f"The result needs {array.nbytes / 1e9:.1f} GB, more than the temporary folder has "
            "free. Set TMPDIR to a larger disk, or use 'dprior deblur'."
        )
    return zarr.create_array(folder, shape=array.shape, dtype=array.dtype, chunks=array.chunksize)
