"""What the detector did to an image: noise, clipping, and hot or dead pixels."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.sensor import filters
from napari_dprior.sensor.noise import Noise, local_level
from napari_dprior.sensor.observation import Observation
from napari_dprior.sensor.stripes import stripes

_CLIP_MARGIN = 0.06
_PAGE_SHARE = 0.03
_INK_SHARE = 0.15
# Counts have a longer tail than a Gaussian, by about this many photons.
_TAIL_PHOTONS = 5


@dataclass(frozen=True)
class Sensor:
    """A model of one image of about unit contrast, in which NaN marks a missing pixel."""

    noise: Noise
    floor: float
    ceiling: float
    """Where the values are clipped; infinite if they are not."""
    saturates: bool
    """Whether the ceiling hides brighter highlights. A white page only touches it."""
    dark_on_bright: bool = False
    margin: float = _CLIP_MARGIN
    """Values this near the ceiling may be clipped ones, moved by noise or compression."""

    @classmethod
    def measure(cls, plane: Tensor, hidden: Noise | None = None) -> "Sensor":
        """Fit the model to ``(1, 1, h, w)``, which has at least the noise that is `hidden`."""
        known = plane.isfinite()
        values = filters.filled(plane, known)
        smooth = filters.median(values)
        noise = Noise.measure(values, known)
        wild = _outliers(values, smooth, noise)
        if wild.sum() > 1e-4 * wild.numel():
            noise = Noise.measure(torch.where(wild, smooth, values), known)
        sound = values[known & ~wild]
        if hidden and hidden.deviation(sound.mean()) > noise.deviation(sound.mean()):
            noise = replace(hidden, filtered=noise.filtered)
        noise = replace(noise, typical=noise.deviation(sound.mean()).item())
        top, bottom = _plateau(smooth[known]), -_plateau(-smooth[known])
        # A plateau with sound pixels beyond it is a flat object, not a limit.
        ceiling = top if top > bottom and (sound > top).float().mean() < 1e-4 else math.inf
        floor = bottom if (sound < bottom).float().mean() < 1e-4 else -math.inf
        share = (sound > ceiling - _CLIP_MARGIN).float().mean().item()
        # Blur turns ink grey, so a page has much white and little black; a night sky has both.
        page = share > _PAGE_SHARE and (sound < 0.25).float().mean().item() < min(share, _INK_SHARE)
        saturates = share > 0 and not page
        negative = is_dark_on_bright(sound) and not saturates
        return cls(noise, floor, ceiling, saturates, negative)

    def observe(self, image: Tensor) -> Observation:
        """Remove the camera's stripes, and mark the missing, hot and saturated values.

        The detector exposes each plane on its own, so leading axes are treated plane by plane.
        """
        values, measured = image.new_empty(image.shape), image.new_empty(image.shape)
        unsaturated = image.new_empty(image.shape) if self.saturates else measured
        for index in np.ndindex(image.shape[:-2]):
            plane = image[index][None, None]
            known = plane.isfinite()
            plane = filters.filled(plane, known)
            smooth = filters.median(plane)
            wild = _outliers(plane, smooth, self.noise)
            plane = torch.where(wild, smooth, plane)
            measured[index] = (known & ~wild)[0, 0]
            if self.saturates:
                unsaturated[index] = measured[index] * (plane[0, 0] < self.ceiling - self.margin)
            values[index] = (plane - stripes(plane, self.noise.deviation(local_level(plane))))[0, 0]
        return Observation(values, unsaturated, measured, self.noise)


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


def is_dark_on_bright(values: Tensor) -> bool:
    """Tell ink, stain or absorption, in values of unit contrast, from things that shine."""
    return bool(values.median() > values.mean().clamp(min=0.5))


def _outliers(values: Tensor, smooth: Tensor, noise: Noise) -> Tensor:
    """Find lone pixels that neither noise, texture nor an edge explains."""
    jump = (values - smooth).abs()
    relief = filters.maximum(smooth) + filters.maximum(-smooth)
    chance = 4.5 * noise.deviation(smooth) + _TAIL_PHOTONS * noise.shot
    wild = jump > chance + filters.median(jump) + 0.5 * relief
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
