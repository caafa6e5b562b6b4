"""Simulated detectors: cameras, photon counters, scanning PMTs and JPEG."""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy import ndimage, signal

from napari_dprior.simulation.kernels import Array, log_uniform

GAMMA = 2.2


@dataclass(frozen=True)
class NoisyImage:
    """Noisy values in the scene's own units, with ``variance = read + shot * scene``."""

    values: Array
    read: float
    shot: float


def light_from(specimen: NDArray[Any], psf: NDArray[Any]) -> NDArray[Any]:
    """Return what reaches the detector, in 2D or 3D, from a specimen with darkness around it."""
    return np.asarray(signal.fftconvolve(specimen, psf, "same").clip(0))


def camera_counts(
    rng: np.random.Generator,
    photons: NDArray[Any],
    *,
    gain: float = 1,
    offset: float = 100,
    read_noise: float = 1.5,
) -> NDArray[np.uint16]:
    """Return a camera's image of the expected `photons`. The other arguments are in counts."""
    counts = gain * rng.poisson(photons) + rng.normal(offset, read_noise, photons.shape)
    return np.asarray(counts.round().clip(0, 2**16 - 1), np.uint16)


def bright(rng: np.random.Generator, scene: Array) -> NoisyImage:
    """Expose a scene of unit contrast well."""
    read, shot = log_uniform(rng, 0.001, 0.04 if rng.random() < 0.3 else 0.02) ** 2, 0.0
    if rng.random() < 0.4:
        read, shot = read * rng.uniform(0.1, 0.8), read * rng.uniform(0.5, 3)
    grain = rng.standard_normal(scene.shape, np.float32)
    if rng.random() < 0.15:  # Demosaicing and resampling correlate noise.
        grain = 0.6 * grain + 2 * ndimage.gaussian_filter(grain[::-1], rng.uniform(0.6, 1.2))
    return NoisyImage(scene + np.sqrt(read + shot * scene.clip(0)) * grain, read, shot)


def counted(rng: np.random.Generator, scene: Array, photons: float) -> NoisyImage:
    """Count `photons` for each unit of the scene, with one of three detectors."""
    background = photons * log_uniform(rng, 0.005, 0.6) * (rng.random() < 0.85)
    counts = rng.poisson(photons * scene.clip(0) + background).astype(np.float32)
    excess, read, kind = 1.0, 0.0, rng.random()
    if kind < 0.3:  # A PMT's gain is random, and its amplifier smears each pulse along the line.
        spread = rng.uniform(0.1, 1)
        counts = rng.gamma(counts / spread + 1e-9, spread).astype(np.float32)
        noise = counts - photons * scene.clip(0) - background
        taps = np.array([1, rng.uniform(0, 0.8), rng.uniform(0, 0.15)])
        taps /= taps.sum()
        smeared = ndimage.convolve1d(noise, taps, int(rng.random() < 0.8), mode="wrap")
        counts += smeared - noise
        excess, read = (1 + spread) * float(taps @ taps), rng.uniform(0, 0.5) ** 2
    elif kind < 0.75:  # A camera has read noise, and each column its own offset.
        read = log_uniform(rng, 0.7, 4) ** 2
        counts += rng.normal(0, rng.uniform(0, 0.2) * read**0.5, scene.shape[1]).astype(np.float32)
    counts += np.float32(read**0.5) * rng.standard_normal(scene.shape, np.float32)
    values = ((counts - background) / photons).astype(np.float32)
    return NoisyImage(values, (read + excess * background) / photons**2, excess / photons)


def photographed(rng: np.random.Generator, scene: Array) -> NoisyImage:
    """Clip a linear scene at 1, code it with a gamma as JPEG, and decode it to linear light."""
    shot = log_uniform(rng, 0.002, 0.025) ** 2
    grain = rng.standard_normal(scene.shape, np.float32)
    noisy = scene + np.sqrt(shot * (scene.clip(0) + 0.01)) * grain
    coded = np.round(255 * noisy.clip(0, 1) ** (1 / GAMMA)).astype(np.uint8)
    file = io.BytesIO()
    Image.fromarray(coded).save(file, "JPEG", quality=int(rng.integers(70, 99)))
    values = (np.asarray(Image.open(file), np.float32) / 255) ** np.float32(GAMMA)
    # An even error in the code grows with the light, about as shot noise does.
    error = (values - scene.clip(0, 1)) ** 2 / (scene.clip(0, 1) + 0.01)
    shot = float(error[scene < 1].mean()) if (scene < 1).any() else shot
    return NoisyImage(values.astype(np.float32), 0.01 * shot, shot)
