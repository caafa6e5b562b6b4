"""Give each image of a stack its own prepared kernel or PSF, out of the array that a user gave."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from napari_dprior.array_types import Index, Pixels
from napari_dprior.arrays.stack import Stack, as_array
from napari_dprior.psf import boxes
from napari_dprior.psf.beads import ready
from napari_dprior.psf.given import warn_if_off_centre
from napari_dprior.result import PsfByDepth

MAX_SIDE = 511


def kernels_by_image(kernel: Any, stack: Stack) -> Mapping[Index, Pixels | PsfByDepth]:
    """Spread the kernel's leading axes over the stack's images, as NumPy broadcasts."""
    if not isinstance(kernel, PsfByDepth):
        return _spread(kernel, stack)
    if stack.ndim != 3:
        raise ValueError("The PSF varies with depth, so it is for 3D. Name the stack's z_axis.")
    depths = [_spread(psfs, stack) for psfs in np.moveaxis(kernel.psfs, -4, 0)]
    return {i: _joined([psfs[i] for psfs in depths], kernel.planes) for i in stack.indices()}


def _joined(psfs: list[Pixels], planes: Sequence[float]) -> Pixels | PsfByDepth:
    """Return one PSF if they are all the same, since several take longer."""
    if all(np.array_equal(psf, psfs[0]) for psf in psfs):
        return psfs[0]
    return PsfByDepth(psfs=boxes.stacked(psfs), planes=planes)


def _spread(kernel: Any, stack: Stack) -> dict[Index, Pixels]:
    array = as_array(kernel)
    own = _own_axes(array, stack)
    if stack.ndim == 2:
        _check_plane_size(array.shape[-own:], stack.shape)
    leading = array.shape[:-own]
    # A kernel that was broadcast over many images is prepared once.
    strides = getattr(array, "strides", leading)
    varies = [length > 1 and strides[axis] != 0 for axis, length in enumerate(leading)]

    @functools.cache
    def one(index: Index) -> Pixels:
        kernel = ready(np.asarray(array[index]), stack.ndim)
        if kernel.ndim == 2:
            warn_if_off_centre(kernel)
        return kernel

    def place(index: Index) -> Index:
        last = index[len(index) - len(leading) :]
        return tuple(at if own else 0 for at, own in zip(last, varies, strict=True))

    return {index: one(place(index)) for index in stack.indices()}


def _own_axes(array: Any, stack: Stack) -> int:
    """Return how many of the last axes belong to one image: 2, 3, or 4 for a grid of kernels."""
    counts, leading = stack.counts, array.shape[: -stack.ndim]
    if array.dtype.kind in "buif" and array.ndim >= stack.ndim and 0 not in array.shape:
        # Two leading axes are a grid, unless they are exactly the axes that count planes.
        if stack.ndim == 2 and len(leading) == 2 and leading != counts:
            return 4
        if _broadcasts(leading, counts):
            return stack.ndim
        if stack.ndim == 2 and len(leading) > 2 and _broadcasts(leading[:-2], counts):
            return 4
    described = (
        f"The kernel (PSF) has shape {array.shape} and dtype {array.dtype}, and the image has"
    )
    if stack.ndim == 3:
        raise ValueError(
            f"{described} volumes of shape {counts}. With z_axis, pass real numbers as (z, y, x), "
            "or one such PSF for each volume or channel."
        )
    raise ValueError(
        f"{described} planes {counts}. Pass a 2-D array of real numbers, or one for each plane. "
        "For a 3-D PSF, name the stack's z_axis."
    )


def _broadcasts(leading: Index, counts: Index) -> bool:
    pairs = zip(leading[::-1], counts[::-1], strict=False)
    return len(leading) <= len(counts) and all(length in (1, count) for length, count in pairs)


def _check_plane_size(kernel: Index, plane: Index) -> None:
    if any(side > min(length, MAX_SIDE) for side, length in zip(kernel[-2:], plane, strict=True)):
        raise ValueError(
            f"The kernel, {kernel[-2:]}, is too large: it must fit in the image, "
            f"{plane}, and in {MAX_SIDE} px. Crop the kernel around its peak."
        )
    if any(4 * cells > length for cells, length in zip(kernel[:-2], plane, strict=False)):
        raise ValueError(
            f"A grid of {kernel[:2]} kernels is too fine for an image of {plane}. "
            "Use the grid on an image like the one that it came from."
        )
