"""How to restore any brick of one volume, in any process."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from napari_dprior.blur.microscope import Shape3
from napari_dprior.blur.volume import VolumeBlur, margins
from napari_dprior.images.calibration import Channel
from napari_dprior.images.devices import CPU, run_on
from napari_dprior.images.psf import rebinned
from napari_dprior.images.stack import Pixels
from napari_dprior.images.volume_sampling import Overview, Sample
from napari_dprior.monitor import Monitor
from napari_dprior.options import Options
from napari_dprior.restoration import volume
from napari_dprior.restoration.volume import Exposure

MOST_VOXELS = 14_000_000
"""Of a brick with its halo. The solver needs about 70 bytes for each."""
_MEASURED_PIXELS = 2**18
# The noise puts the offset a little low, and haze puts the darkest voxels far above it.
_HAZE = 0.15
_COARSE_ITERATIONS = 30


@dataclass(frozen=True)
class VolumeRecipe:
    """A volume's units and detector, and the PSF to remove from it."""

    options: Options
    channel: Channel | None
    """None for a blank volume."""
    floor: float = 0.0
    psf: Pixels | None = None
    """None leaves the volume as it is."""
    doubt: float = 0.0
    """1 for an estimated PSF."""
    gain: float | None = None
    """Keeps the sum, although light has left the stack and entered it. None measures it anew."""
    iterations: int = 0
    """For the classic restoration."""

    @classmethod
    def measure(cls, sample: Sample, options: Options) -> "VolumeRecipe":
        """Measure the detector on planes from all depths, laid end to end."""
        voxels = sample.voxels
        planes = voxels[:: 1 + voxels.size // _MEASURED_PIXELS]
        for chosen in (planes, voxels):
            if channel := Channel.measure(chosen.reshape(-1, voxels.shape[2]), CPU):
                darkest = (sample.overview.darkest - channel.offset) / channel.contrast
                gap, noise = float(np.fmax(0, darkest - channel.black)), channel.sensor.noise
                return cls(
                    options, channel, channel.black + min(gap, _HAZE * gap + noise.base**0.5)
                )
        return cls(options, None)

    @property
    def dtype(self) -> type[np.floating]:
        return np.float32 if not self.channel or self.channel.fits_float32 else np.float64

    @property
    def margins(self) -> Shape3:
        return (0, 0, 0) if self.psf is None else margins(torch.tensor(self.psf))

    def exposure(self, voxels: Pixels, device: torch.device) -> Exposure:
        """Return voxels in the solver's units."""
        channel = self.channel
        assert channel is not None
        values, trusted = (torch.empty(voxels.shape, device=device) for _ in range(2))
        for depth, pixels in enumerate(voxels):
            canvas = channel.sensor.observe(channel.to_unit(pixels, device))
            values[depth], trusted[depth] = canvas.values[0, 0], canvas.above[0, 0]
        return Exposure(values, trusted, channel.black, self.floor, channel.sensor.typical)

    def with_psf(
        self, psf: Pixels, doubt: float, sample: Sample, monitor: Monitor
    ) -> "VolumeRecipe":
        """Return a recipe that removes a PSF; the sample tells the classic one where to stop."""
        recipe = replace(self, psf=psf, doubt=doubt)

        def plan(device: torch.device) -> int:
            exposure, blur = recipe._problem(sample.voxels[sample.crop], device)
            return volume.best_iterations(exposure, blur, self.options.smoothness, monitor.check)

        if self.options.restoration == "classic":
            recipe = replace(recipe, iterations=run_on(self.options.device, plan))
        if math.prod(sample.overview.shape) > MOST_VOXELS:
            recipe = replace(recipe, gain=recipe._gain_of_bricks(sample, monitor))
        return recipe

    def restore(self, brick: Pixels, parts: int, monitor: Monitor) -> Pixels:
        """Return ``(parts, z, y, x)``: the sharp brick, and for two parts its residual."""
        out = np.zeros((parts, *brick.shape), self.dtype)
        out[0] = brick
        out[:, ~np.isfinite(brick)] = np.nan
        if (channel := self.channel) is None or self.psf is None:
            return out

        def work(device: torch.device) -> None:
            exposure, blur = self._problem(brick, device)
            specimen = self._specimen(exposure, blur, monitor.report)
            gain = self.gain or exposure.gain_to_keep(specimen[blur.inside])
            sharp = gain * specimen[blur.inside] + self.floor
            again = blur.forward(specimen) + self.floor
            for depth, pixels in enumerate(brick):
                # Padding is missing to the solver, and keeps the value that it had.
                seen = channel.to_unit(pixels, device)[0, 0]
                known = seen.isfinite().cpu().numpy()
                np.copyto(out[0, depth], channel.from_unit(sharp[depth, None, None]), where=known)
                if parts > 1:
                    misfit = (seen - again[depth]) / channel.sensor.noise.deviation(again[depth])
                    np.copyto(out[1, depth], misfit.cpu().numpy(), where=known)

        run_on(self.options.device, work)
        return out

    def _specimen(
        self, exposure: Exposure, blur: VolumeBlur, report: Callable[[float], None]
    ) -> torch.Tensor:
        settings = self.options.smoothness, report
        if self.iterations:
            return volume.classic(exposure, blur, self.iterations, *settings)
        return volume.learned(exposure, blur, self.doubt, *settings)

    def _gain_of_bricks(self, sample: Sample, monitor: Monitor) -> float:
        """Take the overview's gain, corrected by how far an overview errs on the sample."""

        def exact(device: torch.device) -> float:
            exposure, blur = self._problem(sample.voxels, device)
            specimen = self._specimen(exposure, blur, lambda _: monitor.check())
            return exposure.gain_to_keep(specimen[blur.inside])

        whole, part = map(self._coarse_gain, (sample.overview, Overview.of(sample.voxels)))
        return whole / part * run_on(self.options.device, exact)

    def _coarse_gain(self, overview: Overview) -> float:
        """Restore the overview, in which light crosses the border as it does in the volume."""
        channel, psf = self.channel, self.psf
        assert channel is not None
        assert psf is not None
        coarse = np.pad(psf, 8).astype(np.float64)
        for axis, block in enumerate(overview.block):
            coarse = rebinned(coarse, axis, 1 / block)
        means = (overview.means.astype(np.float64) - channel.offset) / channel.contrast

        def work(device: torch.device) -> float:
            values, kernel = (
                torch.tensor(a, dtype=torch.float32, device=device) for a in (means, coarse)
            )
            known = (values >= self.floor - 1e-4).float()
            seen = Exposure(
                values.nan_to_num(), known, channel.black, self.floor, channel.sensor.typical
            )
            margin = np.ceil(np.divide(self.margins, overview.block)).astype(int)
            blur = VolumeBlur(kernel, means.shape, margin.tolist())
            specimen = volume.classic(seen, blur, _COARSE_ITERATIONS, 0, lambda _: None)
            return seen.gain_to_keep(specimen[blur.inside])

        return run_on(self.options.device, work)

    def _problem(self, voxels: Pixels, device: torch.device) -> tuple[Exposure, VolumeBlur]:
        blur = VolumeBlur(torch.tensor(self.psf, device=device), voxels.shape, self.margins)
        return self.exposure(voxels, device), blur
