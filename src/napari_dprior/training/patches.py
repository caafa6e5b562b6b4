"""Sharp training patches, and blurred-or-sharp batches for the classifier."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import signal
from torch import Tensor
from torch.nn import functional

from napari_dprior.training.kernels import Array, line_kernel, random_kernel

SCALES = (1.0, 0.7, 0.5, 0.35, 0.25)
PATCH = 64
_KERNELS_PER_SCALE = 400
_FLAT = 0.03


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


class ClassifierBatches:
    """Pairs of one patch, sharp and blurred, with the same noise level on both."""

    def __init__(self, images: SharpImages, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self._images = images
        # Shrinking a blurred image shrinks its kernel; below 5 px little blur would be left.
        self._kernels = [
            [
                (random_kernel if number % 6 else line_kernel)(
                    rng, max(5, round(scale * 7 * (51 / 7) ** rng.random())) | 1
                )
                for number in range(_KERNELS_PER_SCALE)
            ]
            for scale in SCALES
        ]

    def draw(self, rng: np.random.Generator, pairs: int) -> tuple[Tensor, Tensor]:
        """Return ``(2 * pairs, 1, PATCH, PATCH)`` patches and their labels, 1 for blurred."""
        patches = []
        for _ in range(pairs):
            level = rng.choice(len(SCALES), p=(0.5, 0.2, 0.14, 0.08, 0.08))
            kernel = self._kernels[level][rng.integers(_KERNELS_PER_SCALE)]
            half = len(kernel) // 2
            crop = self._images.crop(rng, level, PATCH + 2 * half)
            sharp = crop[half : half + PATCH, half : half + PATCH]
            noise = np.exp(rng.uniform(np.log(0.0015), np.log(0.04)))
            gain = rng.uniform(0.7, 1.4) * (-1 if rng.random() < 0.2 else 1)
            speckled = rng.random() < 0.15  # Hot pixels are no sign of sharpness.
            for patch in (sharp, signal.fftconvolve(crop, kernel, "valid")):
                grain = noise * rng.standard_normal(patch.shape, np.float32)
                if speckled:
                    grain[tuple(rng.integers(PATCH, size=(2, 3)))] = rng.normal(0, 0.3, 3)
                patches.append(gain * (patch - patch.mean()) + grain)
        batch = torch.from_numpy(np.stack(patches)[:, None].astype(np.float32))
        return batch, torch.tensor([0.0, 1.0]).repeat(pairs)
