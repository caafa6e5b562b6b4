"""Names for the array types that every part shares."""

from typing import Any

from numpy.typing import NDArray

Pixels = NDArray[Any]
"""A NumPy array of any real dtype, with any number of dimensions."""

Index = tuple[int, ...]
"""A position, or a shape."""

Window = tuple[slice, ...]
"""A box: one slice for each spatial axis."""
