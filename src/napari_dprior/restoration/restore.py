"""The final, non-blind restoration of one channel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from napari_dprior.blur import kernels
from napari_dprior.blur.fourier import Shape, gradient, shape_of, squared_length, transfer
from napari_dprior.blur.protocol import Blur
from napari_dprior.blur.tiled import TiledBlur, even_edges
from napari_dprior.blur.uniform import UniformBlur
from napari_dprior.restoration import flux, highlights
from napari_dprior.restoration.classic import Schedule, best_schedule, richardson_lucy
from napari_dprior.restoration.stages import first_guess, restored, total_variation
from napari_dprior.sensor import filters
from napari_dprior.sensor.canvas import Canvas
from napari_dprior.sensor.model import Sensor

MEASURED_DOUBT = 0.2
_ESTIMATED_DOUBT = 0.55
GRID_DOUBT = 0.75
# A kernel of this many pixels leaves so little fine detail that its own is a guess.
_BROAD_AREAS, _BROAD_DOUBT = (100, 400), 0.8
# No hand moves a camera this far without turning it a little.
_LONG_RADII, _LONG_DOUBT = (15, 30), 0.9
# The noise that a unit of doubt adds. It helps real shake, and costs simulated blur a little.
_MODEL_ERROR = 0.01
_LEAST_TV, _TV_ITERATIONS = 1e-3, 30


def doubt_of_estimate(kernel: Tensor) -> float:
    """Return how wrong the restorer should take an estimated kernel, or grid, to be."""
    if kernel.ndim > 2:
        return GRID_DOUBT
    broad = np.interp(kernels.area(kernel), _BROAD_AREAS, (_ESTIMATED_DOUBT, _BROAD_DOUBT))
    long = np.interp(kernels.radius(kernel), _LONG_RADII, (_ESTIMATED_DOUBT, _LONG_DOUBT))
    return float(max(broad, long))


@dataclass(frozen=True)
class Placement:
    """Where a tile lies in its plane, which decides the local kernels that it meets."""

    corner: Shape
    plane_shape: Shape


class Deconvolution:
    """A ``(1, 1, h, w)`` plane, with NaN for missing pixels, and its kernel or grid of them."""

    def __init__(
        self,
        plane: Tensor,
        sensor: Sensor,
        kernel: Tensor,
        placement: Placement,
        check: Callable[[], None],
    ) -> None:
        self._plane, self._sensor, self._check = plane, sensor, check
        self._size = max(shape_of(kernel))
        self._canvas = sensor.observe(plane).periodic(self._size)
        self._blur = _operator(kernel, placement, shape_of(plane), self._canvas)

    def learned(self, doubt: float, edge_error: float, smoothness: float) -> Tensor:
        """Return the sharp canvas by total variation and the restorer."""
        canvas, blur, sensor = self._canvas, self._blur, self._sensor
        error = _MODEL_ERROR * (doubt - MEASURED_DOUBT)
        doubt = min(1.0, doubt * smoothness**0.5)
        start, lamps = first_guess(canvas, blur), torch.zeros_like(canvas.values)
        if sensor.saturates:
            bright = highlights.unclipped(canvas, blur, self._check, sensor.ceiling)
            lamps = highlights.lamps_in(bright, sensor.ceiling, self._size)
            if lamps.any():
                canvas = highlights.without_glare(
                    canvas, blur.forward(lamps), sensor.typical, doubt
                )
                start = first_guess(canvas, blur)
            clipped = (canvas.below - canvas.above > 0.5).float()
            near = filters.box_mean(clipped, self._size * 3 // 2) > 0
            start = torch.where(near, bright - lamps, start)
        noise = sensor.field(canvas.values, smoothness)
        noise = replace(
            noise,
            deviation=(noise.deviation.square() + error**2).sqrt(),
            typical=(noise.typical.square() + error**2).sqrt(),
        )
        trusted = _with_unsure_edges(canvas, edge_error, noise.deviation) if edge_error else canvas
        latent = restored(trusted, blur, start, noise, doubt, self._check, sensor.dark_on_bright)
        latent = flux.refitted(latent, canvas, blur) + lamps
        if lamps.any():  # The rest of a broad light is hidden by the glare of its own core.
            white = (self._canvas.above < self._canvas.below) & (bright > sensor.ceiling)
            broad = filters.box_mean(white.float(), 2) > 0.5
            latent = torch.where(white & broad, latent.maximum(bright), latent)
        return self._within_limits(latent)

    def total_variation(self, smoothness: float) -> Tensor:
        """Return the sharp canvas by total variation alone, as the paper's method ends."""
        canvas, blur = self._canvas, self._blur
        weight = canvas.values.new_tensor(smoothness * (_LEAST_TV + 8 * self._sensor.typical**2))
        start = first_guess(canvas, blur)
        return self._within_limits(
            total_variation(canvas, blur, start, weight, _TV_ITERATIONS, self._check)
        )

    def classic(self, schedule: Schedule) -> Tensor:
        """Return the sharp canvas by Richardson-Lucy."""
        return self._within_limits(richardson_lucy(self._canvas, self._blur, schedule, self._check))

    def schedule(self, black: float, smoothness: float) -> Schedule:
        """Return as much of `classic` as the data supports."""
        noise = self._sensor.field(self._canvas.values)
        best = best_schedule(self._canvas, self._blur, black, noise, self._check)
        return replace(best, iterations=max(1, round(best.iterations / smoothness**0.5)))

    def image(self, latent: Tensor) -> Tensor:
        """Cut a sharp canvas to the plane; missing pixels stay NaN."""
        return torch.where(self._plane.isfinite(), self._cut(latent), torch.nan)

    def residual(self, latent: Tensor) -> Tensor:
        """Return the plane less the blur of a sharp canvas, in units of the noise."""
        reblurred = self._cut(self._blur.forward(latent))
        return (self._plane - reblurred) / self._sensor.noise.deviation(reblurred)

    def _cut(self, canvas: Tensor) -> Tensor:
        return canvas[..., : self._plane.shape[-2], : self._plane.shape[-1]]

    def _within_limits(self, latent: Tensor) -> Tensor:
        """Clip what the detector clipped, as in a sharp exposure."""
        sensor, inside = self._sensor, self._cut(latent)
        seen = torch.where(self._cut(self._canvas.below) > 0, self._plane, 0.5)
        inside.copy_(flux.raised_to(inside, seen.clamp(max=sensor.floor)))
        inside.clamp_(max=seen.clamp(min=sensor.ceiling))
        return latent


