"""The restoration of one channel of a plane, with a kernel or a grid of local kernels."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from napari_dprior.array_types import Index, Pixels
from napari_dprior.networks.weight_files import Networks
from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import gradient, squared_length, transfer
from napari_dprior.operators.planes import PlaneOperator, TiledBlur, UniformBlur, even_edges
from napari_dprior.progress import Monitor
from napari_dprior.restoration import stages
from napari_dprior.restoration.deconvolver import Restored
from napari_dprior.restoration.richardson_lucy import (
    Iterate,
    RichardsonLucy,
    cross_validate,
    estimate_after,
)
from napari_dprior.sensor import filters
from napari_dprior.sensor.calibration import ChannelCalibration
from napari_dprior.sensor.noise import local_level
from napari_dprior.sensor.observation import Observation

# Kernel errors, on the scale that the restorer was trained with: 0 is exact and 1 is rough.
_MEASURED_ERROR, ESTIMATED_ERROR, _GRID_ERROR = 0.2, 0.55, 0.75
# A kernel of this many pixels leaves so little fine detail that its own detail is a guess.
_BROAD_AREAS, _BROAD_ERROR = (100, 400), 0.8
# A camera that moves this far also turns a little, so no single kernel is exact.
_LONG_RADII, _LONG_ERROR = (15, 30), 0.9
# The noise that a unit of kernel error adds. It helps real shake, at a small cost to exact blurs.
_MODEL_NOISE = 0.01
_MIN_TV, _TV_ITERATIONS = 1e-3, 30
_MAX_ITERATIONS, _MIN_PROGRESS = 120, 4e-4
_NETWORK_HALO = 48
# A share of the pixels, and a misfit in deviations of the noise.
_MANY_OUTLIERS, _WILD = 2e-3, 5.0


def expected_error(kernel: Tensor, estimated: bool) -> float:
    """Return how wrong the restorer should take a kernel, or a grid of them, to be."""
    if kernel.ndim > 2:  # Nobody measures a grid: it comes from non-uniform mode.
        return _GRID_ERROR
    if not estimated:
        return _MEASURED_ERROR
    broad = np.interp(kernels.area(kernel), _BROAD_AREAS, (ESTIMATED_ERROR, _BROAD_ERROR))
    long = np.interp(kernels.radius(kernel), _LONG_RADII, (ESTIMATED_ERROR, _LONG_ERROR))
    return float(max(broad, long))


@dataclass(frozen=True)
class PlaneDeconvolver:
    """A `Deconvolver`: total variation and the restorer, unless a field below says otherwise."""

    channel: ChannelCalibration
    kernel: Pixels
    plane_shape: Index
    """Of the whole plane, which a grid of kernels covers."""
    smoothness: float
    kernel_error: float
    edge_error: float = 0.0
    """How far a camera's processing may have moved the edges, in pixels."""
    total_variation_only: bool = False
    """As the paper's method ends."""
    kernel_scale: float = 1.0
    """Under 1 if `kernel` is narrower than the one that was given."""
    noise_gain: float = 1.0
    """How much more noise the image has than its sensor shows."""
    iterations: int | None = None
    """If set, Richardson-Lucy runs for so many."""

    @property
    def halo(self) -> Index:
        return (_NETWORK_HALO + (3 * self.kernel.shape[-1] + 1) // 2,) * 2

    def as_classic(
        self, block: Tensor, origin: Index, iterations: int | None, monitor: Monitor
    ) -> Self:
        observed, blur = self._problem(block, origin)
        iterate = functools.partial(_iterates, blur=blur)
        # With too low a background, a spot digs a dark ring around itself and gains that light.
        black = observed.noise.black
        stops = {
            level: cross_validate(
                replace(observed, background=level),
                iterate,
                _MAX_ITERATIONS,
                _MIN_PROGRESS,
                monitor.check,
            )
            for level in sorted({black, max(black, _darkest_level(observed))})
        }
        level = min(stops, key=lambda level: stops[level].error)
        iterations = iterations or max(1, round(stops[level].iterations / self.smoothness**0.5))
        return replace(self, channel=replace(self.channel, background=level), iterations=iterations)

    def restore(
        self, block: Tensor, origin: Index, networks: Networks, monitor: Monitor
    ) -> Restored:
        observed, blur = self._problem(block, origin)
        if self.iterations:
            latent = estimate_after(_iterates(observed, blur), self.iterations, monitor.check)
            latent += observed.background
        elif self.total_variation_only:
            weight = block.new_tensor(self.smoothness * (_MIN_TV + 8 * observed.noise.typical**2))
            start = stages.first_guess(observed, blur)
            latent = stages.total_variation(
                observed, blur, start, weight, _TV_ITERATIONS, monitor.check
            )
        else:
            latent = self._learned(observed, blur, networks, monitor.check)
        inside = 0, 0, slice(block.shape[0]), slice(block.shape[1])
        sensor, seen = self.channel.sensor, torch.where(observed.measured[inside] > 0, block, 0.5)
        sharp = latent[inside]
        if sensor.spectrum and self.kernel_error > _MEASURED_ERROR:
            sharp = sensor.spectrum.confined(sharp)
        if sensor.cuts_off:  # Values under the cut are real, and take no light from others.
            sharp = sharp.clamp(min=sensor.floor)
        # Clip what the detector clipped, as a sharp exposure would have been.
        sharp = stages.raise_to_floor(sharp, seen.clamp(max=sensor.floor))
        sharp = sharp.clamp(max=seen.clamp(min=sensor.ceiling))
        if not (sensor.spectrum or sensor.cuts_off):
            latent[inside] = sharp
        return Restored(sharp, blur.forward(latent)[inside])

    def _problem(self, block: Tensor, origin: Index) -> tuple[Observation, PlaneOperator]:
        kernel = torch.tensor(self.kernel, device=block.device)
        observed = self.channel.observe(block[None, None], for_estimate=False)
        observed = observed.periodic(kernel.shape[-1])
        if kernel.ndim == 2:
            return observed, UniformBlur(transfer(kernel, observed.shape), observed.shape)
        edges: list[Sequence[float]] = []
        for axis, length in enumerate(block.shape):
            lines = even_edges(self.plane_shape[axis], kernel.shape[axis])
            lines = [line - origin[axis] for line in lines]
            # A cell that reaches only a little way into a block's halo is left to its neighbour.
            reach = (lines[1] - lines[0]) / 4
            inner = [n for n in range(1, len(lines) - 1) if reach <= lines[n] <= length - reach]
            first = inner[0] - 1 if inner else sum(line < length / 2 for line in lines) - 1
            kernel = kernel.narrow(axis, first, len(inner) + 1)
            edges.append([0, *(lines[n] for n in inner), length])
        return observed, TiledBlur(kernel, (edges[0], edges[1]), observed.shape)

    def _learned(
        self, given: Observation, blur: PlaneOperator, networks: Networks, check: Callable[[], None]
    ) -> Tensor:
        """Restore the scene with the network. Saturated lamps are taken out first, and put back."""
        observed, sensor, size = given, self.channel.sensor, self.kernel.shape[-1]
        model_noise = _MODEL_NOISE * (self.kernel_error - _MEASURED_ERROR)
        kernel_error = min(1.0, self.kernel_error * self.smoothness**0.5)
        start, lamps = stages.first_guess(observed, blur), torch.zeros_like(observed.values)
        if (mended := _without_faint_outliers(observed, blur, start)) is not observed:
            observed, start = mended, stages.first_guess(mended, blur)
        if sensor.saturates:
            bright = stages.unclip_highlights(observed, blur, check, sensor.ceiling)
            lamps = stages.lamps_in(bright, sensor.ceiling, size)
            if lamps.any():
                observed = stages.without_glare(observed, blur.forward(lamps), kernel_error)
                start = stages.first_guess(observed, blur)
            near = filters.box_mean((observed.saturated > 0.5).float(), size * 3 // 2) > 0
            start = torch.where(near, bright - lamps, start)
        noise = observed.noise.field(observed.values, self.smoothness * self.noise_gain)
        noise = replace(
            noise,
            deviation=(noise.deviation.square() + model_noise**2).sqrt(),
            typical=(noise.typical.square() + model_noise**2).sqrt(),
        )
        weighted = observed
        if self.edge_error:
            weighted = _with_uncertain_edges(observed, self.edge_error, noise.deviation)
        latent = stages.restore_plane(
            networks.restorer,
            weighted,
            blur,
            start,
            noise,
            kernel_error,
            check,
            sensor.dark_on_bright,
        )
        latent = stages.refit_flux(latent, observed, blur) + lamps
        if lamps.any():  # The rest of a broad light is hidden by the glare of its own core.
            white = (given.saturated > 0) & (bright > sensor.ceiling)
            broad = filters.box_mean(white.float(), 2) > 0.5
            latent = torch.where(white & broad, latent.maximum(bright), latent)
        return latent


def _iterates(observed: Observation, blur: PlaneOperator) -> Iterator[Iterate]:
    start = blur.adjoint(local_level(observed.values)) - observed.background
    return RichardsonLucy(observed, blur).iterates(start.clamp_(min=1e-3))


def _without_faint_outliers(
    observed: Observation, blur: PlaneOperator, start: Tensor
) -> Observation:
    """Where outliers abound, many are too faint to see at once. No blurred scene explains those."""
    lone = filters.median(observed.measured) > observed.measured
    if lone.float().mean() < _MANY_OUTLIERS:
        return observed
    misfit = observed.residual(blur.forward(start)).abs()
    wild = misfit > _WILD * observed.noise.deviation(local_level(observed.values))
    wild &= misfit >= filters.maximum(misfit)
    values = torch.where(wild, filters.median(observed.values), observed.values)
    return replace(observed, values=values).weighted((~wild).float())


def _darkest_level(observed: Observation) -> float:
    """Return the first percentile of the local means."""
    levels = filters.box_mean(observed.values, 3)[observed.measured > 0]
    return levels.kthvalue(1 + len(levels) // 100).values.item() if len(levels) else -torch.inf


def _with_uncertain_edges(
    observed: Observation, edge_error: float, deviation: Tensor
) -> Observation:
    """Weight steep pixels less. An edge that is slightly out of place would ring far around."""
    variance = edge_error**2 * filters.box_mean(squared_length(gradient(observed.values)), 1)
    return observed.weighted(1 / (1 + variance / deviation.square()))
