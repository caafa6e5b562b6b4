"""Small pictures of sections through an image or a PSF."""

from typing import Any

import numpy as np
from PIL import Image

from napari_dprior.array_types import Pixels

# This power of the light shows a PSF's faint wings.
PSF_GAMMA = 0.35


def limits_of(*views: Pixels) -> tuple[float, float]:
    """Return the values to show as black and as white. Hardly any peak is cut off."""
    values = np.concatenate([np.ravel(view) for view in views]).astype(float)
    values = values[np.isfinite(values)]
    low, high = np.percentile(values, [0.5, 99.95]) if values.size else (0, 1)
    return float(low), float(high if high > low else low + 1)


def picture(
    view: Pixels, limits: tuple[float, float], size: tuple[float, float], gamma: float = 1.0
) -> Image.Image:
    """Return a grey picture of the given width and height, whose pixels are not smoothed."""
    unit = (np.asarray(view, float) - limits[0]) / (limits[1] - limits[0])
    grey = Image.fromarray(np.uint8(255 * np.nan_to_num(unit).clip(0, 1) ** gamma + 0.5))
    width, height = (max(1, round(side)) for side in size)
    return grey.resize((width, height), Image.Resampling.BOX)


def of_psf(psf: Pixels, side: int, depth_ratio: float = 1.0) -> dict[str, Image.Image]:
    """Return a ``(z, y, x)`` PSF's sections through its peak, by name; a plane has only xy."""
    z, y, _ = np.unravel_index(np.nanargmax(psf), psf.shape)
    views: dict[str, tuple[Any, float]] = {"xy": (psf[z], 1.0)}
    if len(psf) > 1:
        views["xz"] = psf[:, y], depth_ratio
    limits = float(np.nanmin(psf)) if psf.size > 1 else 0.0, float(np.nanmax(psf))
    found = {}
    for name, (view, ratio) in views.items():
        size = np.array([view.shape[1], ratio * len(view)])
        width, height = size * side / size.max()
        found[name] = picture(view, limits, (width, height), PSF_GAMMA if len(psf) > 1 else 0.7)
    return found
