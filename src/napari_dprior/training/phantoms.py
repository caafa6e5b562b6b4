"""Drawn fluorescence specimens: spots, filaments, membranes, networks, vesicles and bodies."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, spatial

from napari_dprior.training.kernels import Array, log_uniform

Rng = np.random.Generator
Plane = NDArray[np.float64]


def phantom(rng: Rng, side: int = 320) -> Array:
    """Return a plane of unit contrast with one or two kinds of structure, on a haze."""
    kinds = (_spots, _spots, _filaments, _filaments, _membranes, _network, _vesicles, _bodies)
    first, second = rng.choice(len(kinds), 2)
    image = _unit(kinds[first](rng, side))
    if rng.random() < 0.3:
        image += rng.uniform(0.1, 0.8) * _unit(kinds[second](rng, side))
    if rng.random() < 0.4:  # A cell has an edge, and nothing lies beyond it.
        image *= 1 / (1 + np.exp(-rng.uniform(2, 12) * (_field(rng, side, side / 8) + 0.4)))
    if rng.random() < 0.6:  # Light from other planes.
        haze = ndimage.gaussian_filter(image, log_uniform(rng, 2, 20))
        image += rng.uniform(0, 1.5) * haze
    if rng.random() < 0.5:
        image += log_uniform(rng, 0.005, 0.12) * np.exp(0.5 * _field(rng, side, rng.uniform(6, 40)))
    image = _unit(image)
    if rng.random() < 0.35:  # Real references have a grain of their own.
        grain = _field(rng, side, rng.uniform(0.2, 0.9))
        image += log_uniform(rng, 0.005, 0.05) * np.sqrt(image + 0.02) * grain
    return image.clip(0, 6).astype(np.float32)


def _spots(rng: Rng, side: int) -> Plane:
    count = int(side**2 * log_uniform(rng, 3e-4, 8e-3)) + 3
    points = rng.uniform(0, side, (count, 2))
    if rng.random() < 0.3:
        points = points[rng.integers(count // 4 + 1, size=count)] + rng.normal(0, 6, (count, 2))
    brightness = np.exp(rng.uniform(0.1, 0.9) * rng.normal(size=count).clip(-2, 2))
    width, variety = log_uniform(rng, 0.45, 1.3), rng.uniform(0, 1) * (rng.random() < 0.5)
    return sum(
        _drawn(points[n::3], brightness[n::3], width * (1 + variety * n), side)
        * (1 + variety * n) ** 2
        for n in range(3)
    ) + np.zeros((side, side))


def _filaments(rng: Rng, side: int) -> Plane:
    length = int(log_uniform(rng, 15, 300))
    count = int(side**2 * log_uniform(rng, 0.01, 0.25) / length) + 2
    heading = rng.uniform(0, np.pi) + rng.normal(0, log_uniform(rng, 0.4, 6), (count, 1))
    turning = ndimage.gaussian_filter1d(rng.normal(size=(count, 2 * length)), 8, axis=1)
    heading = heading + log_uniform(rng, 0.01, 0.2) * turning.cumsum(1)
    paths = np.stack([np.sin(heading), np.cos(heading)], -1).cumsum(1) / 2
    paths += rng.uniform(0, side, (count, 1, 2)) - paths[:, length, None]
    labelling = ndimage.gaussian_filter1d(rng.normal(size=heading.shape), rng.uniform(1, 8), axis=1)
    brightness = np.exp(rng.uniform(0, 1) * labelling + 0.5 * rng.normal(size=(count, 1)))
    return _drawn(paths.reshape(-1, 2), brightness.ravel(), log_uniform(rng, 0.45, 1.4), side)


def _membranes(rng: Rng, side: int) -> Plane:
    walls, cell = _walls(rng, side, log_uniform(rng, 11, 60), log_uniform(rng, 0.55, 1.8))
    inside = rng.uniform(0, 0.4) * rng.random(cell.max() + 1)[cell] ** 2
    return (walls + ndimage.gaussian_filter(inside, 0.7)) * _texture(rng, side)


def _network(rng: Rng, side: int) -> Plane:
    walls, _ = _walls(rng, side, log_uniform(rng, 6, 18), log_uniform(rng, 0.55, 1.2))
    present = 1 / (1 + np.exp(-3 * (_field(rng, side, rng.uniform(2, 6)) + rng.uniform(-0.5, 1))))
    return walls * present * _texture(rng, side)


def _vesicles(rng: Rng, side: int) -> Plane:
    radius = log_uniform(rng, 1.3, 7)
    depth = _depth(rng, side, radius, log_uniform(rng, 0.02, 0.25), 1.3)
    rim = np.exp(-0.5 * (depth[0] / rng.uniform(0.55, 1.1)) ** 2)
    filling = rng.uniform(0, 2) * np.clip(depth[0] + 0.5, 0, 1)
    return (rim * (rng.random() < 0.7) + filling) * depth[1] * _texture(rng, side)


def _bodies(rng: Rng, side: int) -> Plane:
    """Nuclei, rods or mitochondria."""
    radius = log_uniform(rng, 2, 16)
    depth = _depth(rng, side, radius, log_uniform(rng, 0.05, 0.6), log_uniform(rng, 1.2, 6))
    body = np.clip((depth[0] + 0.5) / log_uniform(rng, 1, radius), 0, 1) ** 0.5
    return ndimage.gaussian_filter(
        body * depth[1] * _texture(rng, side), log_uniform(rng, 0.4, 0.9)
    )


def _depth(rng: Rng, side: int, radius: float, cover: float, stretch: float) -> Plane:
    """Return how deep each pixel lies in the nearest of some capsules, and its brightness."""
    count = int(cover * side**2 / (np.pi * radius**2 * stretch)) + 3
    along = np.exp(1j * rng.uniform(0, np.pi, (count, 1))) * np.linspace(-1, 1, 24)
    spines = along * radius * rng.uniform(0, stretch - 1, (count, 1))
    spines += rng.uniform(0, side, (count, 2)) @ np.array([[1], [1j]])
    tree = spatial.KDTree(np.stack([spines.real.ravel(), spines.imag.ravel()], 1))
    distance, nearest = tree.query(_warped_grid(rng, side, 0.12 * radius, radius))
    radii, brightness = radius * rng.uniform(0.6, 1.3, count), rng.uniform(0.3, 1, count)
    return np.stack([radii[nearest // 24] - distance, brightness[nearest // 24]])


def _walls(rng: Rng, side: int, spacing: float, width: float) -> tuple[Plane, NDArray[np.intp]]:
    """Return the bent walls of a Voronoi tessellation, and each pixel's cell."""
    lattice = np.mgrid[0 : side + spacing : spacing, 0 : side + spacing : spacing].reshape(2, -1).T
    seeds = lattice + rng.normal(0, spacing * rng.uniform(0.2, 0.5), lattice.shape)
    grid = _warped_grid(rng, side, spacing * rng.uniform(0.02, 0.12), spacing / 3)
    distance, cells = spatial.KDTree(seeds).query(grid, 2)
    apart = np.linalg.norm(seeds[cells[..., 0]] - seeds[cells[..., 1]], axis=-1)
    to_wall = (distance[..., 1] ** 2 - distance[..., 0] ** 2) / (2 * apart)
    # A wall that leans through the section is wider and fainter.
    lean = np.exp(rng.uniform(0, 0.5) * _field(rng, side, spacing / 2).clip(-0.5))
    return np.exp(-0.5 * (to_wall / (width * lean)) ** 2) / lean, cells[..., 0]


