"""Small neighbourhood filters on ``(batch, 1, h, w)``."""

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.operators.fourier import gradient, squared_length


def box_mean(image: Tensor, radius: int) -> Tensor:
    """Return the mean over a square, with the border repeated."""
    side = 2 * radius + 1
    padded = functional.pad(image, (radius,) * 4, mode="replicate")
    return padded.unfold(-2, side, 1).mean(-1).unfold(-1, side, 1).mean(-1)


def squared_slopes(image: Tensor, radius: int) -> Tensor:
    """Return the mean squared slope around each pixel, of the image smoothed against its noise."""
    return box_mean(squared_length(gradient(box_mean(image, 2))), radius)


def median(image: Tensor) -> Tensor:
    """Return the 3 by 3 median, by comparisons alone: sorting is ten times slower."""
    a, b, c = _neighbours(functional.pad(image, (1,) * 4, mode="reflect"), -2)
    lows = _neighbours(a.minimum(b).minimum(c), -1)
    highs = _neighbours(a.maximum(b).maximum(c), -1)
    return _middle(
        lows[0].maximum(lows[1]).maximum(lows[2]),
        _middle(*_neighbours(_middle(a, b, c), -1)),
        highs[0].minimum(highs[1]).minimum(highs[2]),
    )


def maximum(image: Tensor) -> Tensor:
    """Return the 3 by 3 maximum."""
    image = functional.pad(image, (1,) * 4, mode="replicate")
    for axis in (-2, -1):
        a, b, c = _neighbours(image, axis)
        image = a.maximum(b).maximum(c)
    return image


def box_maximum(image: Tensor, radius: int) -> Tensor:
    """Return the maximum over a square, by windows that double."""
    image = functional.pad(image, (radius,) * 4, mode="replicate")
    for axis in (-2, -1):
        width = 1
        while step := min(width, 2 * radius + 1 - width):
            length = image.shape[axis] - step
            image = image.narrow(axis, 0, length).maximum(image.narrow(axis, step, length))
            width += step
    return image


def filled(image: Tensor, known: Tensor) -> Tensor:
    """Replace unknown pixels by a smooth guess from the known ones around them."""
    image = torch.where(known, image, 0)
    if known.all() or not known.any():
        return image
    weight = functional.avg_pool2d(known.float(), 2, ceil_mode=True)
    coarse = functional.avg_pool2d(image, 2, ceil_mode=True) / weight.clamp(min=1e-6)
    guess = functional.interpolate(filled(coarse, weight > 0), scale_factor=2.0, mode="bilinear")
    return torch.where(known, image, guess[..., : image.shape[-2], : image.shape[-1]])


def _neighbours(padded: Tensor, axis: int) -> list[Tensor]:
    return [padded.narrow(axis, start, padded.shape[axis] - 2) for start in range(3)]


def _middle(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return a.minimum(b).maximum(a.maximum(b).minimum(c))
