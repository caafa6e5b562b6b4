"""Other looks for a sharp scene, so that a specimen's own look is not mistaken for blur."""

import numpy as np
from scipy import fft, ndimage

from napari_dprior.simulation.kernels import Array, log_uniform


def varied(rng: np.random.Generator, scene: Array) -> Array:
    """Return the scene, often softer, and at times packed, transmitted or with another gamma."""
    if rng.random() < 0.07:
        scene = _packed(rng, scene)
    if rng.random() < 0.25:
        scene = scene.clip(0) ** rng.uniform(0.6, 1.6)
    if rng.random() < 0.14:
        scene = _transmitted(rng, scene)
    if rng.random() < 0.3:
        scene = ndimage.gaussian_filter(scene, rng.uniform(0.4, 1.1))
    return scene.clip(0).astype(np.float32)


def with_lamps(rng: np.random.Generator, scene: Array) -> Array:
    """Add a few lamps, far brighter than white, to a square in linear light."""
    for _ in range(rng.integers(1, 5)):
        lamp = np.zeros_like(scene)
        top, left = rng.integers(len(scene), size=2)
        lamp[top:, left:][: int(log_uniform(rng, 1, 9)), : int(log_uniform(rng, 1, 9))] = 1
        lamp = ndimage.gaussian_filter(lamp, rng.uniform(0.4, 1.5))
        scene = scene + lamp * log_uniform(rng, 2, 60)
    return scene


def _packed(rng: np.random.Generator, scene: Array) -> Array:
    """Return a nearly periodic pattern, as of a colony, a muscle or an epithelium."""
    down, across = fft.fftfreq(len(scene))[:, None], fft.rfftfreq(scene.shape[1])
    frequency, direction = 1 / log_uniform(rng, 5, 24), rng.uniform(0, np.pi)
    ring = ((np.hypot(down, across) / frequency - 1) / rng.uniform(0.08, 0.3)) ** 2
    alignment = rng.uniform(0, 12) * np.sin(np.arctan2(down, across) - direction) ** 2
    spectrum = fft.rfft2(rng.standard_normal(scene.shape, np.float32))
    waves = fft.irfft2(spectrum * np.exp(-ring / 2 - alignment), scene.shape)
    waves = waves / (waves.std() + 1e-9) + rng.uniform(-1, 1)
    pattern = 0.5 + 0.5 * np.tanh(waves * rng.uniform(0.1, 0.5) / frequency)
    region = ndimage.uniform_filter(scene, 25)
    inside = ndimage.gaussian_filter(
        np.float32(region >= np.quantile(region, 0.7 * rng.random())), 1
    )
    return np.asarray(pattern * inside + rng.uniform(0, 0.3) * scene, np.float32)


def _transmitted(rng: np.random.Generator, scene: Array) -> Array:
    """Return the scene in bright field, in phase contrast with its halo, or in relief."""
    kind = rng.random()
    if kind < 0.55:
        scene = scene - rng.uniform(0.5, 1) * ndimage.gaussian_filter(scene, log_uniform(rng, 2, 9))
    elif kind < 0.7:
        smooth = ndimage.gaussian_filter(scene, 0.8)
        scene = smooth - np.roll(smooth, (1, rng.integers(-1, 2)), (0, 1))
    scene = -scene if rng.random() < 0.75 else scene
    return np.asarray((scene - scene.min()) / (np.ptp(scene) + 1e-6) + rng.uniform(0, 0.3))
