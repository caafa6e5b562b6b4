"""Sharp 3D specimens: parts of real volumes, micrographs laid on a surface, and phantoms."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, special

from napari_dprior.array_types import Index
from napari_dprior.simulation import phantoms
from napari_dprior.simulation.kernels import Array, log_uniform
from napari_dprior.simulation.phantoms import Grid

Rng = np.random.Generator


def specimen(rng: Rng, volumes: Sequence[Array], planes: Sequence[Array], shape: Index) -> Array:
    """Return a specimen with its own softness, at about unit contrast."""
    kind, grid = rng.random(), Grid(shape, rng.uniform(1, 3))
    if len(volumes) and kind < 0.4:
        sharp = _part(rng, volumes[int(rng.integers(len(volumes)))], shape)
    elif len(planes) and kind < 0.52:
        sharp = _layer(rng, planes[int(rng.integers(len(planes)))], grid)
    elif kind < 0.62:
        return points(rng, grid)
    else:
        sharp = phantoms.structure(rng, grid).astype(np.float32)
    softness = log_uniform(rng, 0.3, 1.7) * np.array([rng.uniform(0.5, 1.4), 1, 1])
    sharp = ndimage.gaussian_filter(sharp, softness)
    sharp /= np.percentile(sharp, 99.9) + 1e-9
    if rng.random() < 0.25:  # Dye that is not bound fills the cytoplasm evenly.
        cell = special.expit(rng.uniform(3, 20) * (grid.smooth_noise(rng, 14) + rng.uniform(0, 1)))
        sharp = cell * (sharp + log_uniform(rng, 0.03, 1))
    return np.asarray(sharp + 1e-7, np.float32)


def points(rng: Rng, grid: Grid) -> Array:
    """Return small spots whose light differs by up to a hundredfold."""
    places = grid.random_points(rng, int(log_uniform(rng, 15, 1500)))
    brightness = log_uniform(rng, 2, 100) ** -rng.random(len(places))
    sharp = grid.dots(places, brightness, log_uniform(rng, 0.4, 1))
    sharp = ndimage.gaussian_filter1d(sharp, rng.uniform(0.3, 0.9), 0)
    return np.asarray(sharp / sharp.max() + 1e-7, np.float32)


def look_alike(rng: Rng, shape: Index) -> Array:
    """Return a specimen that looks blurred as it is: a cloud with no edge and no point in it."""
    widths = log_uniform(rng, 0.8, 4) * np.array([log_uniform(rng, 0.5, 2), 1, 1])
    cloud = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), widths, mode="wrap")
    cloud = (cloud / cloud.std() + rng.uniform(2, 5)).clip(0)
    return np.asarray(cloud / cloud.max() + 1e-7, np.float32)


def varied(rng: Rng, sharp: Array) -> Array:
    """Return a specimen turned over, and at times thinner or with another contrast."""
    sharp = np.flip(sharp, tuple(np.flatnonzero(rng.random(3) < 0.5)))
    sharp = (sharp.transpose(0, 2, 1) if rng.random() < 0.5 else sharp).astype(np.float32)
    if rng.random() < 0.35:  # A cell lies on its coverslip, and does not fill the stack.
        middle, half = rng.uniform(0.4, 0.6), rng.uniform(0.08, 0.3)
        depths = (np.arange(len(sharp)) / len(sharp) - middle) / half
        sharp = sharp * np.exp(-(depths**4).clip(max=16))[:, None, None].astype(np.float32)
    return np.ascontiguousarray(sharp ** np.float32(rng.uniform(0.85, 1.3)), np.float32)


def detail(sharp: Array) -> float:
    """Return how much fine structure a specimen has."""
    return float(np.abs(np.diff(sharp[::4], 2)).mean())


def _part(rng: Rng, volume: Array, shape: Index) -> Array:
    """Real volumes are noisy and blurred already, so most are shrunk."""
    volume = volume.transpose(rng.permutation(3)) if rng.random() < 0.3 else volume
    steps = log_uniform(rng, 0.7, 2) * np.array([rng.uniform(0.7, 1.8), 1, 1])
    middle = np.array(volume.shape) * rng.uniform(0.3, 0.7, 3)
    smooth = ndimage.gaussian_filter(volume, (0.4 * steps).clip(0.6))
    part = ndimage.affine_transform(
        smooth, steps, middle - steps * shape / 2, shape, order=1, mode="mirror"
    )
    return _above_background(rng, part)


def _layer(rng: Rng, plane: Array, grid: Grid) -> Array:
    """Give each pixel of a micrograph a height and a thickness, which grows with its body."""
    shape, step = grid.shape[1:], log_uniform(rng, 0.8, 2)
    corner = np.array(plane.shape) * rng.uniform(0.2, 0.8, 2) - step * np.array(shape) / 2
    smooth = ndimage.gaussian_filter(plane, 0.4 * step)
    image = ndimage.affine_transform(smooth, [step] * 2, corner, shape, order=1, mode="mirror")
    image, flat = _above_background(rng, image), Grid(shape)
    body = ndimage.gaussian_filter(image, 4)
    volume = np.zeros(grid.shape)
    for _ in range(rng.integers(1, 4)):
        relief = flat.smooth_noise(rng, log_uniform(rng, 4, 25)) * rng.uniform(0.5, 5)
        thickness = 0.5 + log_uniform(rng, 0.2, 5) * np.sqrt(body / (body.max() + 1e-9))
        heights = np.arange(len(volume))[:, None, None] - len(volume) * rng.uniform(0.3, 0.7)
        volume += image * np.exp(-0.5 * ((heights - relief) / thickness) ** 2)
        image, body = np.rot90(image), np.rot90(body)
    return volume.astype(np.float32)


def _above_background(rng: Rng, image: Array) -> Array:
    return np.asarray(
        (image - np.percentile(image, rng.uniform(5, 80))).clip(0) ** rng.uniform(0.9, 1.5)
    )
