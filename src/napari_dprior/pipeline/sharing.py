"""Estimate one blur for several images of a stack."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from napari_dprior.array_types import Index
from napari_dprior.arrays.sampling import Sample
from napari_dprior.arrays.scheduling import read
from napari_dprior.arrays.stack import Stack
from napari_dprior.estimation.estimate import Estimate
from napari_dprior.monitor import Monitor
from napari_dprior.optics import Optics
from napari_dprior.pipeline.analysis import Analysis

POOLED_IMAGES = {2: 4, 3: 1}
"""How many images a shared blur is estimated from, by their number of dimensions."""


def shared_estimates(
    stack: Stack,
    analysis: Analysis,
    optics: Mapping[Index, Optics | None],
    sample_of: Callable[[Index], Sample],
    monitor: Monitor,
) -> dict[Index, Estimate]:
    """Return each image's estimate. Volumes have one for each channel and set of optics."""
    groups: dict[tuple[Optics | None, int], list[Index]] = defaultdict(list)
    for index in stack.indices():
        channel = index[-1] if stack.ndim == 3 and stack.channel_axis is not None else 0
        groups[optics[index], channel].append(index)
    if stack.ndim == 2 and len(groups) > 1:
        raise ValueError("Planes with different optics share no kernel. Run each channel alone.")
    estimates: dict[Index, Estimate] = {}
    for number, members in enumerate(groups.values()):
        assessed = []
        for run in _runs(members, POOLED_IMAGES[stack.ndim]):
            for index in run:
                monitor.check()
                sample = read(sample_of(index))
                if not (seen := analysis.assess([sample], monitor)).plan.calibration.blank:
                    assessed.append((sample, seen))
                    break
        part = monitor.span(number / len(groups), (number + 1) / len(groups))
        estimates |= dict.fromkeys(members, analysis.estimate(assessed, optics[members[0]], part))
    return estimates


def common_estimate(
    stack: Stack, shared: Mapping[Index, Estimate], used: Sequence[Estimate]
) -> Estimate | None:
    """Return the estimate that stands for all the images: always for planes, else if all agree."""
    if stack.ndim == 2:
        return next(iter(shared.values()))
    kernels = [np.empty(0) if e.kernel is None else e.kernel.numpy() for e in used]
    return used[0] if all(np.array_equal(kernel, kernels[0]) for kernel in kernels) else None


def _runs(members: list[Index], count: int) -> list[list[Index]]:
    """Split images into runs, each in the order in which it is searched for one with contrast.

    A single run starts at its first image, which has bleached least. Several start at their
    middles, which spreads them evenly.
    """
    if count == 1:
        return [members]
    runs = np.array_split(np.arange(len(members)), count)
    return [[members[n] for n in np.roll(run, -(len(run) // 2))] for run in runs]
