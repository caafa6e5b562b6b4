"""Whether pixels were decoded from a JPEG, and how large an error that left."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

_WHITE = 255
_BLOCK = 8
_SIDE = 192
_LUMA = (0.299, 0.587, 0.114)
# The lowest frequencies of a block, which keep values other than zero even under blur.
_FREQUENCIES = ((0, 1), (1, 0), (1, 1))
_STEPS = np.arange(1, 33)
# In deviations of chance, among two thousand combinations of grid and step.
_SURE = 6.5
_MIN_DISTINCT = 12
# In codes: the error that restores best, about the same at qualities from 70 to 95.
_MIN_ERROR, _MIN_COLOUR_ERROR = 1.3, 2.0
_COLOUR_WIDTH = 1.5


@dataclass(frozen=True)
class Compression:
    """What JPEG left in a plane, in the plane's own units."""

    white: float
    error: float
    """The standard deviation that the artefacts and the noise under them amount to."""

    @classmethod
    def of(cls, pixels: NDArray[Any]) -> "Compression | None":
        """Return None unless ``(channels, h, w)`` pixels show JPEG's blocks."""
        if (white := _white(pixels)) is None:
            return None
        luma = np.tensordot(_LUMA, pixels, 1) if len(pixels) == len(_LUMA) else pixels[0]
        luma = np.nan_to_num(luma * (_WHITE / white), nan=0, posinf=0, neginf=0).astype(np.float32)
        if not _on_lattice(_busiest(luma)):
            return None
        # JPEG drops the finest detail, so the noise shows only at half that frequency.
        middling = np.diff(np.diff(luma[::2, ::2], 2, 0), 2, 1) / 6
        noise = 1.2 * float(np.median(np.abs(middling)))
        least = _MIN_COLOUR_ERROR if len(pixels) == len(_LUMA) else _MIN_ERROR
        return cls(white, math.hypot(least, noise) * white / _WHITE)


def with_smooth_colour(rgb: NDArray[Any]) -> NDArray[Any]:
    """Remove the fine colour of ``(3, h, w)``. JPEG stores none, so a restoration made it up."""
    luma = np.tensordot(_LUMA, rgb, 1)
    known = np.isfinite(luma)

    def smooth(image: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(ndimage.gaussian_filter(image, _COLOUR_WIDTH, axes=(-2, -1)))

    colour = smooth(np.where(known, rgb - luma, 0)) / np.maximum(smooth(known * 1.0), 1e-6)
    return np.where(known, luma + colour, rgb)


def _white(pixels: NDArray[Any]) -> float | None:
    """Return the value of white if the pixels have 8 bits: 255, or 1 for floats scaled by it."""
    few = pixels[..., ::5, ::5].astype(np.float64)
    few = few[np.isfinite(few)]
    if not few.size or few.min() < 0 or few.max() > _WHITE:
        return None
    white = _WHITE if few.max() > 1 else 1
    codes = few * (_WHITE / white)
    return white if np.abs(codes - codes.round()).max() < 1e-3 else None


def _on_lattice(luma: NDArray[Any]) -> bool:
    """Tell whether the blocks' cosine transforms are quantised, wherever a crop has put them."""
    rows, columns = (side // _BLOCK - 1 for side in luma.shape)
    if min(rows, columns) < 3:
        return False
    waves = fft.dct(np.eye(_BLOCK, dtype=np.float32), axis=0, norm="ortho")
    blocks = np.lib.stride_tricks.sliding_window_view(luma, (_BLOCK, _BLOCK))
    blocks = blocks[: rows * _BLOCK, : columns * _BLOCK]
    patterns = np.stack([np.outer(waves[down], waves[across]) for down, across in _FREQUENCIES])
    sizes = np.abs(np.tensordot(patterns, blocks, ([1, 2], [2, 3])))
    sizes = sizes.reshape(-1, rows, _BLOCK, columns, _BLOCK).transpose(0, 2, 4, 1, 3)
    sizes = np.sort(sizes.reshape(len(patterns), _BLOCK**2, -1))
    # A drawing repeats a few values, which say no more for being many.
    fresh = np.diff(sizes, prepend=-1) > 1e-3
    fits = np.stack([_fit(sizes, fresh, int(step)) for step in _STEPS], -1)
    return bool(fits.max(-1).sum(0).max() > _SURE * len(patterns) ** 0.5)


def _fit(sizes: NDArray[Any], fresh: NDArray[Any], step: int) -> NDArray[Any]:
    """Return by how many deviations the values crowd the multiples of a step, zero aside."""
    counted = fresh & (sizes > step / 2)
    crowding = (np.cos(sizes * np.float32(2 * np.pi / step)) * counted).sum(-1)
    return np.asarray(crowding / np.sqrt(np.maximum(counted.sum(-1), _MIN_DISTINCT) / 2))


def _busiest(luma: NDArray[Any]) -> NDArray[Any]:
    """Return the square in which most blocks have a slope."""
    corners = [range(0, max(1, side - _SIDE + 1), _SIDE // 2) for side in luma.shape]
    squares = [luma[r : r + _SIDE, c : c + _SIDE] for r in corners[0] for c in corners[1]]
    return max(squares, key=lambda square: (np.abs(np.diff(square[::6, ::6])) > 2).sum())
