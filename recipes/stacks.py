"""Simulated z-stacks, as the solvers see them after calibration."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from napari_dprior.array_types import Index
from napari_dprior.operators.volume import VolumeBlur
from napari_dprior.sensor.noise import Noise
from napari_dprior.sensor.observation import Observation
from napari_dprior.simulation.kernels import Array, log_uniform
from recipes import processing

SPECIMEN_SHAPE = (60, 96, 96)
"""Larger than a stack, so that light enters it from outside."""

# Shares of the stacks.
_PROCESSED, _CUT_OFF = 0.1, 0.08


@dataclass(frozen=True)
class SimulatedStack:
    """At unit contrast."""

    observed: Observation
    truth: Tensor
    """The specimen inside the stack, above the observation's background."""


def exposed(rng: np.random.Generator, sharp: Array, psf: Tensor, shape: Index) -> SimulatedStack:
    """Image the middle of a periodic specimen. The calibration errs as a measured one does.

    Several PSFs are those from the stack's first plane to its last.
    """
    inside = tuple(
        slice((m - n) // 2, (m + n) // 2) for n, m in zip(shape, sharp.shape, strict=True)
    )
    planes = np.linspace(inside[0].start, inside[0].stop - 1, len(psf) if psf.ndim == 4 else 1)
    blur = VolumeBlur(psf, sharp.shape, (0, 0, 0), planes.tolist())
    light = blur.forward(torch.from_numpy(sharp))[inside].clamp(min=0).numpy()
    top, photons = (
        np.percentile(light, 99.9) + 1e-9,
        log_uniform(rng, 15, 8000) * _haze(blur.psfs[0]),
    )
    background = photons * log_uniform(rng, 0.002, 0.4) * (rng.random() < 0.7)
    read = rng.uniform(0, 2.5)
    expected = photons / top * light.clip(max=8 * top) + background
    counts = (rng.poisson(expected) + rng.normal(0, read, shape)).round()
    if rng.random() < _PROCESSED:
        pair = counts.astype(np.float32), expected.astype(np.float32)
        counts = processing.process_and_observe(rng, *pair, for_estimate=rng.random() < 0.5)
    darkest = photons / top * light.min() + background
    floor = min(darkest, 0.15 * darkest + darkest**0.5 + rng.normal(0, 0.5))
    contrast = max(photons + background - darkest, 0.2 * photons)
    typical = max(0.002, (counts.mean() + read**2) ** 0.5 / contrast) * rng.uniform(0.9, 1.15)
    noise = Noise(typical=float(typical), black=float(min(floor, -(read**2)) / contrast))
    values = torch.from_numpy(counts / contrast).float()
    known = torch.ones_like(values)
    truth = (sharp[inside] * photons / top + background - floor) / contrast
    observed = Observation(values, known, known, noise, float(floor / contrast))
    if rng.random() < _CUT_OFF:  # A background was subtracted.
        cut = values.flatten()[::7].quantile(rng.uniform(0.05, 0.6)).item()
        noise = replace(noise, base=noise.typical**2)
        observed = replace(observed, values=values.clamp(min=cut), noise=noise, floor=cut)
    return SimulatedStack(observed, torch.from_numpy(truth).float())


def _haze(psf: Tensor) -> float:
    """Return how much more light a camera gathers than a pinhole, since it takes every plane's."""
    return float(psf.sum() / psf.sum((1, 2)).max() / 3) ** 0.6
