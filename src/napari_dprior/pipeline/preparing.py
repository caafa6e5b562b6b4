"""What every job does first: check the image against the options."""

import math
from typing import Any

from napari_dprior.array_types import Index, Window
from napari_dprior.arrays import devices
from napari_dprior.arrays.blocks import fits_one_block
from napari_dprior.arrays.sampling import Sample, Sampler, region_window, sides
from napari_dprior.arrays.stack import Stack
from napari_dprior.channels import Channels
from napari_dprior.estimation.estimate import Comparison, Estimator
from napari_dprior.estimation.planes.estimator import estimate_kernel, kernel_fits
from napari_dprior.estimation.volumes.estimator import estimate_psf, psf_fits
from napari_dprior.networks.bundle import Networks
from napari_dprior.options import Options
from napari_dprior.parallel import width_for
from napari_dprior.pipeline.analysis import Analysis

ESTIMATORS: dict[int, Estimator] = {2: estimate_kernel, 3: estimate_psf}
COMPARISONS: dict[int, Comparison] = {2: kernel_fits, 3: psf_fits}
"""By the number of dimensions of an image."""

MAX_NONUNIFORM_PIXELS = 2**24
_LARGEST_KERNEL_SHARE = 0.75


def check_options(options: Options) -> None:
    """Refuse a device or a classifier that cannot be used, before any work."""
    devices.resolve(options.device)
    _ = Networks(devices.CPU, options.model).classifier


def prepared(
    image: Any, options: Options, channels: Channels | None = None
) -> tuple[Stack, Analysis, int]:
    """Return the stack, what to do with its samples, and how many images to work on at once."""
    stack = Stack.of(image, options.channel_axis, options.z_axis)
    check_options(options)
    analysis = Analysis(
        options,
        ESTIMATORS[stack.ndim],
        COMPARISONS[stack.ndim],
        stack.shape,
        stack.has_alpha,
        one_of_several=math.prod(stack.counts) > 1 and options.shared_kernel is not True,
        exempts=not (options.force or (channels and channels.by_hand)),
        keep_outputs=not stack.lazy and fits_one_block(stack.shape),
    )
    return stack, analysis, width_for(math.prod(stack.shape), devices.resolve(options.device))


def channels_of(stack: Stack, stated: Channels | None) -> Channels:
    """Return what a file or a layer says of the channels, or else what the options do."""
    return stated or Channels(-1 if stack.ndim == 3 and stack.channel_axis is not None else None)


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


def estimation_sample(sampler: Sampler, options: Options, area: Window) -> Sample:
    """Return the sample that the blur is estimated from."""
    return sampler.whole() if options.mode == "nonuniform" else sampler.most_detailed(area)
