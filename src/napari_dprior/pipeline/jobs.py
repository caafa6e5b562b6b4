"""The public jobs. Each samples every image of a stack, makes a plan for it, and runs the plans."""

import math
import numbers
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

from napari_dprior.array_types import Index, Pixels
from napari_dprior.arrays.blocks import fits_one_block, map_blocks
from napari_dprior.arrays.sampling import Sampler
from napari_dprior.arrays.scheduling import Task, for_each
from napari_dprior.arrays.stack import Stack
from napari_dprior.channels import Channels
from napari_dprior.estimation.estimate import Estimate
from napari_dprior.estimation.verdict import LEFT_ALONE, SHARP, Verdict
from napari_dprior.monitor import Monitor
from napari_dprior.notices import warn
from napari_dprior.optics import Optics, by_index
from napari_dprior.options import Options
from napari_dprior.pipeline import assembly, sharing
from napari_dprior.pipeline.analysis import Assessment, Finding, Prior
from napari_dprior.pipeline.given_kernels import kernels_by_image
from napari_dprior.pipeline.plans import RestorationPlan
from napari_dprior.pipeline.preparing import (
    channels_of,
    estimation_area,
    estimation_sample,
    prepared,
)
from napari_dprior.psf import beads
from napari_dprior.result import BlurMap, DeblurResult, MeasuredPsf
from napari_dprior.sensor.calibration import Calibration

_LARGEST_BEAD = 1.0
# Restoring this many pixels or voxels takes about as long as estimating a blur.
_ELEMENTS_PER_ESTIMATE = 2e6
# A plane is left out of a ranking if it is this much noisier, or emptier, than the best.
_CLEAR, _FAINT_SHARE, _EMPTY_SHARE = 25, 0.5, 1 / 3


@dataclass(frozen=True)
class BlindRun:
    """A result, and the estimates with which the same image can be restored again."""

    result: DeblurResult
    estimates: Mapping[Index, Estimate]


@dataclass(frozen=True)
class KnownRun:
    """An image restored with a known kernel."""

    latent: Any
    residual: Any
    iterations: Any
    plane_gains: Any
    plane_shifts: Any
    psf_widths: Any
    repairs: Any
    """The last six are as in `DeblurResult`. The residual is None unless it was asked for."""
    left_alone: Any
    """For each image, why the kernel was not applied, or nothing."""


def deblur(
    image: Any,
    options: Options,
    monitor: Monitor,
    known: Mapping[Index, Estimate] | None = None,
    already_sharp: str = "",
    channels: Channels | None = None,
) -> BlindRun:
    """Estimate the blur of each image, unless it is `known` from a run or preview; remove it."""
    stack, analysis, width = prepared(image, options, channels)
    area, optics = estimation_area(stack.shape, options), by_index(options.optics, stack.counts)
    channels, start, known = channels_of(stack, channels), 0.0, dict(known or {})
    if already_sharp and not options.force:
        known = dict.fromkeys(stack.indices(), Estimate(Verdict(SHARP, already_sharp)))
    priors = {index: Prior(optics[index], estimate) for index, estimate in known.items()}
    if len(priors) < (count := math.prod(stack.counts)):
        if options.shares_kernels and count > 1 and channels.shared is None:
            start = 0.6 * min(1, sharing.pooled_count(stack.shape) / count)
        priors = sharing.priors(stack, analysis, channels, monitor.span(0, start)) | priors

    def task(index: Index) -> Task[Finding]:
        sampler = Sampler(stack.array[index])
        samples = [sampler.most_detailed()]
        if not priors[index].known and (options.region or options.mode == "nonuniform"):
            other = estimation_sample(sampler, options, area)
            samples += [] if other.window == samples[0].window else [other]
        return Task(partial(analysis.deblur, priors[index]), samples)

    middle = start + (1 - start) * _share_of_samples(stack)
    found = for_each(stack, task, monitor.span(start, middle), width)
    rest = monitor.span(middle, 1)
    plans = {index: finding.plan for index, finding in found.items()}
    _warn_of(plans)
    _warn_if_mixed(stack, channels, found)
    finished = {index: finding.finished for index, finding in found.items() if finding.finished}
    latent, residual = map_blocks(stack, plans, finished, rest.span(0, 0.9), width)
    blur_map = _blur_map(stack, {i: f.before for i, f in found.items()}, rest.span(0.9, 1), width)
    estimates = {index: finding.estimate for index, finding in found.items()}
    common = None
    if options.shared_kernel is True and stack.counts:
        common = sharing.common_estimate(list(estimates.values()), stack.ndim)
    images = stack.in_user_order(latent), stack.in_user_order(residual), blur_map
    result = assembly.deblur_result(stack, options, optics, list(found.values()), common, images)
    return BlindRun(result, estimates)