def _drawn(points: Plane, brightness: Plane, width: float, side: int) -> Plane:
    """Draw Gaussian dots, placed to a third of a pixel."""
    places = (3 * (points % side)).astype(int).clip(0, 3 * side - 1)
    fine = np.zeros((3 * side, 3 * side))
    np.add.at(fine, tuple(places.T), brightness)
    for axis in (0, 1):
        fine = ndimage.gaussian_filter1d(fine, 3 * width, axis).take(range(1, 3 * side, 3), axis)
    return fine


def _warped_grid(rng: Rng, side: int, amount: float, scale: float) -> Plane:
    bends = np.stack([_field(rng, side, scale) for _ in range(2)])
    return np.moveaxis(np.mgrid[:side, :side] + amount * bends, 0, -1)


def _texture(rng: Rng, side: int) -> Plane:
    fine, broad = _field(rng, side, log_uniform(rng, 0.7, 2.5)), _field(rng, side, 12)
    return np.exp(rng.uniform(0.03, 0.4) * fine + rng.uniform(0, 0.4) * broad)


def _field(rng: Rng, side: int, scale: float) -> Plane:
    """Return smooth noise of unit variance."""
    spectrum = ndimage.fourier_gaussian(np.fft.rfft2(rng.normal(size=(side, side))), scale, side)
    values = np.fft.irfft2(spectrum, (side, side))
    return (values - values.mean()) / values.std()


def _unit(image: Plane) -> Plane:
    return image / max(np.percentile(image, 99.9), image.max() / 6, 1e-12)
