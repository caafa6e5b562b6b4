"""What every job does first: check the image against the options."""

import math
from typing import Any

from napari_dprior.array_types import Window
from napari_dprior.arrays import devices
from napari_dprior.arrays.blocks import fits_one_block
from napari_dprior.arrays.sampling import Sample, Sampler, region_window, sides
from napari_dprior.arrays.stack import Stack
from napari_dprior.estimation.estimate import Estimator
from napari_dprior.estimation.planes.estimator import estimate_kernel
from napari_dprior.estimation.volumes.estimator import estimate_psf
from napari_dprior.networks.bundle import Networks
from napari_dprior.options import Options
from napari_dprior.parallel import width_for
from napari_dprior.pipeline.analysis import Analysis

ESTIMATORS: dict[int, Estimator] = {2: estimate_kernel, 3: estimate_psf}
"""By the number of dimensions of an image."""

MAX_NONUNIFORM_PIXELS = 2**24
_LARGEST_KERNEL_SHARE = 0.75


def check_options(options: Options) -> None:
    """Refuse a device or a classifier that cannot be used, before any work."""
    devices.resolve(options.device)
    _ = Networks(devices.CPU, options.model).classifier


def prepared(image: Any, options: Options) -> tuple[Stack, Analysis, int]:
    """Return the stack, what to do with its samples, and how many images to work on at once."""
    stack = Stack.of(image, options.channel_axis, options.z_axis)
    check_options(options)
    analysis = Analysis(
        options,
        ESTIMATORS[stack.ndim],
        stack.shape,
        stack.has_alpha,
        one_of_several=math.prod(stack.counts) > 1 and not options.shared_kernel,
        keep_outputs=not stack.lazy and fits_one_block(stack.shape),
    )
    return stack, analysis, width_for(math.prod(stack.shape), devices.resolve(options.device))


def estimation_area(stack: Stack, options: Options) -> Window:
    """Return the part of each image that the blur is estimated from, if the options fit it."""
    if options.mode == "nonuniform" and math.prod(stack.shape) > MAX_NONUNIFORM_PIXELS:
        raise ValueError(
            f"The image, {stack.shape}, is too large for non-uniform mode, whose limit is "
            f"{MAX_NONUNIFORM_PIXELS:,} px. Bin the image, or use mode 'uniform'."
        )
    area = region_window(options.region, stack.shape)
    side = min(sides(area)[-2:])
    most = int(_LARGEST_KERNEL_SHARE * side) - 1 | 1
    if options.kernel_size != "auto" and options.kernel_size > most:
        raise ValueError(
            f"kernel_size {options.kernel_size} is too large for an image or region whose shorter "
            f"side is {side} px. Use at most {most}, or 'auto'."
        )
    return area


def estimation_sample(sampler: Sampler, options: Options, area: Window) -> Sample:
    """Return the sample that the blur is estimated from."""
    return sampler.whole() if options.mode == "nonuniform" else sampler.most_detailed(area)
