"""Simulated fluorescence for the samples: filaments and vesicles, seen by a microscope."""

from typing import Any

import numpy as np
from scipy import ndimage, signal

PIXEL_SIZE, Z_STEP, NA, INDEX = 0.08, 0.2, 1.3, 1.515
_OFFSET, _READ_NOISE = 100, 1.5


def filaments(shape: tuple[int, int, int], count: int, seed: int = 0) -> Any:
    """Return ``(z, y, x)`` microtubules that grow from beside the nucleus, and bend."""
    rng, side = np.random.default_rng(seed), shape[-1]
    steps = int(1.3 * side)
    turning = ndimage.gaussian_filter1d(rng.normal(size=(count, steps)), 25, axis=1).cumsum(1)
    heading = rng.uniform(0, 2 * np.pi, (count, 1)) + 0.035 * turning
    paths = np.stack([np.sin(heading), np.cos(heading)]).cumsum(2) / 2
    paths += np.array([0.5 * shape[1], 0.45 * side])[:, None, None] + rng.normal(
        0, side / 9, (2, count, 1)
    )
    slope = rng.normal(0, 0.2, (count, 1)) * np.linspace(0, 1, steps)
    depth = (shape[0] - 1) * (rng.uniform(0.3, 0.7, (count, 1)) + slope)
    brightness = rng.uniform(0.6, 1.2, (count, 1)) * np.ones(steps)
    return _drawn(np.stack([depth, *paths]).reshape(3, -1), brightness.ravel(), shape, 0.55)


def vesicles(shape: tuple[int, int, int], count: int, seed: int = 1) -> Any:
    """Return ``(z, y, x)`` spots, crowded towards the middle."""
    rng, middle = np.random.default_rng(seed), (np.array(shape)[:, None] - 1) / 2
    places = middle * (1 + rng.normal(0, 0.45, (3, count)))
    return _drawn(places, rng.lognormal(0, 0.4, count), shape, 0.8)


def exposed(
    specimen: Any, wavelength: float, aberrations: tuple[float, ...], photons: float
) -> Any:
    """Return a camera's counts, with about so many photons in the brightest pixels."""
    import torch

    from napari_dprior.blur import pupil

    reach = len(specimen) - 1
    depths = torch.arange(-reach, reach + 1.0) * Z_STEP * INDEX / wavelength
    cutoff = torch.tensor(2 * NA * PIXEL_SIZE / wavelength)
    psf = pupil.volume_psf(
        cutoff, torch.tensor(aberrations), 95 if reach else 41, depths, NA / INDEX
    )
    light = signal.fftconvolve(specimen, psf.numpy(), "same").clip(0)
    rng = np.random.default_rng(round(1000 * wavelength))
    counts = rng.poisson(photons * (light / np.percentile(light, 99.8) + 0.03))
    return (counts + rng.normal(_OFFSET, _READ_NOISE, counts.shape)).round().astype(np.uint16)


def _drawn(places: Any, brightness: Any, shape: tuple[int, int, int], width: float) -> Any:
    """Draw dots, placed to a third of a pixel."""
    bins = (shape[0], 3 * shape[1], 3 * shape[2])
    fine = np.histogramdd(places.T, bins, [(-0.5, n - 0.5) for n in shape], weights=brightness)[0]
    for axis in (1, 2):
        fine = ndimage.gaussian_filter1d(fine, 3 * width, axis).take(range(1, bins[axis], 3), axis)
    return ndimage.gaussian_filter1d(fine, 0.5, 0)
