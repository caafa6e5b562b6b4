"""What is done with the sample of each plane or volume: calibrate, estimate, and plan."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from napari_dprior import notices
from napari_dprior.array_types import Index, Pixels
from napari_dprior.arrays.blocks import fits_one_block
from napari_dprior.arrays.devices import run_on
from napari_dprior.arrays.sampling import Sample, Sampler, sides
from napari_dprior.estimation.estimate import Comparison, Conditions, Estimate, Estimator
from napari_dprior.estimation.planes.estimator import estimate_kernel, kernel_fits
from napari_dprior.estimation.volumes.estimator import estimate_psf, psf_fits
from napari_dprior.networks.weight_files import Networks
from napari_dprior.notices import LEFT_ALONE, SHARP, Verdict, notice
from napari_dprior.optics import Optics
from napari_dprior.options import Options
from napari_dprior.pipeline.job import Job, estimation_area
from napari_dprior.pipeline.planning import Planner, calibrate_sample
from napari_dprior.pipeline.plans import BlurMapPlan, RestorationPlan
from napari_dprior.progress import Monitor

ESTIMATORS: dict[int, Estimator] = {2: estimate_kernel, 3: estimate_psf}
COMPARISONS: dict[int, Comparison] = {2: kernel_fits, 3: psf_fits}
"""By the number of dimensions."""
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Foreknowledge:
    """What is known of a blur before its image is looked at."""

    optics: Optics | None
    known: Estimate | None = None
    """A given kernel, or an earlier estimate."""
    shared: Sequence[Estimate] | None = None
    """The blurs of the images that were taken alike. The first that fits is used."""


class Assessment(NamedTuple):
    """A sample as the classifier sees it."""

    plan: BlurMapPlan
    logit: float
    finished: list[Pixels] | None
    """The plan's outputs, if the sample was the whole image."""


@dataclass(frozen=True)
class Examination:
    """What a run found in one sample. With a given kernel, the classifier is not asked."""

    estimate: Estimate
    plan: RestorationPlan
    before: Assessment | None = None
    logit_after: float = math.nan
    finished: list[Pixels] | None = None
    """The plan's outputs, if the sample was the whole image."""
    to_assess: tuple[Any, ...] | None = None
    """The index of the sample in the restored image, if `logit_after` is to be found there."""

    def with_logit_after(self, latent: Pixels, monitor: Monitor) -> "Examination":
        """Ask the classifier about the restored image."""
        if self.before is None or self.to_assess is None:
            return self
        logit = self.before.plan.map_and_logit(latent[self.to_assess], monitor)[1]
        return replace(self, logit_after=logit, to_assess=None)


