"""From a sample of an image to its calibration, and with a blur to the plan that restores it."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from napari_dprior.array_types import Index, Pixels
from napari_dprior.arrays.blocks import block_size
from napari_dprior.arrays.devices import run_on
from napari_dprior.arrays.sampling import Overview, Sample, whole
from napari_dprior.estimation.estimate import Estimate
from napari_dprior.estimation.planes import photographs
from napari_dprior.estimation.volumes.refinement import fits_better_mirrored
from napari_dprior.networks.weight_files import Networks
from napari_dprior.notices import Notice, notice
from napari_dprior.options import SMOOTHNESSES, Options
from napari_dprior.pipeline.plans import RestorationPlan
from napari_dprior.progress import Monitor
from napari_dprior.psf.fineness import refuse_if_too_wide
from napari_dprior.restoration.deconvolver import Deconvolver
from napari_dprior.restoration.plane import PlaneDeconvolver, expected_error
from napari_dprior.restoration.trust import weigh_kernel
from napari_dprior.restoration.volume import VolumeDeconvolver
from napari_dprior.result import PsfByDepth
from napari_dprior.sensor.calibration import Calibration, ChannelCalibration, Repairs
from napari_dprior.sensor.defects import skirt_of_psf
from napari_dprior.sensor.illumination import Illumination, ripple_of_psf, unlit_planes
from napari_dprior.sensor.jitter import Jitter


def calibrate_sample(
    sample: Sample, has_alpha: bool, even_bleaching: bool, device: torch.device
) -> Calibration:
    """Measure the units and the sensor, and a volume's background, illumination and jitter."""
    if sample.overview is None:
        return Calibration.measure(sample.values, has_alpha, device)
    (cells,) = sample.overview.planes
    lit = ~unlit_planes(cells)
    values = sample.values[:, lit[sample.window[0]]]
    (channel,) = Calibration.measure(values, False, device).channels if values.size else (None,)
    if channel is None:
        return Calibration((None,))
    jitter = Jitter.measure(sample.values[0] if sample.column is None else sample.column)
    channel = replace(channel, jitter=jitter)
    return Calibration((_with_illumination(channel, sample.overview, lit, even_bleaching, 0),))


def adapt_to_psf(
    channel: ChannelCalibration, psf: Pixels, sample: Sample, even_bleaching: bool
) -> ChannelCalibration:
    """Give up each repair of what a specimen could have given through this kernel or PSF."""
    skirt = min(channel.sensor.skirt, skirt_of_psf(torch.tensor(psf)))
    channel = replace(channel, sensor=replace(channel.sensor, skirt=skirt))
    lamp = channel.illumination
    if sample.overview is None or lamp is None or (all(lamp.gains) and not lamp.flickers):
        return channel
    lit = ~unlit_planes(sample.overview.planes[0], ripple := ripple_of_psf(psf))
    return _with_illumination(channel, sample.overview, lit, even_bleaching, ripple)


def _with_illumination(
    channel: ChannelCalibration, whole: Overview, lit: Pixels, even_bleaching: bool, ripple: float
) -> ChannelCalibration:
    light = np.where(lit[:, None, None], whole.planes[0], np.nan) - channel.black
    channel = replace(channel, illumination=Illumination.measure(light, even_bleaching, ripple))
    return channel.with_background(even_illumination(whole, channel, 0).darkest)


def even_illumination(
    overview: Overview, channel: ChannelCalibration, first_plane: int
) -> Overview:
    """Return the overview of a volume, or of a part of it, as if its planes were lit alike."""
    assert channel.illumination is not None
    gains = np.array(channel.illumination.gains[first_plane:][: overview.planes.shape[1]])
    light = (overview.planes - channel.black) / np.where(gains, gains, np.nan)[:, None, None]
    return replace(overview, planes=light + channel.black)


AnyDeconvolver = TypeVar("AnyDeconvolver", bound=Deconvolver)
# In pixels: the crop on which a given kernel is tried.
_TRIAL_SIDE = 112
# How far the smoothness of an image may move towards that of those which share its kernel.
_EQUALISING = (0.5, 3.0)


