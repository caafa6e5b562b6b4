"""Kernels on disk: float32 TIFF."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from napari_dprior.formats import record


def save_kernel(
    path: str | os.PathLike[str], kernel: ArrayLike, *, overwrite: bool = False
) -> None:
    """Write a kernel, a grid of kernels or a stack of either as a float32 TIFF.

    Raises
    ------
    FileExistsError
        If the file exists and `overwrite` is false.
    """
    import tifffile

    path, values = Path(path), np.asarray(kernel, np.float32)
    if values.ndim < 2 or not values.size:
        raise ValueError(f"The kernel has shape {values.shape}. Pass a 2-D array or a stack.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")
    partial = path.with_name(f".{path.name}.partial")
    metadata = {record.KEY: record.record()}
    tifffile.imwrite(partial, values, photometric="minisblack", metadata=metadata)
    partial.replace(path)


def load_kernel(path: str | os.PathLike[str]) -> NDArray[np.float32]:
    """Read a kernel from `save_kernel` or ``dprior deblur``, or any TIFF of a measured PSF."""
    import tifffile

    try:
        kernel = np.asarray(tifffile.imread(path), np.float32)
    except (OSError, ValueError, IndexError) as error:
        raise ValueError(f"Cannot read the kernel {path}: {error}. Give a TIFF file.") from error
    return kernel