@dataclass(frozen=True)
class Analysis:
    """The steps for the samples of one job. It can be pickled, so any process can take them."""

    options: Options
    shape: Index
    has_alpha: bool
    is_blind: bool
    one_of_several: bool
    is_lazy: bool
    """Whether the results are computed only when they are asked for."""

    @classmethod
    def of(cls, job: Job) -> "Analysis":
        stack, options = job.stack, job.options
        estimation_area(stack.shape, options)
        return cls(
            options,
            stack.shape,
            stack.has_alpha,
            is_blind=job.kernel is None,
            one_of_several=math.prod(stack.counts) > 1 and options.shared_kernel is not True,
            is_lazy=stack.lazy,
        )

    def samples_of(self, image: Pixels, *, to_estimate: bool) -> list[Sample]:
        """Return a sample to calibrate on, and any other that the blur must be estimated from."""
        sampler, options = Sampler(image), self.options
        first = other = sampler.most_detailed()
        if to_estimate and options.mode == "nonuniform":
            other = sampler.whole()
        elif to_estimate and options.region:
            other = sampler.most_detailed(estimation_area(image.shape[1:], options))
        return [first] if other.window == first.window else [first, other]

    def examine(
        self, told: Foreknowledge, samples: Sequence[Sample], monitor: Monitor
    ) -> Examination:
        """Calibrate, estimate and plan. A blind run also asks the classifier about the sample."""
        sample, *_ = samples = list(map(self.calibrate, samples))
        estimate = self.blur_of(samples, told, monitor.span(0, 0.8))
        plan = self.plan(sample, estimate, monitor)
        if not self.is_blind:
            return Examination(estimate, plan)
        before = self.assess(sample, monitor)
        if estimate.kernel is None:
            return Examination(estimate, plan, before, before.logit)
        if not (self.is_lazy or self._keeps(sample)):
            window = (
                slice(at, at + n)
                for at, n in zip(sample.crop_origin, sides(sample.crop), strict=True)
            )
            place = [*window]
            depth = [place.pop(0).start + z for z in _richest_depth(sample)]
            return Examination(estimate, plan, before, to_assess=(slice(None), *depth, *place))
        rest = monitor.span(0 if estimate.pooled or told.known else 0.8, 1)
        outputs = plan.apply(sample.cropped, sample.crop_origin, rest)
        after = before.plan.map_and_logit(outputs[0][:, *_richest_depth(sample)], monitor)[1]
        return Examination(estimate, plan, before, after, outputs if self._keeps(sample) else None)

    def calibrate(self, sample: Sample) -> Sample:
        measure = partial(calibrate_sample, sample, self.has_alpha, self.options.even_bleaching)
        return replace(sample, calibration=run_on(self.options.device, measure))

    def blur_of(self, samples: Sequence[Sample], told: Foreknowledge, monitor: Monitor) -> Estimate:
        """Return the blur that is known, or a shared one that fits, or else the image's own."""
        if told.known and told.known.verdict.label == LEFT_ALONE:
            return told.known
        if self.is_blind and samples[0].calibration.blank:
            return Estimate(notices.BLANK)
        if exempt := self.exemption(samples[0], told.optics):
            return Estimate(exempt if self.is_blind else replace(exempt, label=LEFT_ALONE))
        if told.known:
            return told.known
        for shared in told.shared or ():
            if self.fits(samples[-1], shared, told.optics, monitor):
                return shared
        own = self.estimate(samples[-1:], told.optics, monitor)
        if told.shared is None or [shared.pooled for shared in told.shared] == [1]:
            return own
        return replace(own, verdict=own.verdict.with_notices([notice("own_kernel")]))

    def plan(self, sample: Sample, estimate: Estimate, monitor: Monitor) -> RestorationPlan:
        plan = Planner(self.options, self.shape, sample, estimate, monitor).plan()
        return replace(plan, with_residual=self.is_blind or self.options.residual)

    def assess(self, sample: Sample, monitor: Monitor) -> Assessment:
        """Ask the classifier about a calibrated sample."""
        plan = BlurMapPlan(sample.calibration, self.options.model, self.options.device)
        blur_map, logit = plan.map_and_logit(sample.cropped[:, *_richest_depth(sample)], monitor)
        is_plane = len(self.shape) == 2
        return Assessment(plan, logit, [blur_map] if is_plane and self._keeps(sample) else None)

    def estimate(
        self, samples: Sequence[Sample], optics: Optics | None, monitor: Monitor
    ) -> Estimate:
        """Estimate the blur that calibrated samples share."""
        if not (samples := [sample for sample in samples if not sample.calibration.blank]):
            return Estimate(notices.BLANK)
        return self._ask(partial(ESTIMATORS[len(self.shape)], samples), optics, monitor)

    def fits(
        self, sample: Sample, estimate: Estimate, optics: Optics | None, monitor: Monitor
    ) -> bool:
        """Tell whether a sample may have a blur that was estimated from others."""
        compare = partial(COMPARISONS[len(self.shape)], sample, estimate)
        return sample.calibration.blank or self._ask(compare, optics, Monitor(monitor.check))

    def exemption(self, sample: Sample, optics: Optics | None) -> Verdict | None:
        """Return why an image stays as it is, if its values say so and the user has not chosen."""
        if self.options.force or self.options.channels:
            return None
        has_light = bool(optics and (optics.wavelength or optics.excitation))
        return find_exemption(sample, is_fluorescence=has_light or not self.is_blind)

    def _ask(
        self,
        work: Callable[[Conditions, Networks, Monitor], Answer],
        optics: Optics | None,
        monitor: Monitor,
    ) -> Answer:
        options = self.options
        conditions = Conditions(options, self.shape, optics, self.one_of_several)
        return run_on(
            options.device,
            lambda device: work(conditions, Networks(device, options.model), monitor),
        )

    def _keeps(self, sample: Sample) -> bool:
        return not self.is_lazy and fits_one_block(self.shape) and sides(sample.crop) == self.shape


