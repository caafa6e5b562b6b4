"""The one run: calibrate, estimate, restore. A given kernel is an estimate that is known."""

import functools
import math
import numbers
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import dask
import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import expit
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from napari_dprior.array_types import Index, Pixels, Window
from napari_dprior.arrays import devices
from napari_dprior.arrays.blocks import Plan, fits_one_block, map_blocks
from napari_dprior.arrays.sampling import Sample, Sampler, Task, for_each, read_sample, sides
from napari_dprior.estimation.estimate import Estimate
from napari_dprior.io.stack import Stack
from napari_dprior.notices import LEFT_ALONE, SHARP, Notice, Verdict, in_words, notice
from napari_dprior.operators.shake import Camera
from napari_dprior.optics import Optics, by_index
from napari_dprior.options import Options
from napari_dprior.parallel import width_for
from napari_dprior.pipeline import sharing
from napari_dprior.pipeline.analysis import Analysis, Assessment, Examination, Foreknowledge
from napari_dprior.pipeline.job import Job, kernels_by_image
from napari_dprior.progress import Monitor
from napari_dprior.psf import beads, geometry, zernike
from napari_dprior.psf.geometry import widths
from napari_dprior.result import BlurMap, DeblurResult, MeasuredPsf, PsfByDepth
from napari_dprior.sensor.calibration import Calibration

_LARGEST_BEAD = 1.0
# Restoring this many pixels or voxels takes about as long as estimating a blur.
_ELEMENTS_PER_ESTIMATE = 2e6
# A plane is left out of a ranking if it is this much noisier, or emptier, than the best.
_CLEAR, _FAINT_SHARE, _EMPTY_SHARE = 25, 0.5, 1 / 3

SharedByChannel = Sequence[Sequence[Estimate] | None]


@dataclass(frozen=True)
class Outcome:
    """What a run gives."""

    result: DeblurResult
    """With a given kernel it has no `kernel`, `activation` or probabilities."""
    estimates: Mapping[Index, Estimate]
    """With these, the same image can be restored again."""
    remarks: list[Notice]
    """On single planes or volumes. A blind result has them in its reasons too."""
    warnings: list[Notice]
    """On the image as a whole."""
    plans: Mapping[Index, Plan]
    """They restore any part of a plane or volume."""


@dataclass(frozen=True)
class Preview:
    """A restored window, and what the next one of the same image need not find again."""

    latent: Pixels
    """With all the image's axes."""
    estimate: Estimate
    seconds: float
    """What the window itself took."""
    told: Mapping[Index, Foreknowledge]
    samples: Mapping[Index, list[Sample]]
    """Only the last plane's or volume's, to save memory."""

    @property
    def estimates(self) -> dict[Index, Estimate]:
        return {index: one.known for index, one in self.told.items() if one.known}


def run(
    job: Job,
    monitor: Monitor,
    known: Mapping[Index, Estimate] | None = None,
    shared: SharedByChannel | None = None,
) -> Outcome:
    """Restore all of an image. Some blurs may be `known` from before, or `shared` with a batch."""
    stack, analysis, count = job.stack, Analysis.of(job), math.prod(job.stack.counts)
    pools = analysis.is_blind and job.options.shares_kernels and count > 1 and shared is None
    start = 0.6 * min(1, sharing.pooled_count(stack.shape) / count) if pools and not known else 0
    told = _foreknowledge(job, analysis, known or {}, shared, monitor.span(0, start))

    def task(index: Index) -> Task[Examination]:
        samples = analysis.samples_of(stack.array[index], to_estimate=not told[index].known)
        return Task(functools.partial(analysis.examine, told[index]), samples)

    share = _share_of_samples(stack) if analysis.is_blind or stack.lazy else 0.15
    middle, width = start + (1 - start) * share, _width(job)
    found = for_each(stack, task, monitor.span(start, middle), width)
    rest, plans = monitor.span(middle, 1), {index: one.plan for index, one in found.items()}
    finished = {index: one.finished for index, one in found.items() if one.finished}
    outputs = map_blocks(stack, plans, finished, rest.span(0, 0.9), job.options.device)
    checking = Monitor(monitor.check)
    found = {
        index: one.with_logit_after(outputs[0][index], checking) if one.to_assess else one
        for index, one in found.items()
    }
    result = assemble(job, list(found.values()), *map(stack.in_user_order, outputs))
    if seen := {index: one.before for index, one in found.items() if one.before}:
        result = replace(result, activation=_activation(stack, seen, rest.span(0.9, 1)))
    monitor.report(1)
    estimates = {index: one.estimate for index, one in found.items()}
    return Outcome(result, estimates, list(_remarks(found, told)), _if_mixed(stack, found), plans)


