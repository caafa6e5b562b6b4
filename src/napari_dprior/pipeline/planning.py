"""From a blur and a sample of an image to the plan that restores all of the image."""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from napari_dprior.array_types import Index, Pixels
from napari_dprior.arrays.blocks import block_size
from napari_dprior.arrays.devices import run_on
from napari_dprior.arrays.overview import Overview
from napari_dprior.arrays.sampling import Sample
from napari_dprior.estimation.estimate import Estimate
from napari_dprior.estimation.planes import photographs
from napari_dprior.estimation.volumes.orientation import fits_better_mirrored
from napari_dprior.monitor import Monitor
from napari_dprior.networks.bundle import Networks
from napari_dprior.options import Options
from napari_dprior.pipeline.calibrating import evened
from napari_dprior.pipeline.plans import RestorationPlan
from napari_dprior.restoration.plane import PlaneDeconvolver, expected_error
from napari_dprior.restoration.protocol import Deconvolver
from napari_dprior.restoration.volume import VolumeDeconvolver
from napari_dprior.result import PsfByDepth
from napari_dprior.sensor.calibration import Calibration

AnyDeconvolver = TypeVar("AnyDeconvolver", bound=Deconvolver)
_UPSIDE_DOWN = (
    "The PSF fits the stack much worse than its mirror image in z does. If the beads were scanned "
    "in the other direction, reverse its planes."
)


@dataclass(frozen=True)
class Planner:
    """Decides on the sample whatever the blocks of one image must have in common."""

    options: Options
    shape: Index
    sample: Sample
    calibration: Calibration
    monitor: Monitor

    def for_given(self, kernel: Pixels | PsfByDepth) -> RestorationPlan:
        """Plan to remove a kernel or PSF that the user gave."""
        values = kernel.psfs if isinstance(kernel, PsfByDepth) else kernel
        changes = math.prod(values.shape[-len(self.shape) :]) > 1
        plan = self._plan(kernel if changes else None, None)
        if changes and len(self.shape) == 3 and self._is_upside_down(kernel):
            return replace(plan, notices=(*plan.notices, _UPSIDE_DOWN))
        return plan

    def for_estimate(self, estimate: Estimate) -> RestorationPlan:
        """Plan to remove an estimated blur, and to return the residual too."""
        kernel = None if estimate.kernel is None else estimate.kernel.numpy()
        return self._plan(estimate.by_depth or kernel, estimate)

    def _plan(
        self, kernel: Pixels | PsfByDepth | None, estimate: Estimate | None
    ) -> RestorationPlan:
        def deconvolvers(device: torch.device) -> list[Deconvolver | None]:
            if kernel is None or self.calibration.blank:
                return [None] * len(self.calibration.channels)
            if isinstance(kernel, PsfByDepth):
                return self._for_volume(kernel, estimate, device)
            if len(self.shape) == 3:
                return self._for_volume(PsfByDepth(psfs=kernel[None], planes=[0]), estimate, device)
            return self._for_plane(torch.tensor(kernel), estimate, device)

        def make(device: torch.device) -> RestorationPlan:
            return RestorationPlan(
                self.calibration,
                tuple(deconvolvers(device)),
                len(self.shape),
                self.options.device,
                block_size(len(self.shape), device),
                with_residual=estimate is not None,
                notices=_dropped_planes(self.calibration),
            )

        return run_on(self.options.device, make)

    def _is_upside_down(self, kernel: Pixels | PsfByDepth) -> bool:
        (channel,), first = self.calibration.channels, self.sample.crop_origin[0]
        if channel is None:
            return False
        middle = first + self.sample.cropped.shape[1] / 2
        psf = kernel.at(middle) if isinstance(kernel, PsfByDepth) else kernel

        def check(device: torch.device) -> bool:
            crop = channel.observe(channel.to_unit(self.sample.cropped[0], device), first)
            return fits_better_mirrored(crop, torch.tensor(psf), self.monitor)

        return run_on(self.options.device, check)

    def _for_plane(
        self, kernel: Tensor, estimate: Estimate | None, device: torch.device
    ) -> list[Deconvolver | None]:
        options, pixels, calibration = self.options, self.sample.values, self.calibration
        gamma = options.gamma if estimate is None else estimate.gamma
        if gamma == "auto":
            lit = bool(calibration.compression and photographs.streaks_in(pixels, calibration))
            gamma = photographs.gamma_of(pixels, calibration, kernel, lit)
        linear = calibration if gamma == 1 else calibration.again(pixels, device, gamma)
        edge_error = 0.0
        if estimate and options.restoration == "learned" and options.method != "paper":
            edge_error = photographs.edge_error(pixels, calibration, estimate)
        deconvolvers: list[Deconvolver | None] = [None] * len(linear.channels)
        for number, channel in enumerate(linear.channels):
            if channel is not None:
                deconvolver = PlaneDeconvolver(
                    channel,
                    kernel.numpy(),
                    self.shape,
                    options.smoothness,
                    expected_error(kernel, estimated=estimate is not None),
                    edge_error,
                    total_variation_only=options.method == "paper",
                )
                deconvolvers[number] = self._with_stop(deconvolver, number, device)
        return deconvolvers

    def _for_volume(
        self, psf: PsfByDepth, estimate: Estimate | None, device: torch.device
    ) -> list[Deconvolver | None]:
        (channel,) = self.calibration.channels
        whole, check = self.sample.overview, self.monitor.check
        assert channel is not None
        assert whole is not None
        error = 0.0 if estimate is None else 1.0
        deconvolver = VolumeDeconvolver(channel, psf, self.options.smoothness, error)
        deconvolver = self._with_stop(deconvolver, 0, device)
        if math.prod(self.shape) <= block_size(3, device):
            return [deconvolver]
        # All blocks take the gain of the binned volume, corrected by binning's error on the sample.
        origin = tuple(side.start for side in self.sample.window)
        of_whole, of_sample = (
            deconvolver.gain_of_binned(
                evened(overview, channel, start[0]).means[0], overview.binning, start, device, check
            )
            for overview, start in ((whole, (0, 0, 0)), (Overview.of(self.sample.values), origin))
        )
        unit = channel.to_unit(self.sample.values[0], device)
        exact = deconvolver.gain_of(unit, origin, Networks(device), check)
        return [replace(deconvolver, gain=of_whole / of_sample * exact)]

    def _with_stop(
        self, deconvolver: AnyDeconvolver, number: int, device: torch.device
    ) -> AnyDeconvolver:
        if self.options.restoration != "classic":
            return deconvolver
        unit = deconvolver.channel.to_unit(self.sample.cropped[number], device)
        return deconvolver.as_classic(
            unit, self.sample.crop_origin, self.options.iterations, self.monitor
        )


def _dropped_planes(calibration: Calibration) -> tuple[str, ...]:
    """Return a sentence on the planes of a volume that were not lit, if there are any."""
    dark = [plane for plane, gain in enumerate(calibration.plane_gains) if not gain]
    if not dark:
        return ()
    runs = np.split(dark, np.flatnonzero(np.diff(dark) > 1) + 1)
    listed = ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
    planes = f"Planes {listed} are" if dark[1:] else f"Plane {listed} is"
    return (f"{planes} blank or unlit (counting from 0), so left as measured and not used.",)
