"""What is done with the sample of each image. It can be pickled, so any process can do it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_dprior.array_types import Index, Pixels
from napari_dprior.arrays.devices import Outcome, run_on
from napari_dprior.arrays.sampling import Sample, sides
from napari_dprior.estimation import verdict
from napari_dprior.estimation.estimate import (
    CalibratedSample,
    Comparison,
    Conditions,
    Estimate,
    Estimator,
)
from napari_dprior.estimation.verdict import Verdict
from napari_dprior.monitor import Monitor
from napari_dprior.networks.bundle import Networks
from napari_dprior.optics import Optics
from napari_dprior.options import Options
from napari_dprior.pipeline.calibrating import calibrated
from napari_dprior.pipeline.exemptions import exemption
from napari_dprior.pipeline.planning import Planner
from napari_dprior.pipeline.plans import BlurMapPlan, RestorationPlan
from napari_dprior.result import PsfByDepth
from napari_dprior.sensor.calibration import Calibration

_OWN_KERNEL = "Its blur clearly differs from that of the others, so it was estimated on its own."

Calibrated = tuple[Sample, Calibration]


@dataclass(frozen=True)
class Prior:
    """What is known of an image's blur before it is looked at."""

    optics: Optics | None
    known: Estimate | None = None
    """It is used with no check."""
    shared: Sequence[Estimate] | None = None
    """The blurs of the images that were taken alike. The first that fits is used."""


@dataclass(frozen=True)
class Assessment:
    """A calibrated sample, as the classifier sees it."""

    plan: BlurMapPlan
    logit: float
    finished: list[Pixels] | None
    """The plan's outputs, if the sample was the whole image."""


@dataclass(frozen=True)
class Finding:
    """What a blind run found in the sample of one image."""

    before: Assessment
    estimate: Estimate
    plan: RestorationPlan
    logit_after: float
    finished: list[Pixels] | None = None
    """The plan's outputs, if the sample was the whole image."""


@dataclass(frozen=True)
class Analysis:
    """The settings that all the images of one stack share."""

    options: Options
    estimator: Estimator
    comparison: Comparison
    shape: Index
    has_alpha: bool
    one_of_several: bool
    exempts: bool
    """Whether labels, and what else is no fluorescence volume, are recognised and left alone."""
    keep_outputs: bool
    """False for a lazy stack, whose results are computed only when they are asked for."""

    def assess(self, samples: Sequence[Sample], monitor: Monitor) -> Assessment:
        """Calibrate one sample, and ask the classifier about it."""
        (sample,) = samples
        plan = BlurMapPlan(self.calibrate(sample), self.options.model, self.options.device)
        blur_map, logit = plan.map_and_logit(_richest_plane(sample.cropped, sample), monitor)
        is_plane = len(self.shape) == 2
        return Assessment(plan, logit, [blur_map] if is_plane and self._keeps(sample) else None)

    def plan_for(
        self, kernel: Pixels | PsfByDepth | str, samples: Sequence[Sample], monitor: Monitor
    ) -> RestorationPlan:
        """Plan to remove a known blur from the image of one sample. Text is a reason not to."""
        (sample,) = samples
        planner = Planner(self.options, self.shape, sample, self.calibrate(sample), monitor)
        if isinstance(kernel, str):
            return planner.for_nothing(kernel)
        if self.exempts and (exempt := exemption(sample, is_fluorescence=True)):
            plan = planner.for_nothing(exempt.reason)
            return replace(plan, notices=(f"{exempt.reason} The kernel was not applied.",))
        return planner.for_given(kernel)

    def deblur(
        self,
        prior: Prior,
        samples: Sequence[Sample],
        monitor: Monitor,
    ) -> Finding:
        """Estimate the blur unless it is known, and try it on the first sample.

        The blur is estimated from the last sample, which differs only if the user chose a region,
        or if the blur varies across a large plane.
        """
        sample, before = samples[0], self.assess(samples[:1], monitor)
        calibration = before.plan.calibration
        if calibration.blank:
            estimate = Estimate(verdict.BLANK)
        elif exempt := self.exemption(sample, prior.optics):
            estimate = Estimate(exempt)
        else:
            seen = calibration if len(samples) == 1 else self.calibrate(samples[-1])
            estimate = self.blur_of((samples[-1], seen), prior, monitor.span(0, 0.8))
        planner = Planner(self.options, self.shape, sample, calibration, monitor)
        plan = planner.for_estimate(estimate)
        if estimate.kernel is None:
            return Finding(before, estimate, plan, before.logit)
        rest = monitor.span(0 if estimate.pooled or prior.known else 0.8, 1)
        outputs = plan.apply(sample.cropped, sample.crop_origin, rest)
        after = before.plan.map_and_logit(_richest_plane(outputs[0], sample), monitor)[1]
        return Finding(before, estimate, plan, after, outputs if self._keeps(sample) else None)

    def blur_of(self, seen: Calibrated, prior: Prior, monitor: Monitor) -> Estimate:
        """Return the blur that is known, or a shared one that fits, or else the image's own."""
        if prior.known is not None:
            return prior.known
        for shared in prior.shared or ():
            if self.fits(seen, shared, prior.optics, monitor):
                return shared
        own = self.estimate([seen], prior.optics, monitor)
        if prior.shared is None or [shared.pooled for shared in prior.shared] == [1]:
            return own
        return replace(own, verdict=own.verdict.with_notices([_OWN_KERNEL]))

    def estimate(
        self, seen: Sequence[Calibrated], optics: Optics | None, monitor: Monitor
    ) -> Estimate:
        """Estimate the blur that samples share."""
        if not (samples := [_for_estimator(*one) for one in seen if not one[1].blank]):
            return Estimate(verdict.BLANK)
        return self._run(partial(self.estimator, samples), optics, monitor)

    def fits(
        self, seen: Calibrated, estimate: Estimate, optics: Optics | None, monitor: Monitor
    ) -> bool:
        """Tell whether a sample may have a blur that was estimated from others."""
        compare = partial(self.comparison, _for_estimator(*seen), estimate)
        return seen[1].blank or self._run(compare, optics, Monitor(monitor.check))

    def exemption(self, sample: Sample, optics: Optics | None) -> Verdict | None:
        """Return why the sample's image stays as it is, if its values say so."""
        is_fluorescence = bool(optics and (optics.wavelength or optics.excitation))
        return exemption(sample, is_fluorescence=is_fluorescence) if self.exempts else None

    def _run(
        self,
        work: Callable[[Conditions, Networks, Monitor], Outcome],
        optics: Optics | None,
        monitor: Monitor,
    ) -> Outcome:
        options = self.options
        conditions = Conditions(options, self.shape, optics, self.one_of_several)
        return run_on(
            options.device,
            lambda device: work(conditions, Networks(device, options.model), monitor),
        )

    def calibrate(self, sample: Sample) -> Calibration:
        measure = partial(calibrated, sample, self.has_alpha, self.options.even_bleaching)
        return run_on(self.options.device, measure)

    def _keeps(self, sample: Sample) -> bool:
        return self.keep_outputs and sides(sample.crop) == self.shape


def _for_estimator(sample: Sample, calibration: Calibration) -> CalibratedSample:
    return CalibratedSample(sample.values, sample.crop, sample.crop_origin, calibration)


def _richest_plane(block: Pixels, sample: Sample) -> Pixels:
    """Return a block's channels at the depth where the sample's crop has the most contrast."""
    if len(sample.crop) == 2:
        return block
    values = np.nan_to_num(sample.cropped[0], posinf=0, neginf=0)
    return block[:, values.std((1, 2), dtype=np.float64).argmax()]
