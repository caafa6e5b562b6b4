"""What is done with the sample of each image. It can be pickled, so any process can do it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_dprior.array_types import Index, Pixels
from napari_dprior.arrays.devices import run_on
from napari_dprior.arrays.sampling import Sample, sides
from napari_dprior.estimation import verdict
from napari_dprior.estimation.estimate import CalibratedSample, Conditions, Estimate, Estimator
from napari_dprior.monitor import Monitor
from napari_dprior.networks.bundle import Networks
from napari_dprior.optics import Optics
from napari_dprior.options import Options
from napari_dprior.pipeline.calibrating import calibrated
from napari_dprior.pipeline.planning import Planner
from napari_dprior.pipeline.plans import BlurMapPlan, RestorationPlan
from napari_dprior.result import PsfByDepth
from napari_dprior.sensor.calibration import Calibration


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
    shape: Index
    has_alpha: bool
    one_of_several: bool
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
        self, kernel: Pixels | PsfByDepth, samples: Sequence[Sample], monitor: Monitor
    ) -> RestorationPlan:
        """Plan to remove a known blur from the image of one sample."""
        (sample,) = samples
        planner = Planner(self.options, self.shape, sample, self.calibrate(sample), monitor)
        return planner.for_given(kernel)

    def deblur(
        self,
        optics: Optics | None,
        known: Estimate | None,
        samples: Sequence[Sample],
        monitor: Monitor,
    ) -> Finding:
        """Estimate the blur unless it is `known`, and try it on the first sample.

        The blur is estimated from the last sample, which differs only if the user chose a region,
        or if the blur varies across a large plane.
        """
        sample, before = samples[0], self.assess(samples[:1], monitor)
        calibration = before.plan.calibration
        if calibration.blank:
            estimate = Estimate(verdict.BLANK)
        elif known is not None:
            estimate = known
        else:
            seen = before if len(samples) == 1 else self.assess(samples[1:], monitor)
            estimate = self.estimate([(samples[-1], seen)], optics, monitor.span(0, 0.8))
        planner = Planner(self.options, self.shape, sample, calibration, monitor)
        plan = planner.for_estimate(estimate)
        if estimate.kernel is None:
            return Finding(before, estimate, plan, before.logit)
        rest = monitor.span(0.8 if known is None else 0, 1)
        outputs = plan.apply(sample.cropped, sample.crop_origin, rest)
        after = before.plan.map_and_logit(_richest_plane(outputs[0], sample), monitor)[1]
        return Finding(before, estimate, plan, after, outputs if self._keeps(sample) else None)

    def estimate(
        self, assessed: Sequence[tuple[Sample, Assessment]], optics: Optics | None, monitor: Monitor
    ) -> Estimate:
        """Estimate the blur that samples of one shape share."""
        samples = [
            CalibratedSample(sample.values, sample.crop, sample.crop_origin, seen.plan.calibration)
            for sample, seen in assessed
            if not seen.plan.calibration.blank
        ]
        if not samples:
            return Estimate(verdict.BLANK)
        options = self.options
        conditions = Conditions(options, self.shape, optics, self.one_of_several)
        return run_on(
            options.device,
            lambda device: self.estimator(
                samples, conditions, Networks(device, options.model), monitor
            ),
        )

    def calibrate(self, sample: Sample) -> Calibration:
        measure = partial(calibrated, sample, self.has_alpha, self.options.even_bleaching)
        return run_on(self.options.device, measure)

    def _keeps(self, sample: Sample) -> bool:
        return self.keep_outputs and sides(sample.crop) == self.shape


def _richest_plane(block: Pixels, sample: Sample) -> Pixels:
    """Return a block's channels at the depth where the sample's crop has the most contrast."""
    if len(sample.crop) == 2:
        return block
    values = np.nan_to_num(sample.cropped[0], posinf=0, neginf=0)
    return block[:, values.std((1, 2), dtype=np.float64).argmax()]
