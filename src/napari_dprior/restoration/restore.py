"""The final, non-blind restoration of one channel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from napari_dprior.blur.fourier import Shape, laplacian, shape_of, transfer
from napari_dprior.blur.protocol import Blur
from napari_dprior.blur.tiled import TiledBlur, even_edges
from napari_dprior.blur.uniform import UniformBlur
from napari_dprior.restoration.highlights import unclipped
from napari_dprior.restoration.stages import first_guess, restored
from napari_dprior.sensor import filters
from napari_dprior.sensor.canvas import Canvas
from napari_dprior.sensor.model import Sensor

MEASURED_DOUBT = 0.35
ESTIMATED_DOUBT = 0.55
GRID_DOUBT = 0.75
_ITERATIONS = 9
_FLUX_DAMPING = 300


@dataclass(frozen=True)
class Placement:
    """Where a tile lies in its plane, which decides the local kernels that it meets."""

    corner: Shape
    plane_shape: Shape


def restore(
    plane: Tensor,
    sensor: Sensor,
    kernel: Tensor,
    placement: Placement,
    *,
    doubt: float,
    smoothness: float,
    check: Callable[[], None],
) -> Tensor:
    """Deconvolve ``(1, 1, h, w)`` by one kernel or a grid; missing pixels stay NaN."""
    height, width = shape_of(plane)
    seen = sensor.observe(plane)
    canvas = seen.periodic(max(shape_of(kernel)))
    blur = _operator(kernel, placement, seen.shape, canvas)
    start = first_guess(canvas, blur)
    if (clipped := canvas.below - canvas.above).any():
        near = filters.box_mean(clipped, max(shape_of(kernel)) * 3 // 2) > 0
        start = torch.where(near, unclipped(canvas, blur, check), start)
    latent = restored(
        canvas,
        blur,
        start,
        smoothness * sensor.deviation(filters.box_mean(canvas.values, 1)),
        smoothness * sensor.noise,
        min(1.0, doubt * smoothness**0.5),
        _ITERATIONS,
        check,
    )
    # Fitting the broadest scales again leaves the network no say in the flux.
    damping = _FLUX_DAMPING * laplacian(blur.tile_shape, plane.device)
    latent += blur.correction(canvas.residual(blur.forward(latent)), damping)
    # What the detector clipped stays clipped, as in a sharp exposure.
    limits = seen.values.clamp(max=sensor.floor), seen.values.clamp(min=sensor.ceiling)
    return torch.where(plane.isfinite(), latent[..., :height, :width].clamp(*limits), torch.nan)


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