@dataclass(frozen=True)
class Planner:
    """Decides on the sample whatever the blocks of one image must have in common."""

    options: Options
    shape: Index
    sample: Sample
    estimate: Estimate
    monitor: Monitor

    @property
    def calibration(self) -> Calibration:
        return self.sample.calibration

    def plan(self) -> RestorationPlan:
        """Plan to remove the blur. A given kernel is checked first, unless it is forced."""
        estimate, options = self.estimate, self.options
        if estimate.kernel is None or estimate.kernel.shape[-len(self.shape) :].numel() == 1:
            return self._plan(None)
        kernel = estimate.by_depth or estimate.kernel.numpy()
        smoothness, iterations = options.smoothness, estimate.iterations or options.iterations
        if estimate.clarity:  # Otherwise a bleaching movie would lose contrast as it gains noise.
            smoothness *= np.clip(self.calibration.clarity / estimate.clarity, *_EQUALISING)
        smoothness = np.clip(smoothness, *SMOOTHNESSES)
        self = replace(self, options=options.updated(smoothness=smoothness, iterations=iterations))
        if (
            not estimate.is_given
            or options.force
            or not run_on("cpu", partial(self._check, kernel))
        ):
            return self._plan(kernel)
        if isinstance(kernel, PsfByDepth):
            plan = self._plan(replace(kernel, psfs=np.flip(kernel.psfs, -3).copy()))
        else:
            plan = self._plan(np.flip(kernel, -3).copy())
        repairs = replace(plan.repairs, psf_mirrored=True)
        return replace(plan, notices=(*plan.notices, notice("mirrored")), repairs=repairs)

    def _plan(self, kernel: Pixels | PsfByDepth | None) -> RestorationPlan:
        def make(device: torch.device) -> RestorationPlan:
            calibration, size = self.calibration, block_size(len(self.shape), device)
            made: list[Deconvolver | None] = [None] * len(calibration.channels)
            if isinstance(kernel, np.ndarray) and len(self.shape) == 2 and not calibration.blank:
                made = self._for_plane(torch.tensor(kernel), device)
            elif kernel is not None and not calibration.blank:
                is_one = isinstance(kernel, np.ndarray)
                psf: Any = PsfByDepth(psfs=np.array([kernel]), planes=[0]) if is_one else kernel
                made = [deconvolver := self._for_volume(psf, size, device)]
                calibration = replace(calibration, channels=(deconvolver.channel,))
            channels = [(one.channel, self.sample.values[n]) for n, one in enumerate(made) if one]
            scales = [one.kernel_scale for one in made if isinstance(one, PlaneDeconvolver)]
            return RestorationPlan(
                calibration,
                tuple(made),
                len(self.shape),
                self.options.device,
                size,
                notices=(_unlit(calibration) if channels else ())
                + _shear(calibration, self.estimate),
                repairs=replace(Repairs.of(channels, device), kernel_scale=min(scales, default=1)),
            )

        return run_on(self.options.device, make)

    def _check(self, kernel: Pixels | PsfByDepth, device: torch.device) -> bool:
        """Refuse a kernel that is too wide for the image. Tell whether it is upside down in z."""
        first, crop = self.sample.crop_origin[0], self.sample.cropped
        psf = kernel.at(first + crop.shape[1] / 2) if isinstance(kernel, PsfByDepth) else kernel
        if self.calibration.blank or psf.ndim > len(self.shape):  # Nobody measures a grid.
            return False
        channels = [(one, n) for n, one in enumerate(self.calibration.channels) if one]
        channel, number = max(channels, key=lambda pair: pair[0].clarity)
        channel = adapt_to_psf(channel, psf, self.sample, self.options.even_bleaching)
        observed = channel.observe(channel.to_unit(crop[number], device), first)
        each = kernel.psfs if isinstance(kernel, PsfByDepth) else [psf]
        spectrum = channel.sensor.spectrum
        # The sharpest PSF decides. Interpolation has shared each hot pixel between two.
        refuse_if_too_wide(
            max(each, key=np.max), observed, 2 * spectrum.enlargement if spectrum else 1
        )
        return psf.ndim == 3 and fits_better_mirrored(observed, torch.tensor(psf), self.monitor)

    def _for_plane(self, kernel: Tensor, device: torch.device) -> list[Deconvolver | None]:
        options, pixels, calibration = self.options, self.sample.values, self.calibration
        is_given = (estimate := self.estimate).is_given
        gamma = options.gamma if is_given else estimate.gamma
        if gamma == "auto":
            lit = bool(calibration.compression and photographs.streaks_in(pixels, calibration))
            gamma = photographs.gamma_of(pixels, calibration, kernel, lit)
        linear = calibration if gamma == 1 else calibration.again(pixels, device, gamma)
        edge_error = 0.0
        if not is_given and options.restoration == "learned" and options.method != "paper":
            edge_error = photographs.edge_error(pixels, calibration, estimate)
        each = {
            number: PlaneDeconvolver(
                adapt_to_psf(channel, kernel.numpy(), self.sample, even_bleaching=False),
                kernel.numpy(),
                self.shape,
                options.smoothness,
                expected_error(kernel, estimated=not is_given),
                edge_error,
                total_variation_only=options.method == "paper",
            )
            for number, channel in enumerate(linear.channels)
            if channel is not None
        }
        if each and is_given and kernel.ndim == 2 and not options.force:
            each = self._as_trusted(each, device)
        return [
            self._with_stop(each[number], number, device) if number in each else None
            for number in range(len(linear.channels))
        ]

    def _as_trusted(
        self, each: dict[int, PlaneDeconvolver], device: torch.device
    ) -> dict[int, PlaneDeconvolver]:
        """Weigh a given kernel in the clearest channel, so that all keep one kernel."""
        number = max(each, key=lambda number: each[number].channel.clarity)
        pixels, is_classic = self.sample.values[number], self.options.restoration == "classic"
        tried = replace(each[number], smoothness=1.0, total_variation_only=is_classic)
        side = max(_TRIAL_SIDE, 3 * len(tried.kernel))
        window = Overview.of(pixels[None]).most_detailed((side, side), whole(pixels.shape))
        trust = weigh_kernel(
            tried,
            tried.channel.to_unit(pixels[window], device),
            Networks(device),
            Monitor(self.monitor.check),
        )
        return {n: replace(one, **trust._asdict()) for n, one in each.items()}

    def _for_volume(self, psf: PsfByDepth, size: int, device: torch.device) -> VolumeDeconvolver:
        (channel,) = self.calibration.channels
        binned, check = self.sample.overview, self.monitor.check
        assert channel is not None
        assert binned is not None
        channel = adapt_to_psf(channel, psf.psfs, self.sample, self.options.even_bleaching)
        error = 0.0 if self.estimate.is_given else 1.0
        deconvolver = VolumeDeconvolver(channel, psf, self.options.smoothness, error)
        deconvolver = self._with_stop(deconvolver, 0, device)
        if math.prod(self.shape) <= size:
            return deconvolver
        # All blocks take the gain of the binned volume, corrected by binning's error on the sample.
        origin = tuple(side.start for side in self.sample.window)
        of_whole, of_sample = (
            deconvolver.gain_of_binned(
                even_illumination(overview, channel, start[0]).means[0],
                overview.binning,
                start,
                device,
                check,
            )
            for overview, start in ((binned, (0, 0, 0)), (Overview.of(self.sample.values), origin))
        )
        unit = channel.to_unit(self.sample.values[0], device)
        exact = deconvolver.gain_of(unit, origin, Networks(device), check)
        return replace(deconvolver, gain=of_whole / of_sample * exact)

    def _with_stop(
        self, deconvolver: AnyDeconvolver, number: int, device: torch.device
    ) -> AnyDeconvolver:
        if self.options.restoration != "classic":
            return deconvolver
        unit = deconvolver.channel.to_unit(self.sample.cropped[number], device)
        return deconvolver.as_classic(
            unit, self.sample.crop_origin, self.options.iterations, self.monitor
        )


def _unlit(calibration: Calibration) -> tuple[Notice, ...]:
    """Return a remark on the planes of a volume that were not lit, if there are any."""
    dark = [plane for plane, gain in enumerate(calibration.plane_gains) if not gain]
    if not dark:
        return ()
    runs = np.split(dark, np.flatnonzero(np.diff(dark) > 1) + 1)
    listed = ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
    planes = f"Planes {listed} are" if dark[1:] else f"Plane {listed} is"
    return (notice("unlit", planes=planes),)


def _shear(calibration: Calibration, estimate: Estimate) -> tuple[Notice, ...]:
    """Return a remark if a volume looks sheared, unless a given PSF is sheared alike."""
    if (shear := calibration.jitter.shear) is None:
        return ()
    step = math.hypot(*shear)
    if estimate.is_given and estimate.kernel is not None:
        psf = np.asarray(estimate.kernel)
        moments = np.cov(np.indices(psf.shape).reshape(3, -1), aweights=psf.ravel() ** 2)
        if np.dot(moments[0, 1:], shear) > moments[0, 0] * step**2 / 2:
            return ()
    return (notice("sheared", step=step),)
