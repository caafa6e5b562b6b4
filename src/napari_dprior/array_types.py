"""Names for the array types that every part shares."""

import sys
from typing import Any

from numpy.typing import NDArray

Pixels = NDArray[Any]
"""A NumPy array of any real dtype, with any number of dimensions."""

Index = tuple[int, ...]
"""A position, or a shape."""

Window = tuple[slice, ...]
"""A box: one slice for each spatial axis."""


def is_dask(array: object) -> bool:
    """Tell a dask array without importing dask.array, which would delay every command."""
    module = sys.modules.get("dask.array.core")
    return module is not None and isinstance(array, module.Array)
