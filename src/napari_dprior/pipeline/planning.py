"""From a blur and a sample of an image to the plan that restores all of the image."""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from napari_dprior.array_types import Index, Pixels
from napari_dprior.arrays.blocks import fits_one_block
from napari_dprior.arrays.devices import run_on
from napari_dprior.arrays.overview import Overview
from napari_dprior.arrays.sampling import Sample
from napari_dprior.estimation import photographs
from napari_dprior.estimation.estimate import Estimate
from napari_dprior.monitor import Monitor
from napari_dprior.networks.bundle import Networks
from napari_dprior.options import Options
from napari_dprior.pipeline.plans import RestorationPlan
from napari_dprior.restoration.plane import PlaneDeconvolver, expected_error
from napari_dprior.restoration.protocol import Deconvolver
from napari_dprior.restoration.volume import VolumeDeconvolver
from napari_dprior.result import PsfByDepth
from napari_dprior.sensor.calibration import Calibration

AnyDeconvolver = TypeVar("AnyDeconvolver", bound=Deconvolver)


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
        return self._plan(kernel if changes else None, None)

    def for_estimate(self, estimate: Estimate) -> RestorationPlan:
        """Plan to remove an estimated blur, and to return the residual too."""
        kernel = None if estimate.kernel is None else estimate.kernel.numpy()
        return self._plan(estimate.by_depth or kernel, estimate)

    def _plan(
        self, kernel: Pixels | PsfByDepth | None, estimate: Estimate | None
    ) -> RestorationPlan:
        def make(device: torch.device) -> list[Deconvolver | None]:
            if kernel is None or self.calibration.blank:
                return [None] * len(self.calibration.channels)
            if isinstance(kernel, PsfByDepth):
                return self._for_volume(kernel, estimate, device)
            if len(self.shape) == 3:
                return self._for_volume(PsfByDepth(psfs=kernel[None], planes=[0]), estimate, device)
            return self._for_plane(torch.tensor(kernel), estimate, device)

        deconvolvers = run_on(self.options.device, make)
        return RestorationPlan(
            self.calibration,
            tuple(deconvolvers),
            len(self.shape),
            self.options.device,
            with_residual=estimate is not None,
        )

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
        if fits_one_block(self.shape):
            return [deconvolver]
        # All blocks take the gain of the binned volume, corrected by binning's error on the sample.
        origin = tuple(side.start for side in self.sample.window)
        of_whole, of_sample = (
            deconvolver.gain_of_binned(overview.means[0], overview.binning, start, device, check)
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
