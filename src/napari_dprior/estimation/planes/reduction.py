"""Make observed planes smaller for the kernel search: by shrinking them, or by cropping."""

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.operators.fourier import gradient
from napari_dprior.sensor.noise import NOISE_FLOOR, Noise
from napari_dprior.sensor.observation import Observation

_CELL = 4


def resampled(planes: Tensor, scale: float) -> Tensor:
    """Shrink planes, with anti-aliasing."""
    return functional.interpolate(
        planes, None, scale, "bilinear", recompute_scale_factor=False, antialias=True
    )


def shrunk(observed: Observation, scale: float) -> Observation:
    """Return smaller, anti-aliased planes. Their noise is weaker, and about white."""
    values = resampled(observed.values, scale)
    known = torch.ones_like(values)
    unsaturated, measured = (
        (resampled(mask, scale) > 0.8).float() if mask.min() < 1 else known
        for mask in (observed.unsaturated, observed.measured)
    )
    typical = max(NOISE_FLOOR, 0.7 * scale * observed.noise.typical)
    return Observation(values, unsaturated, measured, Noise(typical**2, typical=typical))


def informative(observed: Observation, side: int) -> Observation:
    """Crop each plane to the square with the most edges of both directions."""
    height, width = (min(side, length) for length in observed.shape)
    if (
        1.2 * height * width >= observed.shape[0] * observed.shape[1]
        or min(observed.shape) < 2 * _CELL
    ):
        return observed
    unusable = functional.avg_pool2d(1 - observed.unsaturated, _CELL)
    usable = functional.max_pool2d(unusable, 5, 1, 2) < 0.2
    edges = (gradient(functional.avg_pool2d(observed.values, _CELL)).abs().pow(1.5) * usable)[
        :, :, 0, :-1, :-1
    ]
    window = (height // _CELL - 1, width // _CELL - 1)
    scores = functional.avg_pool2d(edges, window, _CELL).prod(0)
    corners = [divmod(int(score.argmax()), score.shape[1]) for score in scores]
    tops = [min(row * _CELL**2, observed.shape[0] - height) for row, _ in corners]
    lefts = [min(column * _CELL**2, observed.shape[1] - width) for _, column in corners]
    return observed.cropped(
        lambda planes: torch.stack(
            [
                plane[:, top : top + height, left : left + width]
                for plane, top, left in zip(planes, tops, lefts, strict=True)
            ]
        )
    )


def share_of_edges_unclipped(observed: Observation) -> float:
    """Return how much of the edges' energy lies well away from saturated pixels."""
    values, clipped = (
        functional.avg_pool2d(image, _CELL) for image in (observed.values, observed.saturated)
    )
    energy = gradient(values).square().sum(0)[..., :-1, :-1] + 1e-12
    away = functional.max_pool2d(clipped, 13, 1, 6)[..., :-1, :-1] < 0.5
    return ((energy * away).sum() / energy.sum()).item()
