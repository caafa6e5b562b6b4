"""Sample data, made from images that scikit-image bundles."""

from typing import Any

import numpy as np
from scipy import ndimage
from skimage import data, transform

from napari_dprior.training.kernels import motion_kernel
from napari_dprior.viewer.layers import LayerData

_NOISE = 0.004


def photograph() -> list[LayerData]:
    """Return a colour photograph with simulated camera shake."""
    kernel = motion_kernel(np.random.default_rng(5), 21)[..., None]
    return _layer("shaken astronaut", ndimage.convolve(data.astronaut() / 255, kernel), rgb=True)


def micrograph() -> list[LayerData]:
    """Return a 16-bit micrograph of stained tissue with simulated defocus."""
    rows, columns = np.ogrid[-6:7, -6:7]
    disc = np.clip(5 - np.hypot(rows, columns), 0, 1)
    blurred = ndimage.convolve(data.immunohistochemistry().mean(-1) / 255, disc / disc.sum())
    return _layer("defocused tissue", blurred, peak=4095)


def text() -> list[LayerData]:
    """Return a printed page with simulated camera shake."""
    kernel = motion_kernel(np.random.default_rng(2), 13)
    return _layer("shaken page", ndimage.convolve(data.page() / 255, kernel))


def clock() -> list[LayerData]:
    """Return a wall clock, photographed while the camera moved."""
    return [(data.clock(), {"name": "clock"}, "image")]


def rotation(side: int = 512) -> list[LayerData]:
    """Return a photograph from a camera that rolled about its axis while it drifted."""
    sharp = transform.resize(data.camera(), (side, side), order=3)
    views = [
        ndimage.shift(
            transform.rotate(sharp, 1.3 * t, mode="reflect"),
            (2 * t * t, 2 * t),
            order=1,
            mode="reflect",
        )
        for t in np.linspace(-1, 1, 21)
    ]
    return _layer("rolled camera", np.mean(views, 0))


def _layer(name: str, blurred: Any, *, peak: int = 255, rgb: bool = False) -> list[LayerData]:
    noisy = blurred + np.random.default_rng(0).normal(0, _NOISE, blurred.shape)
    pixels = (peak * noisy.clip(0, 1)).round().astype(np.min_scalar_type(peak))
    return [(pixels, {"name": name, "rgb": rgb}, "image")]
