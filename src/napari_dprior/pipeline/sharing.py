"""Estimate one blur for images that were taken alike."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from napari_dprior.array_types import Index, Pixels
from napari_dprior.arrays.sampling import Sample
from napari_dprior.arrays.scheduling import read
from napari_dprior.estimation.estimate import Estimate
from napari_dprior.optics import Optics
from napari_dprior.pipeline.analysis import Analysis
from napari_dprior.pipeline.averaging import mean_while_still
from napari_dprior.pipeline.planning import Planner
from napari_dprior.progress import CancelledError, Monitor

# A blur is estimated from so many images at least and at most. Small ones fill these pixels.
_POOLED_IMAGES, _POOLED_PIXELS = (4, 16), 2**18
_MOST_AVERAGED = 16
_MOST_SHARED_BLURS = 3

Reader = Callable[[], Any]
"""Returns one ``(channels, *shape)`` image, which may be lazy."""


class _Evidence(NamedTuple):
    sample: Sample
    shape: Index
    """Of the whole image."""
    clarity: float
    """Of one frame, before any averaging."""


def pooled_count(shape: Index) -> int:
    """Return how many images, each perhaps a mean of frames, a shared blur is estimated from."""
    return int(np.clip(_POOLED_PIXELS // math.prod(shape), *_POOLED_IMAGES))


def shared_estimates(
    images: Sequence[Reader], analysis: Analysis, optics: Optics | None, monitor: Monitor
) -> list[Estimate]:
    """Return the blurs that several of the images share, the commonest first.

    All of them share one, if that was asked for or if only one shows anything.
    """
    runs = np.array_split(np.arange(len(images)), min(pooled_count(analysis.shape), len(images)))
    # The first of each run has bleached least.
    found = (_evidence([images[n] for n in run], analysis, optics, monitor) for run in runs)
    evidence = sorted(filter(None, found), key=lambda one: -one.sample.calibration.clarity)

    @functools.cache
    def estimate_from(numbers: tuple[int, ...]) -> Estimate:
        samples = [evidence[n].sample for n in numbers]
        part = monitor if not estimate_from.cache_info().currsize else Monitor(monitor.check)
        return replace(analysis, shape=evidence[numbers[0]].shape).estimate(samples, optics, part)

    def pooled(numbers: Sequence[int]) -> Estimate:
        # The search in 3D runs on one crop, so the clearest volume stands for the others.
        return estimate_from(tuple(numbers if len(analysis.shape) == 2 else numbers[:1]))

    def fitting(numbers: list[int], estimate: Estimate) -> list[int]:
        return [n for n in numbers if analysis.fits(evidence[n].sample, estimate, optics, monitor)]

    rest = list(range(len(evidence)))
    if len(rest) < 2 or analysis.options.shared_kernel is True:
        clusters = [rest] if rest else []
    else:
        clusters, members = [], fitting(rest, pooled(rest))
        for _ in range(_MOST_SHARED_BLURS):
            if len(members) < 2 <= len(rest):  # A compromise between blurs fits none of them.
                members = fitting(rest, pooled(rest[:1])) or rest[:1]
            clusters += [members] if len(members) > 1 else []
            rest, members = [n for n in rest if n not in members], []
    return [
        _with_strength(pooled(members), [evidence[n] for n in members], analysis, monitor)
        for members in sorted(clusters, key=len, reverse=True)
    ]


def _with_strength(
    estimate: Estimate, members: Sequence[_Evidence], analysis: Analysis, monitor: Monitor
) -> Estimate:
    """Let the image of middling clarity say how far all of them are restored."""
    sample, _, clarity = sorted(members, key=lambda one: one.clarity)[len(members) // 2]
    estimate = replace(estimate, pooled=len(members))
    if analysis.options.shared_kernel is True:
        return estimate
    estimate = replace(estimate, clarity=clarity)
    if estimate.kernel is None or analysis.options.restoration != "classic":
        return estimate
    shape = sample.values.shape[1:]
    planner = Planner(analysis.options, shape, sample, estimate, Monitor(monitor.check))
    return replace(estimate, iterations=planner.plan().iterations)


def _evidence(
    run: list[Reader], analysis: Analysis, optics: Optics | None, monitor: Monitor
) -> _Evidence | None:
    """Return the first image of a run that can be read, and shows something to restore."""
    for number in range(len(run)):
        monitor.check()
        with unless_it_fails():
            if found := _averaged(run[number : number + _MOST_AVERAGED], analysis, optics, monitor):
                return found
    return None


def _averaged(
    frames: list[Reader], analysis: Analysis, optics: Optics | None, monitor: Monitor
) -> _Evidence | None:
    """Return the first frame, averaged with the still ones that follow it."""
    image, options = frames[0](), analysis.options
    shape = tuple(image.shape[1:])
    sample = analysis.calibrate(read(analysis.samples_of(image, to_estimate=True)[-1]))
    if (calibration := sample.calibration).blank or analysis.exemption(sample, optics):
        return None
    found = _Evidence(sample, shape, calibration.clarity)
    # A mean would hide that the frames were JPEGs, and how many iterations one frame bears.
    if calibration.compression or len(shape) == 3 or options.restoration == "classic":
        return found

    def later() -> Iterator[Pixels]:
        for reader in frames[1:]:
            monitor.check()
            if (frame := reader()).shape != image.shape:
                return
            yield read(replace(sample, values=frame[:, *sample.window])).values

    if (mean := mean_while_still(sample.values, later())) is sample.values:
        return found
    return found._replace(sample=analysis.calibrate(replace(sample, values=mean)))


@contextlib.contextmanager
def unless_it_fails() -> Iterator[None]:
    """Pass over an image that fails. It says why when its own turn comes."""
    try:
        yield
    except CancelledError:
        raise
    except Exception:  # Lazy files can fail in any decoder, at any time.
        return