def preview(job: Job, place: Window, earlier: Preview | None, monitor: Monitor) -> Preview:
    """Restore a window of one plane or volume, as `run` would. It has a slice for each axis."""
    stack, analysis = job.stack, Analysis.of(job)
    index = tuple(place[axis].start for axis in stack.count_axes)
    window = tuple(place[axis] for axis in stack.own_axes)
    reusable = earlier.told if earlier and analysis.is_blind else {}
    told = dict(reusable or _foreknowledge(job, analysis, {}, None, monitor.span(0, 0.4)))
    samples = earlier.samples.get(index) if earlier else None
    samples = samples or list(
        map(read_sample, analysis.samples_of(stack.array[index], to_estimate=True))
    )
    calibrated = list(map(analysis.calibrate, samples))
    estimate = analysis.blur_of(calibrated, told[index], monitor.span(0.4, 0.8))
    # Planning for the bricks of a large volume takes longer than the window does.
    analysis = replace(analysis, shape=stack.shape if stack.ndim == 2 else sides(window))
    plan = analysis.plan(calibrated[0], estimate, monitor)
    told[index] = replace(told[index], known=estimate)
    (block,) = dask.compute(stack.array[index][:, *window])
    start, origin = time.perf_counter(), tuple(side.start for side in window)
    (latent,) = replace(plan, with_residual=False).apply(block, origin, monitor.span(0.8, 1))
    latent = stack.in_user_order(np.expand_dims(latent, tuple(range(len(index)))))
    return Preview(latent, estimate, time.perf_counter() - start, told, {index: samples[:1]})


def map_blur(job: Job, monitor: Monitor) -> BlurMap:
    """Ask the classifier about each plane."""
    stack, assess = job.stack, functools.partial(_assess, Analysis.of(job))

    def task(index: Index) -> Task[Assessment]:
        return Task(assess, [Sampler(stack.array[index]).most_detailed()])

    share, width = _share_of_samples(stack), _width(job)
    found = for_each(stack, task, monitor.span(0, share), width)
    logits = [seen.logit for seen in found.values()]
    faint = _too_faint_to_rank([seen.plan.calibration for seen in found.values()], stack)
    return BlurMap(
        activation=_activation(stack, found, monitor.span(share, 1)),
        probability=by_image(expit(logits), stack),
        score=by_image(np.where(faint, np.inf, logits), stack),
    )


def _assess(analysis: Analysis, samples: Sequence[Sample], monitor: Monitor) -> Assessment:
    return analysis.assess(analysis.calibrate(samples[0]), monitor)


def _foreknowledge(
    job: Job,
    analysis: Analysis,
    known: Mapping[Index, Estimate],
    shared: SharedByChannel | None,
    monitor: Monitor,
) -> dict[Index, Foreknowledge]:
    """Gather what is known of each blur. Those that are still open pool their evidence."""
    stack, options, known = job.stack, job.options, dict(known)
    if job.kernel is not None:
        known = {i: Estimate.given(one) for i, one in kernels_by_image(job.kernel, stack).items()}
    optics = by_index(options.optics, stack.counts)
    groups: dict[tuple[Optics | None, int], list[Index]] = defaultdict(list)
    for index in stack.indices():
        if job.already_sharp:
            known[index] = Estimate(Verdict(SHARP, (job.already_sharp,)))
        elif reason := job.left_alone[stack.channel_of(index)]:
            known[index] = Estimate(Verdict(LEFT_ALONE, (reason,)))
        groups[optics[index], stack.channel_of(index)].append(index)
    told: dict[Index, Foreknowledge] = {}
    for number, ((own, channel), members) in enumerate(groups.items()):
        blurs = None if shared is None else shared[channel]
        is_open = any(index not in known for index in members)
        if shared is None and is_open and options.shares_kernels and len(members) > 1:
            readers = [functools.partial(stack.array.__getitem__, index) for index in members]
            part = monitor.part(number, len(groups))
            blurs = sharing.shared_estimates(readers, analysis, own, part)
        imposed = blurs[0] if blurs and options.shared_kernel is True else None
        told |= {index: Foreknowledge(own, known.get(index, imposed), blurs) for index in members}
    return told


def _width(job: Job) -> int:
    """Return how many planes or volumes to work on at once."""
    return width_for(math.prod(job.stack.shape), devices.resolve(job.options.device))


def _remarks(
    found: Mapping[Index, Examination], told: Mapping[Index, Foreknowledge]
) -> Iterator[Notice]:
    """Yield each remark once, with the volumes that it is about."""
    own = {index: one.plan.notices for index, one in found.items()}
    for index, one in found.items():
        if (known := told[index].known) and known.is_given and not one.estimate.is_given:
            own[index] = (notice("not_applied", reason=one.estimate.verdict.notices[0]),)
    for remark in {repr(one): one for each in own.values() for one in each}.values():
        places = [" ".join(map(str, index)) for index, each in own.items() if remark in each]
        named = notice("in_volumes", places=", ".join(places), remark=remark)
        yield remark if len(places) == len(found) else named


