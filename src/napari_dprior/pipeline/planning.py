"""From a blur and a sample of an image to the plan that restores all of the image."""

from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from napari_dprior.array_types import Index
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

    def for_given(self, kernel: Tensor) -> RestorationPlan:
        """Plan to remove a kernel or PSF that the user gave."""
        changes = kernel.shape[-len(self.shape) :].numel() > 1
        return self._plan(kernel if changes else None, None)

    def for_estimate(self, estimate: Estimate) -> RestorationPlan:
        """Plan to remove an estimated blur, and to return the residual too."""
        return self._plan(estimate.kernel, estimate)

    def _plan(self, kernel: Tensor | None, estimate: Estimate | None) -> RestorationPlan:
        deconvolvers: list[Deconvolver | None] = [None] * len(self.calibration.channels)
        if kernel is not None and not self.calibration.blank:
            make = self._for_plane if len(self.shape) == 2 else self._for_volume
            deconvolvers = run_on(
                self.options.device, lambda device: make(kernel, estimate, device)
            )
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
        self, psf: Tensor, estimate: Estimate | None, device: torch.device
    ) -> list[Deconvolver | None]:
        (channel,) = self.calibration.channels
        whole, check = self.sample.overview, self.monitor.check
        assert channel is not None
        assert whole is not None
        error = 0.0 if estimate is None else 1.0
        deconvolver = VolumeDeconvolver(channel, psf.numpy(), self.options.smoothness, error)
        deconvolver = self._with_stop(deconvolver, 0, device)
        if fits_one_block(self.shape):
            return [deconvolver]
        # All blocks take the gain of the binned volume, corrected by binning's error on the sample.
        of_whole, of_sample = (
            deconvolver.gain_of_binned(overview.means[0], overview.binning, device, check)
            for overview in (whole, Overview.of(self.sample.values))
        )
        unit = channel.to_unit(self.sample.values[0], device)
        exact = deconvolver.gain_of(unit, Networks(device), check)
        return [replace(deconvolver, gain=of_whole / of_sample * exact)]

    def _with_stop(
        self, deconvolver: AnyDeconvolver, number: int, device: torch.device
    ) -> AnyDeconvolver:
        if self.options.restoration != "classic":
            return deconvolver
        unit = deconvolver.channel.to_unit(self.sample.cropped[number], device)
        return deconvolver.as_classic(unit, self.sample.crop_origin, self.monitor)
