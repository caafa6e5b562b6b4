"""Restore a small window of one image, with the blur that a run on all of it would remove."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import dask
import numpy as np

from napari_dprior.array_types import Index, Pixels, Window
from napari_dprior.arrays.sampling import Sample, Sampler, sides
from napari_dprior.arrays.scheduling import read
from napari_dprior.channels import Channels
from napari_dprior.estimation.estimate import Estimate
from napari_dprior.monitor import Monitor
from napari_dprior.options import Options
from napari_dprior.pipeline import sharing
from napari_dprior.pipeline.analysis import Analysis, Prior
from napari_dprior.pipeline.given_kernels import kernels_by_image
from napari_dprior.pipeline.planning import Planner
from napari_dprior.pipeline.preparing import estimation_area, estimation_sample, prepared


@dataclass(frozen=True)
class Findings:
    """What the next preview of the same stack need not find again."""

    estimates: Mapping[Index, Estimate] = field(default_factory=dict)
    samples: Mapping[Index, Sample] = field(default_factory=dict)
    """Only the last image's, to save memory."""
    priors: Mapping[Index, Prior] = field(default_factory=dict)


@dataclass(frozen=True)
class Preview:
    """The outcome of `preview`."""

    latent: Pixels
    """With all the axes of the user's array."""
    estimate: Estimate | None
    """None if the kernel was given."""
    findings: Findings
    seconds: float
    """What the window itself took."""


def preview(
    image: Any,
    kernel: Any,
    options: Options,
    place: Window,
    earlier: Findings,
    channels: Channels,
    monitor: Monitor,
) -> Preview:
    """Restore ``image[place]``, which lies in one plane or volume. With no kernel, estimate it.

    `place` leaves out an axis of RGB, which must be the last.
    """
    stack, analysis, _ = prepared(image, options, channels)
    spatial = [
        *([] if options.z_axis is None else [options.z_axis]),
        len(place) - 2,
        len(place) - 1,
    ]
    index = tuple(side.start for axis, side in enumerate(place) if axis not in spatial)
    window = tuple(place[axis] for axis in spatial)
    sampler = Sampler(stack.array[index])
    sample = earlier.samples.get(index) or read(sampler.most_detailed())
    estimates, priors = dict(earlier.estimates), earlier.priors
    if kernel is None and index not in estimates:
        priors = priors or sharing.priors(stack, analysis, channels, monitor.span(0, 0.4))
        estimates[index] = _estimated(analysis, sampler, priors[index], monitor.span(0.4, 0.8))
    # Planning for the bricks of a large volume takes longer than the window does.
    shape = stack.shape if stack.ndim == 2 else sides(window)
    if kernel is None:
        planner = Planner(options, shape, sample, analysis.calibrate(sample), monitor)
        plan = replace(planner.for_estimate(estimates[index]), with_residual=False)
    else:
        given = channels.reason_to_leave(index) or kernels_by_image(kernel, stack)[index]
        plan = replace(analysis, shape=shape).plan_for(given, [sample], monitor)
    (block,) = dask.compute(stack.array[index][:, *window])
    start, origin = time.perf_counter(), tuple(side.start for side in window)
    (latent,) = plan.apply(block, origin, monitor.span(0.8, 1))
    return Preview(
        stack.in_user_order(np.expand_dims(latent, tuple(range(len(index))))),
        estimates.get(index),
        Findings(estimates, {index: sample}, priors),
        time.perf_counter() - start,
    )


def _estimated(analysis: Analysis, sampler: Sampler, prior: Prior, monitor: Monitor) -> Estimate:
    options = analysis.options
    sample = read(estimation_sample(sampler, options, estimation_area(analysis.shape, options)))
    if exempt := analysis.exemption(sample, prior.optics):
        return Estimate(exempt)
    return analysis.blur_of((sample, analysis.calibrate(sample)), prior, monitor)