def _if_mixed(stack: Stack, found: Mapping[Index, Examination]) -> list[Notice]:
    """Warn if a channel has both restored and raw images, since a movie of them would flash."""
    restored: dict[int, list[bool]] = defaultdict(list)
    for index, finding in found.items():
        if not (finding.plan.calibration.blank or finding.estimate.verdict.label == LEFT_ALONE):
            restored[stack.channel_of(index)].append(finding.estimate.kernel is not None)
    mixed = [flags for flags in restored.values() if len(set(flags)) > 1][:1]
    noun = "planes" if stack.ndim == 2 else "volumes"
    return [notice("mixed", restored=sum(one), count=len(one), noun=noun) for one in mixed]


def _share_of_samples(stack: Stack) -> float:
    """Return how much of the progress bar the work on the samples takes."""
    if stack.lazy or (stack.ndim == 2 and fits_one_block(stack.shape)):
        return 1.0
    return 1 / (1 + math.prod(stack.shape) / _ELEMENTS_PER_ESTIMATE)


def _activation(stack: Stack, found: Mapping[Index, Assessment], monitor: Monitor) -> Any:
    """Map every plane. Those of a volume share its calibration, so that their maps compare."""
    planes = stack.as_planes()
    plans = {index: found[index[: len(stack.counts)]].plan for index in planes.indices()}
    finished = {index: seen.finished for index, seen in found.items() if seen.finished}
    (maps,) = map_blocks(planes, plans, finished, monitor, next(iter(plans.values())).device)
    return planes.in_user_order(maps, is_grey=True)


def _too_faint_to_rank(planes: list[Calibration], stack: Stack) -> Pixels:
    """Find planes beyond the specimen, whose noise and specks look sharper than a soft specimen."""
    clarity, spread = np.array([(plane.clarity, plane.spread) for plane in planes]).T
    faint: Pixels = clarity < min(_CLEAR, _FAINT_SHARE * clarity.max())
    # Brightness compares only within one series; channels differ in it anyway.
    if len(planes) > 2 and len(planes) == max(stack.counts):
        runner_up = np.sort(spread)[-2]  # One cosmic ray can make a plane the best.
        faint |= spread < _EMPTY_SHARE * runner_up
    return faint


def measure_psf(image: Any, options: Options, diameter: float, monitor: Monitor) -> MeasuredPsf:
    """Measure the PSF of one volume of beads."""
    if not (isinstance(diameter, numbers.Real) and 0 <= float(diameter) <= _LARGEST_BEAD):
        raise ValueError(
            f"diameter is {diameter!r}. Give 0 to {_LARGEST_BEAD} µm, so 100 nm is 0.1. Larger "
            "beads hide the PSF."
        )
    stack = Stack.of(image, None, options.z_axis)
    stack.check_size()
    if stack.counts:
        raise ValueError(
            f"The beads have shape {np.shape(image)}. Pass one z-stack, of one channel, at a time."
        )
    optics = by_index(options.optics, ())[()] or Optics()
    return beads.measure_beads(stack.array[0], optics, float(diameter), monitor)


def by_image(values: Any, stack: Stack) -> Any:
    """Return an array over the stack's images, or the plain value for a single image."""
    array = np.asarray(values).reshape(stack.counts)
    return array if stack.counts else array.item()


def assemble(
    job: Job, findings: Sequence[Examination], latent: Any, residual: Any = None
) -> DeblurResult:
    """Return the result of a run, as yet without its blur map."""
    stack, options = job.stack, job.options
    estimates, plans = [f.estimate for f in findings], [f.plan for f in findings]
    told = [f.estimate.verdict.with_notices(f.plan.notices).notices for f in findings]
    notices = np.empty(len(told), object)
    for number, own in enumerate(told):
        notices[number] = list(own)
    values: dict[str, Any] = {
        "verdict": [e.verdict.label for e in estimates],
        "reason": [
            in_words(own if job.kernel is None else e.verdict.notices)
            for own, e in zip(told, estimates, strict=True)
        ],
        "notices": notices,
        "blur_kind": [e.blur.kind for e in estimates],
        "blur_size": [e.blur.size for e in estimates],
        "pooled": [e.pooled for e in estimates],
        "probability_before": [expit(f.before.logit) if f.before else None for f in findings],
        "probability_after": [expit(f.logit_after) for f in findings],
        "repairs": [asdict(plan.repairs) for plan in plans],
    }
    if options.restoration == "classic":
        values["iterations"] = [plan.iterations for plan in plans]
    if stack.ndim == 2:
        values["gamma"] = [e.gamma for e in estimates]
    elif job.kernel is None:
        pairs = zip(estimates, by_index(options.optics, stack.counts).values(), strict=True)
        values["optics"] = [asdict(e.optics or given or Optics()) for e, given in pairs]
        values["aberrations"] = [
            dict.fromkeys(zernike.NAMES, 0.0) | e.aberrations for e in estimates
        ]
    fields = {name: by_image(each, stack) for name, each in values.items()}
    fields |= _of_volumes(stack, findings) if stack.ndim == 3 else {}
    fields |= dict.fromkeys(("kernel", "poses", "pose_weights", "activation"))
    fields |= _blurs(stack, options, estimates) if job.kernel is None else {}
    return DeblurResult(latent=latent, residual=residual, options=options.keywords, **fields)