def _with_unsure_edges(canvas: Canvas, edge_error: float, deviation: Tensor) -> Canvas:
    """Trust steep pixels less. An edge that is slightly out of place would ring far around."""
    variance = edge_error**2 * filters.box_mean(squared_length(gradient(canvas.values)), 1)
    return canvas.weighted(1 / (1 + variance / deviation.square()))


def _operator(kernel: Tensor, placement: Placement, shape: Shape, canvas: Canvas) -> Blur:
    if kernel.ndim == 2:
        return UniformBlur(transfer(kernel, canvas.shape), canvas.shape)
    edges: list[Sequence[float]] = []
    for axis in (0, 1):
        lines = even_edges(placement.plane_shape[axis], kernel.shape[axis])
        lines = [line - placement.corner[axis] for line in lines]
        # A cell that reaches only a little way into a tile's halo is left to its neighbour.
        reach = (lines[1] - lines[0]) / 4
        inner = [n for n in range(1, len(lines) - 1) if reach <= lines[n] <= shape[axis] - reach]
        first = inner[0] - 1 if inner else sum(line < shape[axis] / 2 for line in lines) - 1
        kernel = kernel.narrow(axis, first, len(inner) + 1)
        edges.append([0, *(lines[n] for n in inner), shape[axis]])
    return TiledBlur(kernel, (edges[0], edges[1]), canvas.shape)
