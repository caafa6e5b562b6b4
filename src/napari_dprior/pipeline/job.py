"""An image with all that is to be done to it, checked before any work."""

import math
from dataclasses import dataclass
from typing import Any

from napari_dprior.array_types import Index, Window
from napari_dprior.arrays import devices
from napari_dprior.arrays.sampling import region_window, sides
from napari_dprior.arrays.stack import Stack
from napari_dprior.formats import channel_rules, provenance
from napari_dprior.formats.kernel_file import Kernel
from napari_dprior.formats.kernel_origins import Origin
from napari_dprior.networks.bundle import Networks
from napari_dprior.options import Options
from napari_dprior.wording import Notice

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
        left_alone = channel_rules.reasons_to_leave(stack, options)
        done = None if options.force else provenance.reason_to_leave(stack.image)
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
