"""What the detector did to a plane: noise, clipping, and hot or dead pixels."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.sensor import filters
from napari_dprior.sensor.canvas import Canvas

NOISE_FLOOR = 0.003
"""Demosaicing and compression hide noise from a high-pass filter, so never trust less."""

_BLOCK = 8
_CLIP_MARGIN = 0.06
_PAGE_SHARE = 0.03
_INK_SHARE = 0.15


@dataclass(frozen=True)
class Sensor:
    """A model of one plane of about unit contrast, in which NaN marks a missing pixel."""

    read_variance: float
    shot_variance: float
    """Variance added by each unit of intensity above 0."""
    noise: float
    """The standard deviation of a typical pixel."""
    floor: float
    ceiling: float
    """Where the values are clipped; infinite if they are not."""
    saturates: bool
    """Whether the ceiling hides brighter highlights. A white page only touches it."""

    @classmethod
    def measure(cls, plane: Tensor) -> "Sensor":
        """Fit the model to ``(1, 1, h, w)``."""
        known = plane.isfinite()
        values = filters.filled(plane, known)
        smooth = filters.median(values)
        read, shot = _noise_model(values, known)
        wild = _outliers(values, smooth, _deviation(read, shot, smooth))
        if wild.sum() > 1e-4 * wild.numel():
            read, shot = _noise_model(torch.where(wild, smooth, values), known)
        sound = values[known & ~wild]
        noise = _deviation(read, shot, sound).square().mean().sqrt().item()
        top, bottom = _plateau(smooth[known]), -_plateau(-smooth[known])
        # A plateau with sound pixels beyond it is a flat object, not a limit.
        ceiling = top if (sound > top).float().mean() < 1e-4 else math.inf
        floor = bottom if (sound < bottom).float().mean() < 1e-4 else -math.inf
        share = (sound > ceiling - _CLIP_MARGIN).float().mean().item()
        # Blur turns ink grey, so a page has much white and little black; a night sky has both.
        page = share > _PAGE_SHARE and (sound < 0.25).float().mean().item() < min(share, _INK_SHARE)
        return cls(read, shot, noise, floor, ceiling, share > 0 and not page)

    def deviation(self, values: Tensor) -> Tensor:
        """Return the standard deviation of the noise at these intensities."""
        return _deviation(self.read_variance, self.shot_variance, values)

    def observe(self, plane: Tensor) -> Canvas:
        """Mark the pixels that the data term must not trust."""
        known = plane.isfinite()
        values = filters.filled(plane, known)
        smooth = filters.median(values)
        wild = _outliers(values, smooth, self.deviation(smooth))
        values = torch.where(wild, smooth, values)
        below = (known & ~wild).float()
        above = below * (values < self.ceiling - _CLIP_MARGIN) if self.saturates else below
        return Canvas(values, above, below)


def contrast_range(plane: Tensor) -> tuple[float, float]:
    """Return the values that become 0 and 1, ignoring lone and missing pixels."""
    known = plane.isfinite()
    if not known.any():
        return 0.0, 0.0
    for values in (filters.median(filters.filled(plane, known))[known], plane[known]):
        tail = len(values) // 1000 + 1
        low, high = values.topk(tail, largest=False).values, values.topk(tail).values
        # Sparse spots on an even background can be fewer than the tail.
        for index in (-1, 0):
            if high[index] > low[index]:
                return low[index].item(), high[index].item()
    return low[0].item(), high[0].item()


def _deviation(read: float, shot: float, values: Tensor) -> Tensor:
    return (read + shot * values.clamp(0, 2)).clamp(min=NOISE_FLOOR**2).sqrt()


def _noise_model(values: Tensor, known: Tensor) -> tuple[float, float]:
    """Fit ``variance = read + shot * intensity`` to the finest detail, which blur has emptied."""
    detail = values.diff(4, -2).diff(4, -1) / 70
    block = min(_BLOCK, *detail.shape[-2:])
    variance = functional.avg_pool2d(detail.square(), block)
    level = functional.avg_pool2d(values[..., 2:-2, 2:-2], block).clamp(0, 2)
    whole = functional.avg_pool2d(known[..., 2:-2, 2:-2].float(), block) > 0.9
    usable = whole & (variance > 1e-10)
    if not usable.any():
        return 0.0, 0.0
    stride = 1 + int(usable.sum()) // 2000
    variance, level = variance[usable][::stride], level[usable][::stride]
    # Try each balance of the two terms; medians keep blocks with real detail from counting.
    ratios = torch.tensor([0.0, 0.5, 1, 2, 4, 8, 16, 32, 64], device=values.device)
    logs = (variance / (1 + ratios[:, None] * level)).log()
    reads = logs.median(1).values
    best = (logs - reads[:, None]).abs().mean(1).argmin()
    # The median of a block's variance lies under its mean.
    read = 1.1 * reads[best].exp().item()
    return read, read * ratios[best].item()


def _outliers(values: Tensor, smooth: Tensor, deviation: Tensor) -> Tensor:
    """Find lone pixels that neither noise, texture nor an edge explains."""
    jump = (values - smooth).abs()
    relief = filters.maximum(smooth) + filters.maximum(-smooth)
    wild = jump > 4.5 * deviation + filters.median(jump) + 0.5 * relief
    # The median also cuts real peaks and ridges, which a cubic through the neighbours follows.
    padded = functional.pad(values, (2,) * 4, mode="reflect")
    down, across = padded[..., 2:-2].diff(4, -2), padded[..., 2:-2, :].diff(4, -1)
    least, most = (f(down.abs(), across.abs()) / 6 - 0.01 for f in (torch.minimum, torch.maximum))
    # Along a pair of hot pixels, the cubic still misses by a third.
    return wild & (
        (least > 0.6 * jump) | (least > 0.25 * jump) & (most > 0.9 * jump - 0.01) & (jump > 0.15)
    )


def _plateau(values: Tensor) -> float:
    """Return the largest value if many more pixels share it than a smooth peak would give."""
    top = values.max()
    count = int((values == top).sum())
    return top.item() if count >= max(24, 1e-4 * len(values)) else math.inf
