"""The faint offsets that a camera adds to each column or row."""

import torch
from torch import Tensor
from torch.nn import functional

_LEAST_SIDE = 48
# In standard errors. Less agreement between the halves of the lines may be chance.
_LEAST_AGREEMENT = 4.0
# In units of a pixel's variance. Stronger stripes are taken for the specimen's own.
_MOST_VARIANCE = 1.0


def stripes(values: Tensor, deviation: Tensor) -> Tensor:
    """Return the pattern of columns and rows in ``(1, 1, h, w)``; mostly there is none."""
    if min(values.shape[-2:]) < _LEAST_SIDE:
        return torch.zeros_like(values)
    plane, weights = values[0, 0], deviation[0, 0] ** -2
    pattern = _columns(plane, weights) + _columns(plane.T, weights.T)[:, None]
    return pattern[None, None]


def _columns(plane: Tensor, weights: Tensor) -> Tensor:
    """Offsets are white across the columns, and the same from top to bottom; a scene is not."""
    width, variance = plane.shape[1], weights.reciprocal().median()
    detail = (plane.diff(2, 1) / 6**0.5).clamp(-3 * variance.sqrt(), 3 * variance.sqrt())
    top, bottom = (half.mean(0) for half in detail.chunk(2))
    agreement = (top * bottom).sign().mean() * width**0.5
    strength = ((top + bottom).abs().median() ** 2 - (top - bottom).abs().median() ** 2) * 0.55
    if agreement < _LEAST_AGREEMENT or not 0 < strength < _MOST_VARIANCE * variance:
        return plane.new_zeros(width)
    shares = (weights[:, 1:] + weights[:, :-1]) / 2
    profile = functional.pad(((plane.diff(1, 1) * shares).sum(0) / shares.sum(0)).cumsum(0), (1, 0))
    spectrum = torch.fft.rfft(torch.cat([profile, profile.flip(0)]), norm="ortho")
    # A Wiener filter leaves alone the frequencies at which the scene's own profile is stronger.
    seen = functional.avg_pool1d(spectrum.abs().square()[None], 25, 1, 12, count_include_pad=False)
    offsets = torch.fft.irfft(spectrum * (strength / seen[0]).clamp(max=1), norm="ortho")[:width]
    offsets = offsets.clamp(-3 * strength.sqrt(), 3 * strength.sqrt())
    return offsets - offsets.mean()
