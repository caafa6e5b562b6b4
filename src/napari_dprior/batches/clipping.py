"""``--keep-dtype``: round and clip a result, and measure what that costs."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np

from napari_dprior import drafts
from napari_dprior.arrays.block_writing import store
from napari_dprior.formats.picture import Image


@contextlib.contextmanager
def in_dtype(
    picture: Image, dtype: np.dtype[Any], beside: Path, report: Callable[[float], None]
) -> Iterator[tuple[Image, dict[str, float]]]:
    """Yield a picture in a dtype, and the shares of its light and its pixels that were clipped.

    A lazy picture is computed into a temporary store `beside` a path, since it is read twice.
    """
    array, dtype = picture.array, dtype.newbyteorder("=")
    if dtype.kind == "f":
        yield replace(picture, array=array.astype(dtype)), {"light": 0.0, "pixels": 0.0}
        return
    limits = np.iinfo(np.uint8 if dtype.kind == "b" else dtype)
    top = 1 if dtype.kind == "b" else np.nextafter(float(limits.max) + 0.5, 0)
    with drafts.scratch(beside) as path:
        if isinstance(array, da.Array):
            import zarr

            kept = zarr.create_array(
                path, shape=array.shape, dtype=array.dtype, chunks=array.chunksize
            )
            store(array, kept, report)
            array = da.from_array(kept, array.chunksize, name=False)
        rounded = array.astype(np.float64).round()
        clipped = rounded.clip(limits.min, top).round()
        change = abs(rounded - clipped)
        lost, light, pixels = dask.compute(change.sum(), abs(rounded).sum(), (change > 0).mean())
        shares = {"light": float(lost / light) if light else 0.0, "pixels": float(pixels)}
        yield replace(picture, array=clipped.astype(dtype)), shares