def _richest_depth(sample: Sample) -> tuple[Any, ...]:
    """Return the plane of a sample's crop that has the most contrast, or nothing in 2D."""
    if len(sample.crop) == 2:
        return ()
    values = np.nan_to_num(sample.cropped[0], posinf=0, neginf=0)
    return (int(values.std((1, 2), dtype=np.float64).argmax()),)


# In labels, these shares of an object's pixels have a neighbour in an object, and of those the same
# value. Sparse photon counts fail the first test, and any other noise the second.
_JOINED, _FLAT = 0.5, 0.85
# In transmitted light: the dips over the peaks, the darkest cells over the typical ones, and the
# dips over the unevenness of the field, which is 3.8 for noise.
_DIPS, _BRIGHT_FIELD, _EVEN = 0.8, 0.25, 8.0


def find_exemption(sample: Sample, *, is_fluorescence: bool) -> Verdict | None:
    """Return why an image stays as it is, if it does. `is_fluorescence` if that is known."""
    if len(sample.values) == 1 and _holds_labels(sample.values[0]):
        return Verdict.of(SHARP, "labels")
    if sample.overview is None:
        return None
    cells = np.nan_to_num(sample.overview.planes[0])
    lit = np.ptp(cells, axis=(1, 2)) > 0
    if lit.sum() == 1 or (lit.any() and (cells == cells[0]).all()):
        return Verdict.of(LEFT_ALONE, "one_plane")
    if not is_fluorescence and lit.any() and _is_transmitted(cells[lit]):
        return Verdict.of(LEFT_ALONE, "looks_transmitted")
    return None


def _holds_labels(values: Pixels) -> bool:
    # One row is enough to rule out nearly any image that was not rounded.
    for part in (values[..., values.shape[-2] // 2, :], values):
        if part.dtype.kind == "f" and not (part == part.round()).all():
            return False
    inside = values != values.min()
    joined = inside[..., 1:] & inside[..., :-1]
    flat = joined & (values[..., 1:] == values[..., :-1])
    # A page, or a saturated field, has one value nearly wherever it is flat.
    is_plateau = (values == values.max()).mean() > _JOINED > (~inside).mean()
    counts = [np.count_nonzero(mask) for mask in (inside, joined, flat)]
    if is_plateau or counts[1] <= _JOINED * counts[0] or counts[2] <= _FLAT * counts[1]:
        return False
    # A dark background that was coarsely rounded is flat too, but what lies on it is not.
    return 2 * len(np.unique(values[..., 1:][flat])) > len(np.unique(values[inside]))


def _is_transmitted(cells: Pixels) -> bool:
    """Fluorescence adds light to a dark field, so its peaks reach further than its dips."""
    plane = cells[cells.std((1, 2)).argmax()]
    darkest, quartile, typical, brightest = np.percentile(plane, (0.5, 25, 50, 99.5))
    deepest = max(_DIPS * (brightest - typical), _EVEN * (typical - quartile))
    return bool(typical - darkest > deepest and darkest > _BRIGHT_FIELD * typical)
