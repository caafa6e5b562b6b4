"""Simulated z-stacks: a specimen and a microscope."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_dprior.array_types import Index
from napari_dprior.psf.microscope import Microscope
from napari_dprior.simulation import phantoms
from napari_dprior.simulation.grid import Grid
from napari_dprior.simulation.kernels import Array, log_uniform

_ABERRATIONS = (0, 0.15, 0.15, 0.12, 0.12, 0.45)


def random_microscope(rng: np.random.Generator) -> Microscope:
    """Return any microscope that samples about as users do."""
    modality = str(rng.choice(["widefield", "confocal", "lightsheet"], p=[0.6, 0.3, 0.1]))
    fineness = 0.65 if modality == "confocal" else 1
    section = {"widefield": 0, "confocal": rng.uniform(0, 1.5), "lightsheet": rng.uniform(0.7, 2)}
    aberrations = rng.normal(size=6) * _ABERRATIONS * (rng.random() < 0.7)
    cutoff, axial = fineness * log_uniform(rng, 0.22, 0.8), fineness * log_uniform(rng, 0.16, 0.65)
    sine = rng.uniform(0.5, 0.95)
    return Microscope(modality, cutoff, axial, sine, section[modality], tuple(aberrations.tolist()))


def mistaken(rng: np.random.Generator, true: Microscope) -> Microscope:
    """Return a microscope as an estimate might have it."""
    error = rng.uniform(0, 1)
    shared, own = rng.normal(0, 0.18 * error), rng.normal(0, 0.1 * error, 2)
    cutoff, axial = (np.exp(shared + own) * (true.cutoff, true.axial)).tolist()
    aberrations = np.multiply(true.aberrations, 1 - error * rng.random(6))
    return replace(true, cutoff=cutoff, axial=axial, aberrations=tuple(aberrations.tolist()))


def specimen(rng: np.random.Generator, volumes: Sequence[Array], shape: Index) -> Array:
    """Return a part of a real volume, or a phantom, with its own softness."""
    if len(volumes) and rng.random() < 0.5:
        sharp = _part(rng, volumes[int(rng.integers(len(volumes)))], shape)
    else:
        sharp = phantoms.structure(rng, Grid(shape, rng.uniform(1, 3))).astype(np.float32)
    softness = log_uniform(rng, 0.4, 1.4) * np.array([rng.uniform(0.5, 1.3), 1, 1])
    sharp = ndimage.gaussian_filter(sharp, softness)
    if rng.random() < 0.5:  # A cell lies on its coverslip, and does not fill the stack.
        depths = (np.arange(shape[0]) / shape[0] - rng.uniform(0.4, 0.6)) / rng.uniform(0.08, 0.3)
        sharp = sharp * np.exp(-(depths**4))[:, None, None]
    return np.asarray(sharp + 1e-9, np.float32)


def _part(rng: np.random.Generator, volume: Array, shape: Index) -> Array:
    volume = volume.transpose(rng.permutation(3)) if rng.random() < 0.3 else volume
    steps = log_uniform(rng, 0.6, 1.5) * np.array([rng.uniform(0.7, 1.6), 1, 1])
    middle = np.array(volume.shape) * rng.uniform(0.3, 0.7, 3)
    part = ndimage.affine_transform(
        volume, steps, middle - steps * shape / 2, shape, order=1, mode="mirror"
    )
    part = ndimage.gaussian_filter(part, 0.6)
    return np.asarray(
        (part - np.percentile(part, rng.uniform(5, 80))).clip(0) ** rng.uniform(0.8, 1.6)
    )
