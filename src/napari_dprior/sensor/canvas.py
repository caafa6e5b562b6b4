"""The blurred image, with what is known about each pixel."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.blur.fourier import Shape, fast_size, gradient, shape_of

_CELL = 4


@dataclass(frozen=True)
class Canvas:
    """Observed ``(batch, 1, h, w)`` values; at missing pixels they are only a first guess."""

    values: Tensor
    above: Tensor
    """1 where the blurred scene cannot lie above `values`: measured, and not saturated."""
    below: Tensor
    """1 where it cannot lie below: measured."""

    @property
    def shape(self) -> Shape:
        return shape_of(self.values)

    def residual(self, reblurred: Tensor) -> Tensor:
        """Return the misfit that the data can vouch for."""
        misfit = self.values - reblurred
        return torch.addcmul(misfit.clamp(min=0) * self.below, misfit.clamp(max=0), self.above)

    def weighted(self, trust: Tensor) -> "Canvas":
        """Count each pixel's misfit by its `trust`, from 0 to 1."""
        return Canvas(self.values, self.above * trust, self.below * trust)

    def periodic(self, kernel_size: int) -> "Canvas":
        """Extend the bottom and right with unknown pixels, so that no blur wraps around."""
        down, across = (fast_size(side + kernel_size + 3) - side for side in self.shape)
        values = self.values
        for axis, count in ((-2, down), (-1, across)):
            # The ramp starts flat, since the nearest pixels are blurred into the image.
            ramp = torch.linspace(-0.5, 1.5, count, device=values.device).clamp(0, 1)
            ends = values.narrow(axis, -1, 1), values.narrow(axis, 0, 1)
            bridge = torch.lerp(*ends, ramp[:, None] if axis == -2 else ramp)
            values = torch.cat([values, bridge], axis)
        above, below = (functional.pad(m, (0, across, 0, down)) for m in (self.above, self.below))
        return Canvas(values, above, below)

    def shrunk(self, scale: float) -> "Canvas":
        """Return a smaller, anti-aliased canvas."""
        if scale == 1:
            return self

        def resample(image: Tensor) -> Tensor:
            return functional.interpolate(
                image, None, scale, "bilinear", recompute_scale_factor=False, antialias=True
            )

        above, below = (
            (resample(mask) > 0.8).float() if mask.min() < 1 else None
            for mask in (self.above, self.below)
        )
        values = resample(self.values)
        known = torch.ones_like(values)
        return Canvas(values, known if above is None else above, known if below is None else below)

    def informative(self, side: int) -> "Canvas":
        """Crop each plane to the square with the most edges of both directions."""
        height, width = (min(side, length) for length in self.shape)
        if 1.2 * height * width >= self.shape[0] * self.shape[1] or min(self.shape) < 2 * _CELL:
            return self
        doubtful = functional.avg_pool2d(1 - self.above, _CELL)
        usable = functional.max_pool2d(doubtful, 5, 1, 2) < 0.2
        edges = (gradient(functional.avg_pool2d(self.values, _CELL)).abs().pow(1.5) * usable)[
            :, :, 0, :-1, :-1
        ]
        window = (height // _CELL - 1, width // _CELL - 1)
        scores = functional.avg_pool2d(edges, window, _CELL).prod(0)
        corners = [divmod(int(score.argmax()), score.shape[1]) for score in scores]
        tops = [min(row * _CELL**2, self.shape[0] - height) for row, _ in corners]
        lefts = [min(column * _CELL**2, self.shape[1] - width) for _, column in corners]
        return self.map(
            lambda planes: torch.stack(
                [
                    plane[:, top : top + height, left : left + width]
                    for plane, top, left in zip(planes, tops, lefts, strict=True)
                ]
            )
        )

    def share_of_edges_unclipped(self) -> float:
        """Return how much of the edges' energy lies well away from saturated pixels."""
        values, clipped = (
            functional.avg_pool2d(image, _CELL) for image in (self.values, self.below - self.above)
        )
        energy = gradient(values).square().sum(0)[..., :-1, :-1] + 1e-12
        away = functional.max_pool2d(clipped, 13, 1, 6)[..., :-1, :-1] < 0.5
        return ((energy * away).sum() / energy.sum()).item()

    def map(self, change: Callable[[Tensor], Tensor]) -> "Canvas":
        """Apply one change to the values and to both masks."""
        return Canvas(change(self.values), change(self.above), change(self.below))
