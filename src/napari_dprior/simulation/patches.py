"""Sharp training patches, at the paper's scales."""

from collections.abc import Sequence

import numpy as np
import torch
from torch.nn import functional

from napari_dprior.simulation.kernels import Array

SCALES = (1.0, 0.7, 0.5, 0.35, 0.25)
PATCH = 64
_FLAT = 0.03


def at_unit_contrast(plane: Array) -> list[Array]:
    """Return the plane scaled to about 0 to 1, or nothing if it is blank."""
    low, high = np.percentile(plane, [0.1, 99.9])
    return [((plane - low) / (high - low)).astype(np.float32)] if high > low else []


def rescale(image: Array, scale: float) -> Array:
    """Shrink a plane with anti-aliasing."""
    size = [max(1, round(side * scale)) for side in image.shape]
    batch = torch.from_numpy(image)[None, None]
    return functional.interpolate(batch, size, mode="bicubic", antialias=True)[0, 0].numpy()


def random_crop(rng: np.random.Generator, image: Array, side: int) -> Array:
    """Return a square in one of its eight orientations, mirroring an image that is too small."""
    image = np.pad(image, [(0, max(0, side - n)) for n in image.shape], "symmetric")
    top, left = (rng.integers(n - side + 1) for n in image.shape)
    crop = np.rot90(image[top : top + side, left : left + side], int(rng.integers(4)))
    return crop[::-1] if rng.random() < 0.5 else crop


class SharpImages:
    """Planes of unit contrast at every training scale, drawn by weight."""

    def __init__(self, planes: Sequence[Array], weights: Sequence[float] | None = None) -> None:
        weights = weights or [1.0] * len(planes)
        self._pyramids = [[rescale(plane, scale) for scale in SCALES] for plane in planes]
        self._chances = np.array(weights) / sum(weights)

    def crop(self, rng: np.random.Generator, level: int, side: int) -> Array:
        """Return a square whose middle is not flat, as far as a few draws can find one."""
        margin = max(0, (side - PATCH) // 2)
        for _ in range(20):
            pyramid = self._pyramids[rng.choice(len(self._pyramids), p=self._chances)]
            crop = random_crop(rng, pyramid[level], side)
            if crop[margin : side - margin, margin : side - margin].std() > _FLAT:
                break
        return crop