def _of_volumes(stack: Stack, findings: Sequence[Examination]) -> dict[str, Any]:
    """Return the widths of each PSF, and how each plane was lit and had moved."""
    depth, plans = stack.shape[0], [finding.plan for finding in findings]
    kernels = [finding.estimate.kernel for finding in findings]
    shifts = [plan.calibration.jitter.shifts if plan.repairs.jitter else () for plan in plans]
    rows = {
        "psf_widths": [(0.0, 0.0, 0.0) if psf is None else widths(psf) for psf in kernels],
        "plane_gains": [plan.calibration.plane_gains or np.ones(depth) for plan in plans],
        "plane_shifts": any(shifts) and [one or np.zeros((depth, 2)) for one in shifts],
    }
    return {name: _led_by(stack.counts, np.array(each)) for name, each in rows.items() if each}


def _blurs(stack: Stack, options: Options, estimates: Sequence[Estimate]) -> dict[str, Any]:
    """Return the kernels and the poses. A kernel that all images were made to share comes once."""
    leading = stack.counts
    if options.shared_kernel is True and (common := _common(estimates, stack.ndim)):
        estimates, leading = [common], ()
    kernel = _led_by(leading, _kernels(estimates, stack, options))
    if options.mode == "uniform":
        return {"kernel": kernel, "psf_by_depth": _by_depth(estimates, kernel)}
    poses = [torch.zeros(1, 3) if e.poses is None else e.poses for e in estimates]
    weights = [torch.ones(1) if e.pose_weights is None else e.pose_weights for e in estimates]
    return {
        "kernel": kernel,
        "poses": _padded(leading, poses),
        "pose_weights": _padded(leading, weights),
    }


def _common(used: Sequence[Estimate], ndim: int) -> Estimate | None:
    """Return the estimate that stands for all the images, if any does. Blank planes have no say."""
    shared = [estimate for estimate in used if estimate.pooled or ndim == 3] or used
    kernels = [np.empty(0) if e.kernel is None else e.kernel.numpy() for e in shared]
    return shared[0] if all(np.array_equal(kernel, kernels[0]) for kernel in kernels) else None


def _by_depth(estimates: Sequence[Estimate], kernels: NDArray[np.float32]) -> PsfByDepth | None:
    """Stack the PSFs in the kernels' frame. One that does not vary is repeated at every depth."""
    if not (varying := next((e.by_depth for e in estimates if e.by_depth), None)):
        return None
    frame = kernels.shape[-3:]
    psfs = np.repeat(kernels.reshape(-1, 1, *frame), len(varying.planes), 1)
    for own, estimate in zip(psfs, estimates, strict=True):
        if estimate.by_depth:
            own[:] = geometry.stack_centred([*map(estimate.by_depth.at, varying.planes), own[0]])[
                :-1
            ]
    return PsfByDepth(psfs=_led_by(kernels.shape[:-3], psfs), planes=varying.planes)


def _kernels(estimates: Sequence[Estimate], stack: Stack, options: Options) -> NDArray[np.float32]:
    """Stack the kernels in one frame, with the identity for an image that stays as it is."""
    least = options.kernel_size if options.kernel_size != "auto" and stack.ndim == 2 else 3
    identity = np.ones((1,) * stack.ndim, np.float32)
    cells: Index = ()
    if options.mode == "nonuniform":
        cells = Camera((stack.shape[0], stack.shape[1]), 1).cells
    found = [identity if e.kernel is None else e.kernel.numpy() for e in estimates]
    grids = [np.broadcast_to(k, (*cells, *k.shape[-stack.ndim :])) for k in found]
    framed = geometry.stack_centred(
        [grid[cell] for grid in grids for cell in np.ndindex(cells)], least
    )
    return _led_by((len(estimates), *cells), framed)


def _padded(leading: Index, parts: list[Tensor]) -> NDArray[np.float32]:
    return _led_by(leading, pad_sequence(parts, batch_first=True).numpy())


def _led_by(leading: Index, array: Any) -> Any:
    return array.reshape(*leading, *array.shape[1:])
