"""Simulated z-stacks: a specimen, a microscope and a detector."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_dprior.blur.microscope import Microscope, Shape3
from napari_dprior.training.kernels import Array, log_uniform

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


def specimen(rng: np.random.Generator, volumes: Sequence[Array], shape: Shape3) -> Array:
    """Return a part of a real volume, or a phantom, with its own softness."""
    makers = [_spots, _filaments, _bodies]
    if len(volumes) and rng.random() < 0.5:
        sharp = _part(rng, volumes[int(rng.integers(len(volumes)))], shape)
    else:
        sharp = makers[rng.integers(3)](rng, shape)
        if rng.random() < 0.3:
            other = makers[rng.integers(3)](rng, shape)
            sharp = sharp / (sharp.max() + 1e-9) + rng.random() * other / (other.max() + 1e-9)
    softness = log_uniform(rng, 0.5, 1.7) * np.array([rng.uniform(0.5, 1.3), 1, 1])
    sharp = ndimage.gaussian_filter(sharp, softness)
    if rng.random() < 0.5:  # A cell lies on its coverslip, and does not fill the stack.
        depths = (np.arange(shape[0]) / shape[0] - rng.uniform(0.4, 0.6)) / rng.uniform(0.08, 0.3)
        sharp = sharp * np.exp(-(depths**4))[:, None, None]
    return np.asarray(sharp + 1e-9, np.float32)


def _part(rng: np.random.Generator, volume: Array, shape: Shape3) -> Array:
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


def _dots(places: Array, weights: Array, shape: Shape3) -> Array:
    """Share each dot among its eight voxels."""
    volume, corner = np.zeros(shape, np.float32), np.floor(places).astype(int)
    for offset in np.ndindex(2, 2, 2):
        shares = (1 - np.abs(places - corner - offset)).prod(1)
        np.add.at(volume, tuple(((corner + offset) % shape).T), weights * shares)
    return volume


def _spots(rng: np.random.Generator, shape: Shape3) -> Array:
    count = int(log_uniform(rng, 40, 1500))
    return _dots(rng.random((count, 3)) * shape, rng.lognormal(0, 0.5, count), shape)  # type: ignore[arg-type]


def _filaments(rng: np.random.Generator, shape: Shape3) -> Array:
    count, length = int(log_uniform(rng, 8, 150)), int(log_uniform(rng, 30, 300))
    bends = rng.normal(0, log_uniform(rng, 0.02, 0.15), (count, length, 3)).cumsum(1)
    headings = (rng.normal(size=(count, 1, 3)) + bends) * (rng.uniform(0.15, 0.8), 1, 1)
    steps = 0.5 * headings / np.linalg.norm(headings, axis=2, keepdims=True)
    places = rng.random((count, 1, 3)) * shape + steps.cumsum(1)
    return _dots(places.reshape(-1, 3), rng.lognormal(0, 0.4, count).repeat(length), shape)  # type: ignore[arg-type]


def _bodies(rng: np.random.Generator, shape: Shape3) -> Array:
    """Return textured nuclei or organelles, filled or as their membranes."""

    def field(width: float) -> Array:
        widths = width * np.array([rng.uniform(0.4, 1), 1, 1])
        values = ndimage.gaussian_filter(
            rng.standard_normal(shape, np.float32), widths, truncate=2.5
        )
        return np.asarray(values / values.std())

    width = log_uniform(rng, 2, 9)
    depth = (field(width) - rng.uniform(0.3, 1.6)) * width
    body = np.exp(-(depth**2) / 0.8) if rng.random() < 0.35 else 1 + np.tanh(2 * depth)
    return np.asarray(
        body * np.exp(rng.uniform(0, 0.6) * field(log_uniform(rng, 0.8, 3))), np.float32
    )
