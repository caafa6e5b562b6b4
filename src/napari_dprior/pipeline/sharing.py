"""Estimate one blur for several images of a stack."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from napari_dprior.array_types import Index, Pixels
from napari_dprior.arrays.sampling import Sample, Sampler
from napari_dprior.arrays.scheduling import read
from napari_dprior.arrays.stack import Stack
from napari_dprior.estimation.estimate import Estimate
from napari_dprior.monitor import Monitor
from napari_dprior.optics import Optics, by_index
from napari_dprior.pipeline.analysis import Analysis, Assessment
from napari_dprior.pipeline.averaging import mean_while_still
from napari_dprior.pipeline.preparing import estimation_area, estimation_sample

# A blur is estimated from so many planes at least and at most. Small ones fill these pixels.
_POOLED_PLANES, _POOLED_PIXELS = (4, 16), 2**18
_MOST_AVERAGED = 16


def pooled_count(stack: Stack) -> int:
    """Return how many images, each perhaps a mean of frames, a shared blur is estimated from."""
    if stack.ndim == 3:
        return 1
    return int(np.clip(_POOLED_PIXELS // math.prod(stack.shape), *_POOLED_PLANES))


def shared_estimates(stack: Stack, analysis: Analysis, monitor: Monitor) -> dict[Index, Estimate]:
    """Return each image's estimate. Volumes have one for each channel and set of optics."""
    options = analysis.options
    area, optics = estimation_area(stack, options), by_index(options.optics, stack.counts)

    def sample_of(index: Index) -> Sample:
        return estimation_sample(Sampler(stack.array[index]), options, area)

    groups: dict[tuple[Optics | None, int], list[Index]] = defaultdict(list)
    for index in stack.indices():
        groups[optics[index], channel_of(stack, index)].append(index)
    if stack.ndim == 2 and len(groups) > 1:
        raise ValueError("Planes with different optics share no kernel. Run each channel alone.")
    estimates: dict[Index, Estimate] = {}
    for number, members in enumerate(groups.values()):
        runs = _runs(members, pooled_count(stack))
        found = (_evidence(stack, analysis, run, sample_of, monitor) for run in runs)
        assessed = list(filter(None, found))
        part = monitor.span(number / len(groups), (number + 1) / len(groups))
        estimates |= dict.fromkeys(members, analysis.estimate(assessed, optics[members[0]], part))
    return estimates


def channel_of(stack: Stack, index: Index) -> int:
    """Return a volume's channel, or 0 if the stack's images are not known to be channels."""
    return index[-1] if stack.ndim == 3 and stack.channel_axis is not None else 0


def common_estimate(
    stack: Stack, shared: Mapping[Index, Estimate], used: Sequence[Estimate]
) -> Estimate | None:
    """Return the estimate that stands for all the images: always for planes, else if all agree."""
    if stack.ndim == 2:
        return next(iter(shared.values()))
    kernels = [np.empty(0) if e.kernel is None else e.kernel.numpy() for e in used]
    return used[0] if all(np.array_equal(kernel, kernels[0]) for kernel in kernels) else None


def _evidence(
    stack: Stack,
    analysis: Analysis,
    run: list[Index],
    sample_of: Callable[[Index], Sample],
    monitor: Monitor,
) -> tuple[Sample, Assessment] | None:
    """Return the run's first image with contrast, averaged with the still frames that follow."""

    def windows(indices: list[Index], sample: Sample) -> Iterator[Pixels]:
        for index in indices:
            monitor.check()
            yield read(replace(sample, values=stack.array[index][:, *sample.window])).values

    for number, index in enumerate(run, 1):
        monitor.check()
        sample = read(sample_of(index))
        calibration = (seen := analysis.assess([sample], monitor)).plan.calibration
        if calibration.blank:
            continue
        if calibration.compression:  # A mean would hide that the frames were JPEGs.
            return sample, seen
        later = windows(run[number : number + _MOST_AVERAGED - 1], sample)
        if (mean := mean_while_still(sample.values, later)) is sample.values:
            return sample, seen
        sample = replace(sample, values=mean)
        return sample, analysis.assess([sample], monitor)
    return None


def _runs(members: list[Index], count: int) -> list[list[Index]]:
    """Split the images into runs of neighbours. The first of each has bleached least."""
    runs = np.array_split(np.arange(len(members)), min(count, len(members)))
    return [[members[number] for number in run] for run in runs]
