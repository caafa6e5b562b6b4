"""Whole simulated images, as the solver meets them: a scene, a blur and a detector."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage

from napari_dprior.operators.fourier import fast_size, irfft, rfft, transfer
from napari_dprior.simulation import blurs, detectors, kernels
from napari_dprior.simulation.corpus import Corpus
from napari_dprior.simulation.kernels import Array, log_uniform
from napari_dprior.simulation.scenes import vary_scene, with_lamps
from recipes import processing


@dataclass(frozen=True)
class Scenario:
    """An image and its truth, in the same units."""

    seen: Array
    sharp: Array
    clean: Array
    """The blurred scene without its noise."""
    noise: float
    """The standard deviation of a typical pixel."""


def any_kernel(rng: np.random.Generator, shaken: float = 0.0) -> tuple[str, Array]:
    """Return a kind of blur and its kernel, as often as users meet it, plus `shaken` of shake."""
    draw = rng.random() / (1 - shaken)
    if draw < 0.17:
        return "none", np.ones((1, 1), np.float32)
    if draw < 0.62:
        lens = blurs.random_lens(rng)
        return "lens", blurs.lens_kernel(lens, blurs.lens_size(lens, 47))
    if draw < 0.77:
        return "drift", kernels.drift_kernel(rng)
    if draw < 0.84:
        return "disc", kernels.defocus_kernel(rng, int(log_uniform(rng, 5, 55)) | 1)
    if draw < 0.91:
        return "Gaussian", kernels.gaussian_kernel(rng, int(log_uniform(rng, 6, 35)) | 1)
    return "shake", kernels.motion_kernel(rng, int(log_uniform(rng, 13, 43)) | 1)


def scenario(
    rng: np.random.Generator,
    corpus: Corpus,
    kernel: Array,
    side: int,
    *,
    micrographs: float = 0.78,
    periodic: bool = False,
    softness: float = 0.0,
    processed: float = 0.2,
) -> Scenario:
    """Blur a square of a specimen or a picture, and expose it; `micrographs` is their share.

    A picture is first smoothed with the deviation `softness`, as its own lens would.
    The share `processed` is resampled, filtered or compressed after the detector.
    """
    whole = side if periodic else fast_size(side + len(kernel) - 1)
    inner = (slice((whole - side) // 2, (whole + side) // 2),) * 2
    microscope = rng.random() < micrographs
    sharp = (corpus.specimen if microscope else corpus.anything)(rng, whole).clip(0)
    sharp = vary_scene(rng, sharp) if microscope else ndimage.gaussian_filter(sharp, softness)
    if jpeg := not microscope and rng.random() < 0.35:
        sharp = sharp**detectors.GAMMA
        sharp = with_lamps(rng, sharp * rng.uniform(0.2, 1)) if rng.random() < 0.3 else sharp
    sharp = np.ascontiguousarray(sharp, np.float32)
    spectrum = rfft(torch.from_numpy(sharp)) * transfer(torch.from_numpy(kernel), (whole, whole))
    clean, sharp = irfft(spectrum, (whole, whole)).numpy()[inner], sharp[inner]
    if jpeg:
        coding = rng.choice([1, 1 / detectors.GAMMA])
        planes = detectors.photographed(rng, clean).values, sharp, clean
        return _measured(*(plane.clip(0, 1) ** coding for plane in planes))
    if microscope and rng.random() < 0.9:
        top = max(float(np.percentile(clean[::2, ::2], 99.8)), 0.5 * float(clean.max()), 0.02)
        clean, sharp = clean / top, sharp / top
        photons = log_uniform(rng, 12, 8000) if rng.random() < 0.9 else log_uniform(rng, 3, 12)
        seen = detectors.counted(rng, clean, photons).values
    else:
        seen = detectors.bright(rng, clean).values
    if rng.random() < processed:
        seen = processing.process_and_observe(rng, seen, clean)
    if rng.random() < 0.1:  # Saturated, or with the background cut off.
        limits = np.percentile(
            seen, [max(0, rng.uniform(-40, 40)), 100 - log_uniform(rng, 0.05, 5)]
        )
        seen, sharp, clean = (plane.clip(*limits) for plane in (seen, sharp, clean))
    return _measured(seen, sharp, clean)


def _measured(seen: Array, sharp: Array, clean: Array) -> Scenario:
    noise = float(np.std(seen - clean))
    return Scenario(seen.astype(np.float32), sharp.astype(np.float32), clean, noise)
