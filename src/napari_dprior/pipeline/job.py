"""An image with all that is to be done to it, checked before any work."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_dprior.array_types import Index, Pixels, Window
from napari_dprior.arrays import devices
from napari_dprior.arrays.sampling import region_window, sides
from napari_dprior.io import record
from napari_dprior.io.kernel_file import Kernel, Origin
from napari_dprior.io.stack import Stack, as_array, reasons_to_leave
from napari_dprior.networks.weight_files import Networks
from napari_dprior.notices import Notice
from napari_dprior.options import Options
from napari_dprior.psf import geometry
from napari_dprior.psf.beads import prepare_given
from napari_dprior.psf.given import warn_if_off_centre
from napari_dprior.result import PsfByDepth

MAX_NONUNIFORM_PIXELS = 2**24
_LARGEST_KERNEL_SHARE = 0.75


@dataclass(frozen=True)
class Job:
    """What the functions, the command and the widgets hand to `run`."""

    stack: Stack
    options: Options
    kernel: Any
    """As `deconvolve` takes it, or None to estimate the blur."""
    left_alone: tuple[Notice | None, ...]
    """Why each channel passes through unchanged, if it does."""
    already_sharp: Notice | None
    """Why the whole image does, by its metadata."""
    origins: tuple[Origin, ...] = ()
    """Where the PSFs came from that are applied."""

    @classmethod
    def of(cls, image: Any, options: Options, kernel: Any = None) -> "Job":
        """Check an `Image` or an array against the options. A `Kernel` is fitted to it."""
        stack = Stack.of(image, options.channel_axis, options.z_axis)
        stack.check_size()
        check_options(options)
        left_alone = reasons_to_leave(stack, options)
        done = None if options.force else record.reason_already_sharp(stack.image)
        if done or not isinstance(kernel, Kernel):
            return cls(stack, options, None if done else kernel, left_alone, done)
        fitted = kernel.for_image(stack, left_alone, options.force)
        return cls(stack, options, fitted.whole, left_alone, None, fitted.origins)


def check_options(options: Options) -> None:
    """Refuse a device or a classifier that cannot be used, before any work."""
    devices.resolve(options.device)
    _ = Networks(devices.CPU, options.model).classifier


def estimation_area(shape: Index, options: Options) -> Window:
    """Return the part of each image that the blur is estimated from, if the options fit it."""
    if options.mode == "nonuniform" and math.prod(shape) > MAX_NONUNIFORM_PIXELS:
        raise ValueError(
            f"The image, {shape}, is too large for non-uniform mode, whose limit is "
            f"{MAX_NONUNIFORM_PIXELS:,} px. Bin the image, or use mode 'uniform'."
        )
    area = region_window(options.region, shape)
    side = min(sides(area)[-2:])
    most = int(_LARGEST_KERNEL_SHARE * side) - 1 | 1
    if options.kernel_size != "auto" and options.kernel_size > most:
        raise ValueError(
            f"kernel_size {options.kernel_size} is too large for an image or region whose shorter "
            f"side is {side} px. Use at most {most}, or 'auto'."
        )
    return area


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
    return PsfByDepth(psfs=geometry.stack_centred(psfs), planes=planes)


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
        kernel = prepare_given(np.asarray(array[index]), stack.ndim)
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