def deconvolve(
    image: Any,
    kernel: Any,
    options: Options,
    monitor: Monitor,
    with_residual: bool = False,
    channels: Channels | None = None,
) -> KnownRun:
    """Restore the image with a known kernel or PSF."""
    stack, analysis, width = prepared(image, options, channels)
    kernels, channels = kernels_by_image(kernel, stack), channels_of(stack, channels)

    def task(index: Index) -> Task[RestorationPlan]:
        sample = Sampler(stack.array[index]).most_detailed()
        return Task(
            partial(analysis.plan_for, channels.reason_to_leave(index) or kernels[index]), [sample]
        )

    share = 1 if stack.lazy else 0.15
    plans = for_each(stack, task, monitor.span(0, share), width)
    plans = {index: replace(plan, with_residual=with_residual) for index, plan in plans.items()}
    _warn_of(plans)
    images = map_blocks(stack, plans, {}, monitor.span(share, 1), width)
    latent = stack.in_user_order(images[0])
    residual = stack.in_user_order(images[1]) if with_residual else None
    iterations = assembly.iterations(plans.values(), stack, options)
    gains = assembly.plane_gains(plans.values(), stack)
    shifts = assembly.plane_shifts(plans.values(), stack)
    widths, repairs = assembly.given_widths(kernels, stack), assembly.repairs(plans.values(), stack)
    left_alone = assembly.by_image([plan.left_alone for plan in plans.values()], stack)
    return KnownRun(latent, residual, iterations, gains, shifts, widths, repairs, left_alone)


def blur_map(image: Any, options: Options, monitor: Monitor) -> BlurMap:
    """Ask the classifier about each plane."""
    stack, analysis, width = prepared(image, options)

    def task(index: Index) -> Task[Assessment]:
        return Task(analysis.assess, [Sampler(stack.array[index]).most_detailed()])

    share = _share_of_samples(stack)
    found = for_each(stack, task, monitor.span(0, share), width)
    logits = [seen.logit for seen in found.values()]
    faint = _too_faint_to_rank([seen.plan.calibration for seen in found.values()], stack)
    return BlurMap(
        activation=_blur_map(stack, found, monitor.span(share, 1), width),
        probability=assembly.by_image(expit(logits), stack),
        score=assembly.by_image(np.where(faint, np.inf, logits), stack),
    )


def psf_from_beads(image: Any, options: Options, diameter: float, monitor: Monitor) -> MeasuredPsf:
    """Measure the PSF of one volume of beads."""
    if not (isinstance(diameter, numbers.Real) and 0 <= float(diameter) <= _LARGEST_BEAD):
        raise ValueError(
            f"diameter is {diameter!r}. Give 0 to {_LARGEST_BEAD} µm, so 100 nm is 0.1. Larger "
            "beads hide the PSF."
        )
    stack = Stack.of(image, None, options.z_axis)
    if stack.counts:
        raise ValueError(
            f"The beads have shape {np.shape(image)}. Pass one z-stack, of one channel, at a time."
        )
    optics = by_index(options.optics, ())[()] or Optics()
    return beads.measured(stack.array[0], optics, float(diameter), monitor)


def _warn_of(plans: Mapping[Index, RestorationPlan]) -> None:
    """Give each notice once, with the volumes that it is about."""
    for notice in dict.fromkeys(notice for plan in plans.values() for notice in plan.notices):
        places = [
            " ".join(map(str, index)) for index, plan in plans.items() if notice in plan.notices
        ]
        where = f"Volume {', '.join(places)}: " if len(places) < len(plans) else ""
        warn(where + notice, stacklevel=5)


def _warn_if_mixed(stack: Stack, channels: Channels, found: Mapping[Index, Finding]) -> None:
    """Warn if a channel has both restored and raw images, since a movie of them would flash."""
    restored: dict[int, list[bool]] = defaultdict(list)
    for index, finding in found.items():
        if not (finding.plan.calibration.blank or finding.estimate.verdict.label == LEFT_ALONE):
            restored[channels.number(index)].append(finding.estimate.kernel is not None)
    if mixed := next((flags for flags in restored.values() if len(set(flags)) > 1), None):
        warn(
            f"{sum(mixed)} of {len(mixed)} {'planes' if stack.ndim == 2 else 'volumes'} were "
            "restored and the others left raw, so they cannot be compared. If their blur is the "
            "same, give them one kernel: shared_kernel=True, or --shared-kernel.",
            stacklevel=5,
        )


def _share_of_samples(stack: Stack) -> float:
    """Return how much of the progress bar the work on the samples takes."""
    if stack.lazy or (stack.ndim == 2 and fits_one_block(stack.shape)):
        return 1.0
    return 1 / (1 + math.prod(stack.shape) / _ELEMENTS_PER_ESTIMATE)


def _blur_map(stack: Stack, found: Mapping[Index, Assessment], monitor: Monitor, width: int) -> Any:
    """Map every plane. Those of a volume share its calibration, so that their maps compare."""
    planes = stack.as_planes()
    plans = {index: found[index[: len(stack.counts)]].plan for index in planes.indices()}
    finished = {index: seen.finished for index, seen in found.items() if seen.finished}
    (maps,) = map_blocks(planes, plans, finished, monitor, width)
    return maps[..., 0, :, :] if stack.ndim == 2 else stack.in_user_order(np.moveaxis(maps, -3, -4))


def _too_faint_to_rank(planes: list[Calibration], stack: Stack) -> Pixels:
    """Find planes beyond the specimen, whose noise and specks look sharper than a soft specimen."""
    clarity, spread = np.array([(plane.clarity, plane.spread) for plane in planes]).T
    faint: Pixels = clarity < min(_CLEAR, _FAINT_SHARE * clarity.max())
    # Brightness compares only within one series; channels differ in it anyway.
    if len(planes) > 2 and len(planes) == max(stack.counts):
        runner_up = np.sort(spread)[-2]  # One cosmic ray can make a plane the best.
        faint |= spread < _EMPTY_SHARE * runner_up
    return faint
