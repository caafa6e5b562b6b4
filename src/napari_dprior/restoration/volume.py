"""The restoration of a z-stack with a 3D PSF."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from napari_dprior.array_types import Index, Pixels
from napari_dprior.networks.weight_files import Networks
from napari_dprior.operators.volume import VolumeBlur, margins
from napari_dprior.progress import Monitor
from napari_dprior.psf.given import rebin
from napari_dprior.restoration.deconvolver import Restored
from napari_dprior.restoration.richardson_lucy import (
    cross_validate,
    estimate_after,
    volume_iterates,
)
from napari_dprior.restoration.unrolled import (
    NETWORK_HALO,
    refit_light,
    restore_volume,
    smooth_specimen,
    solve_volume,
)
from napari_dprior.result import PsfByDepth
from napari_dprior.sensor.calibration import ChannelCalibration
from napari_dprior.sensor.observation import Observation

_MAX_ITERATIONS, _MIN_PROGRESS = 50, 2e-3
_BINNED_ITERATIONS = 30


@dataclass(frozen=True)
class VolumeDeconvolver:
    """A `Deconvolver`: the learned restoration, or Richardson-Lucy alone if `iterations` is set.

    Light leaves a stack and enters it from outside, so a gain is applied that keeps its sum.
    """

    channel: ChannelCalibration
    psf: PsfByDepth
    """Prepared; one that does not vary is given at a single plane."""
    smoothness: float
    kernel_error: float
    """0 for a measured PSF, and 1 for an estimated one."""
    iterations: int | None = None
    gain: float | None = None
    """Shared by the blocks of a large volume. None measures it on the block itself."""

    @property
    def halo(self) -> Index:
        return tuple(max(NETWORK_HALO, int(1.25 * margin)) for margin in self._margins)

    def as_classic(
        self, block: Tensor, origin: Index, iterations: int | None, monitor: Monitor
    ) -> Self:
        if iterations:
            return replace(self, iterations=iterations)
        observed, blur = self._problem(block, origin)
        iterate = functools.partial(volume_iterates, blur=blur, smoothness=self.smoothness)
        stop = cross_validate(observed, iterate, _MAX_ITERATIONS, _MIN_PROGRESS, monitor.check)
        return replace(self, iterations=stop.iterations)

    def restore(
        self, block: Tensor, origin: Index, networks: Networks, monitor: Monitor
    ) -> Restored:
        observed, blur = self._problem(block, origin)
        specimen = self._specimen(observed, blur, networks, monitor)
        gain = self.gain or _gain_to_keep_sum(observed, blur, specimen)
        background = observed.background
        latent, expected = (
            gain * specimen[blur.inside] + background,
            blur.forward(specimen) + background,
        )
        if (spectrum := self.channel.sensor.spectrum) and self.kernel_error:
            latent = spectrum.confined(latent)
        latent.clamp_(min=observed.floor)
        expected = self.channel.jitter.as_recorded(expected, origin[0])
        if (illumination := self.channel.illumination) is not None:
            gains, black = illumination.at(origin[0], block), observed.noise.black
            expected.sub_(black).mul_(gains).add_(black)
            unlit = gains.flatten() == 0  # Like padding, they keep the values that they had.
            latent[unlit] = expected[unlit] = block[unlit]
        return Restored(latent, expected)

    def gain_of(
        self, block: Tensor, origin: Index, networks: Networks, check: Callable[[], None]
    ) -> float:
        """Return the gain that keeps the sum of a block."""
        observed, blur = self._problem(block, origin)
        specimen = self._specimen(observed, blur, networks, Monitor(check))
        return _gain_to_keep_sum(observed, blur, specimen)

    def gain_of_binned(
        self,
        means: Pixels,
        binning: Index,
        origin: Index,
        device: torch.device,
        check: Callable[[], None],
    ) -> float:
        """Return the gain for a binned volume, whose border light crosses as in the full one."""
        psf = np.pad(self.psf.psfs, [(0, 0), *[(8, 8)] * 3]).astype(np.float64)
        for axis, factor in enumerate(binning, 1):
            psf = rebin(psf, axis, 1 / factor)
        channel = self.channel
        unit = (means - channel.offset) / channel.contrast
        values, kernel = (torch.tensor(a, dtype=torch.float32, device=device) for a in (unit, psf))
        known = (values >= channel.background - 1e-4).float()
        observed = Observation(
            values.nan_to_num(), known, known, channel.sensor.noise, channel.background
        )
        margin = np.ceil(np.divide(self._margins, binning)).astype(int)
        planes = [(plane - origin[0] + 0.5) / binning[0] - 0.5 for plane in self.psf.planes]
        blur = VolumeBlur(kernel, means.shape, tuple(margin.tolist()), planes)
        specimen = estimate_after(volume_iterates(observed, blur, 0), _BINNED_ITERATIONS, check)
        return _gain_to_keep_sum(observed, blur, specimen)

    @property
    def _margins(self) -> Index:
        return margins(torch.tensor(self.psf.psfs))

    def _problem(self, block: Tensor, origin: Index) -> tuple[Observation, VolumeBlur]:
        psfs = torch.tensor(self.psf.psfs, device=block.device)
        planes = [plane - origin[0] for plane in self.psf.planes]
        return self.channel.observe(block, origin[0], for_estimate=False), VolumeBlur(
            psfs, block.shape, self._margins, planes
        )

    def _specimen(
        self, observed: Observation, blur: VolumeBlur, networks: Networks, monitor: Monitor
    ) -> Tensor:
        if self.iterations is None:
            network, settings = networks.volume_restorer, (self.kernel_error, self.smoothness)
            solution = solve_volume(observed, blur, network, monitor.span(0, 0.65), *settings)
            specimen = restore_volume(solution, network, monitor.span(0.65, 0.95))
            del solution  # Its iterates are large.
            return smooth_specimen(refit_light(specimen, observed, blur), blur, self.smoothness)
        iterates = volume_iterates(observed, blur, self.smoothness)
        for number in range(self.iterations):
            monitor.report(number / self.iterations)
            specimen = next(iterates).estimate
        return specimen


def _gain_to_keep_sum(observed: Observation, blur: VolumeBlur, specimen: Tensor) -> float:
    """Return the factor that gives the specimen the stack's sum above the background."""
    light = observed.values - observed.background
    if (saturated := observed.saturated > 0).any():  # They held more light than was recorded.
        light = torch.where(saturated, light.maximum(blur.forward(specimen)), light)
    if observed.floor > -math.inf:  # These held less.
        expected = blur.forward(specimen)
        light = torch.where(
            observed.values <= observed.floor,
            expected + observed.residual(expected + observed.background),
            light,
        )
    seen, found = ((v * observed.measured).sum().item() for v in (light, specimen[blur.inside]))
    return seen / found if min(seen, found) > 0 else 1.0
