"""Drawn fluorescence in 2D and 3D: spots, filaments, membranes, networks, vesicles and bodies."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, spatial, special

from napari_dprior.array_types import Index
from napari_dprior.simulation.kernels import Array, log_uniform

Values = NDArray[np.float64]

_SUBPIXELS = 3


@dataclass(frozen=True)
class Grid:
    """A plane or a volume. Positions and lengths are in lateral pixels along every axis."""

    shape: Index
    z_step: float = 1.0

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def spacing(self) -> Values:
        return np.array([self.z_step, 1, 1][-self.ndim :], float)

    @property
    def extent(self) -> Values:
        return self.spacing * self.shape

    @property
    def size(self) -> float:
        """The area or the volume."""
        return float(math.prod(self.extent))

    def positions(self) -> Values:
        """Return the position of every value, as ``(*shape, ndim)``."""
        return np.moveaxis(np.indices(self.shape), 0, -1) * self.spacing

    def random_points(self, rng: np.random.Generator, count: int) -> Values:
        return rng.uniform(0, self.extent, (count, self.ndim))

    def smoothed(self, values: Values, width: float) -> Values:
        """Blur by a Gaussian of this standard deviation."""
        return ndimage.gaussian_filter(values, width / self.spacing)

    def smooth_noise(self, rng: np.random.Generator, scale: float) -> Values:
        """Return noise of unit variance that is smooth over the length `scale`."""
        spectrum = np.fft.rfftn(rng.normal(size=self.shape))
        spectrum = ndimage.fourier_gaussian(spectrum, scale / self.spacing, self.shape[-1])
        values = np.fft.irfftn(spectrum, self.shape, range(self.ndim))
        return (values - values.mean()) / values.std()

    def dots(self, points: Values, brightness: Values, width: float) -> Values:
        """Draw Gaussian dots at ``(count, ndim)`` points, which wrap around the borders."""
        places = (points % self.extent) / self.spacing
        sides = _SUBPIXELS * np.array(self.shape[-2:])
        lateral = tuple((_SUBPIXELS * places[:, -2:]).astype(int).clip(0, sides - 1).T)
        fine = np.zeros((*self.shape[:-2], *sides))
        if self.ndim == 2:
            np.add.at(fine, lateral, brightness)
        else:  # A dot is shared between the two nearest planes.
            below, share = places[:, 0].astype(int), places[:, 0] % 1
            np.add.at(fine, (below % len(fine), *lateral), brightness * (1 - share))
            np.add.at(fine, ((below + 1) % len(fine), *lateral), brightness * share)
        for axis in (-2, -1):
            fine = ndimage.gaussian_filter1d(fine, _SUBPIXELS * width, axis)
            fine = fine.take(range(_SUBPIXELS // 2, sides[axis], _SUBPIXELS), axis)
        return fine if self.ndim == 2 else ndimage.gaussian_filter1d(fine, width / self.z_step, 0)


Rng = np.random.Generator

_PLANE = Grid((320, 320))
# A volume holds as many spots or filaments in each slab of this thickness as a plane does.
_SLAB = 25
_POINTS_PER_CAPSULE = 24


def phantom(rng: Rng, grid: Grid = _PLANE) -> Array:
    """Return an image of unit contrast with one or two kinds of structure, on a haze."""
    image = structure(rng, grid)
    if rng.random() < 0.6:  # Light from other planes.
        haze = grid.smoothed(image, log_uniform(rng, 2, 20))
        image += rng.uniform(0, 1.5) * haze
    if rng.random() < 0.5:
        level = log_uniform(rng, 0.005, 0.12)
        image += level * np.exp(0.5 * grid.smooth_noise(rng, rng.uniform(6, 40)))
    image = _unit(image)
    if rng.random() < 0.35:  # Real references have a grain of their own.
        grain = grid.smooth_noise(rng, rng.uniform(0.2, 0.9))
        image += log_uniform(rng, 0.005, 0.05) * np.sqrt(image + 0.02) * grain
    return image.clip(0, 6).astype(np.float32)


def colony(rng: Rng, grid: Grid = _PLANE) -> Array:
    """Return many bodies of one width, whose spectrum has rings like those of a blur."""
    radius, cover = log_uniform(rng, 1.8, 7), log_uniform(rng, 0.04, 0.8)
    stretch, variety = rng.choice([1.1, log_uniform(rng, 1.5, 5)]), rng.uniform(0.03, 0.3)
    depth, brightness = _capsules(rng, grid, radius, cover, stretch, (1 - variety, 1 + variety))
    body = np.clip((depth + 0.5) / log_uniform(rng, 1, radius), 0, 1) ** 0.5
    rim = np.exp(-0.5 * depth**2) * rng.uniform(0, 1) * (rng.random() < 0.3)
    image = grid.smoothed((body + rim) * brightness * _texture(rng, grid), rng.uniform(0.4, 1))
    haze = rng.uniform(0, 0.6) * grid.smoothed(image, log_uniform(rng, 2, 20))
    return _unit(image + haze).astype(np.float32)


def speckled_cell(rng: Rng, grid: Grid = _PLANE) -> Array:
    """Return cells whose uneven glow holds many puncta, which must not be joined into threads."""
    outline = grid.smooth_noise(rng, log_uniform(rng, 15, 45)) + rng.uniform(-0.9, 0.6)
    clouds = rng.uniform(0.1, 0.7) * grid.smooth_noise(rng, log_uniform(rng, 4, 20))
    glow = _unit(special.expit(rng.uniform(2, 14) * outline) * np.exp(clouds))
    points = grid.random_points(rng, int(_area(grid) * log_uniform(rng, 3e-3, 8e-2)))
    chances = ndimage.map_coordinates(glow, (points / grid.spacing).T, order=0, mode="nearest")
    points = points[rng.random(len(points)) < chances ** rng.uniform(0.5, 2) + 0.01]
    brightness = np.exp(rng.uniform(0.3, 1) * rng.normal(size=len(points)).clip(-2, 2.5))
    puncta = _unit(grid.dots(points, brightness, log_uniform(rng, 0.5, 1.4)))
    return _unit(glow + log_uniform(rng, 0.3, 6) * puncta).astype(np.float32)


def structure(rng: Rng, grid: Grid) -> Values:
    """Return one or two kinds of structure at about unit contrast, on black."""
    kinds = (_spots, _spots, _filaments, _filaments, _membranes, _network, _vesicles, _bodies)
    first, second = rng.choice(len(kinds), 2)
    image = _unit(kinds[first](rng, grid))
    if rng.random() < 0.3:
        image += rng.uniform(0.1, 0.8) * _unit(kinds[second](rng, grid))
    if rng.random() < 0.4:  # A cell has an edge, and nothing lies beyond it.
        steepness = rng.uniform(2, 12)
        image *= special.expit(steepness * (grid.smooth_noise(rng, grid.shape[-1] / 8) + 0.4))
    return image


def curves(headings: Values, slopes: Values | None = None) -> Values:
    """Return ``(count, steps, ndim)`` paths from the origin, in steps of half a pixel.

    `headings` are the angles of the steps in the plane, and `slopes` those out of it.
    """
    steps = np.stack([np.sin(headings), np.cos(headings)], -1)
    if slopes is not None:
        steps = np.concatenate([np.sin(slopes)[..., None], np.cos(slopes)[..., None] * steps], -1)
    return steps.cumsum(1) / 2


def _spots(rng: Rng, grid: Grid) -> Values:
    count = int(_area(grid) * log_uniform(rng, 3e-4, 8e-3)) + 3
    points = grid.random_points(rng, count)
    if rng.random() < 0.3:
        points = points[rng.integers(count // 4 + 1, size=count)] + rng.normal(0, 6, points.shape)
    brightness = np.exp(rng.uniform(0.1, 0.9) * rng.normal(size=count).clip(-2, 2))
    width, variety = log_uniform(rng, 0.45, 1.3), rng.uniform(0, 1) * (rng.random() < 0.5)
    image = np.zeros(grid.shape)
    for n in range(3):
        growth = 1 + variety * n
        image += grid.dots(points[n::3], brightness[n::3], width * growth) * growth**grid.ndim
    return image


def _filaments(rng: Rng, grid: Grid) -> Values:
    length = int(log_uniform(rng, 15, 300))
    count = int(_area(grid) * log_uniform(rng, 0.01, 0.25) / length) + 2

    def bends() -> Values:
        turning = ndimage.gaussian_filter1d(rng.normal(size=(count, 2 * length)), 8, axis=1)
        return log_uniform(rng, 0.01, 0.2) * turning.cumsum(1)

    headings = rng.uniform(0, np.pi) + rng.normal(0, log_uniform(rng, 0.4, 6), (count, 1)) + bends()
    slopes = None
    if grid.ndim == 3:  # In most cells, filaments run nearly parallel to the coverslip.
        slopes = rng.uniform(0.1, 0.8) * np.sin(rng.uniform(0, 7, (count, 1)) + bends())
    paths = curves(headings, slopes)
    paths += grid.random_points(rng, count)[:, None] - paths[:, length, None]
    labelling = rng.normal(size=headings.shape)
    labelling = ndimage.gaussian_filter1d(labelling, rng.uniform(1, 8), axis=1)
    brightness = np.exp(rng.uniform(0, 1) * labelling + 0.5 * rng.normal(size=(count, 1)))
    return grid.dots(paths.reshape(-1, grid.ndim), brightness.ravel(), log_uniform(rng, 0.45, 1.4))


def _membranes(rng: Rng, grid: Grid) -> Values:
    walls, cell = _walls(rng, grid, log_uniform(rng, 11, 60), log_uniform(rng, 0.55, 1.8))
    inside = rng.uniform(0, 0.4) * rng.random(cell.max() + 1)[cell] ** 2
    return (walls + grid.smoothed(inside, 0.7)) * _texture(rng, grid)


def _network(rng: Rng, grid: Grid) -> Values:
    walls, _ = _walls(rng, grid, log_uniform(rng, 6, 18), log_uniform(rng, 0.55, 1.2))
    present = special.expit(3 * (grid.smooth_noise(rng, rng.uniform(2, 6)) + rng.uniform(-0.5, 1)))
    return np.asarray(walls * present * _texture(rng, grid))


def _vesicles(rng: Rng, grid: Grid) -> Values:
    radius = log_uniform(rng, 1.3, 7)
    depth, brightness = _capsules(rng, grid, radius, log_uniform(rng, 0.02, 0.25), 1.3)
    rim = np.exp(-0.5 * (depth / rng.uniform(0.55, 1.1)) ** 2)
    filling = rng.uniform(0, 2) * np.clip(depth + 0.5, 0, 1)
    return (rim * (rng.random() < 0.7) + filling) * brightness * _texture(rng, grid)


def _bodies(rng: Rng, grid: Grid) -> Values:
    """Draw nuclei, rods or mitochondria."""
    radius, cover = log_uniform(rng, 2, 16), log_uniform(rng, 0.05, 0.6)
    depth, brightness = _capsules(rng, grid, radius, cover, log_uniform(rng, 1.2, 6))
    body = np.clip((depth + 0.5) / log_uniform(rng, 1, radius), 0, 1) ** 0.5
    return grid.smoothed(body * brightness * _texture(rng, grid), log_uniform(rng, 0.4, 0.9))


def _capsules(
    rng: Rng,
    grid: Grid,
    radius: float,
    cover: float,
    stretch: float,
    sizes: tuple[float, float] = (0.6, 1.3),
) -> tuple[Values, Values]:
    """Return how deep each position lies in the nearest capsule, and that capsule's brightness."""
    # In a volume the capsules fill a smaller share, since they overlap when seen from above.
    each = np.pi * radius**2 * stretch * (4 * radius) ** (grid.ndim - 2)
    count = int(cover * grid.size / each) + 3
    angles = np.pi / 2 - rng.uniform(0, np.pi, (count, 1))
    slopes = rng.normal(0, 0.4, (count, 1)) if grid.ndim == 3 else None
    spines = 2 * curves(angles, slopes) * np.linspace(-1, 1, _POINTS_PER_CAPSULE)[:, None]
    spines *= radius * rng.uniform(0, stretch - 1, (count, 1, 1))
    spines += grid.random_points(rng, count)[:, None]
    tree = spatial.KDTree(spines.reshape(-1, grid.ndim))
    distance, nearest = tree.query(_warped_positions(rng, grid, 0.12 * radius, radius))
    radii, brightness = radius * rng.uniform(*sizes, count), rng.uniform(0.3, 1, count)
    capsule = nearest // _POINTS_PER_CAPSULE
    return radii[capsule] - distance, brightness[capsule]


def _walls(rng: Rng, grid: Grid, spacing: float, width: float) -> tuple[Values, NDArray[np.intp]]:
    """Return the bent walls of a Voronoi tessellation, and each position's cell."""
    lines = [np.arange(0, length + spacing, spacing) for length in grid.extent]
    lattice = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, grid.ndim)
    seeds = lattice + rng.normal(0, spacing * rng.uniform(0.2, 0.5), lattice.shape)
    positions = _warped_positions(rng, grid, spacing * rng.uniform(0.02, 0.12), spacing / 3)
    distance, cells = spatial.KDTree(seeds).query(positions, 2)
    apart = np.linalg.norm(seeds[cells[..., 0]] - seeds[cells[..., 1]], axis=-1)
    to_wall = (distance[..., 1] ** 2 - distance[..., 0] ** 2) / (2 * apart)
    # A wall that leans through the section is wider and fainter.
    lean = np.exp(rng.uniform(0, 0.5) * grid.smooth_noise(rng, spacing / 2).clip(-0.5))
    return np.exp(-0.5 * (to_wall / (width * lean)) ** 2) / lean, cells[..., 0]


def _warped_positions(rng: Rng, grid: Grid, amount: float, scale: float) -> Values:
    bends = np.stack([grid.smooth_noise(rng, scale) for _ in grid.shape], -1)
    return grid.positions() + amount * bends


def _texture(rng: Rng, grid: Grid) -> Values:
    fine, broad = grid.smooth_noise(rng, log_uniform(rng, 0.7, 2.5)), grid.smooth_noise(rng, 12)
    return np.exp(rng.uniform(0.03, 0.4) * fine + rng.uniform(0, 0.4) * broad)


def _area(grid: Grid) -> float:
    return grid.size / _SLAB ** (grid.ndim - 2)


def _unit(image: Values) -> Values:
    return image / max(np.percentile(image, 99.9), image.max() / 6, 1e-12)


def microtubules(grid: Grid, count: int) -> Values:
    """Return filaments that grow from beside the nucleus, and bend."""
    rng, side = np.random.default_rng(0), grid.shape[-1]
    steps = int(1.3 * side)
    turning = ndimage.gaussian_filter1d(rng.normal(size=(count, steps)), 25, axis=1).cumsum(1)
    paths = curves(rng.uniform(0, 2 * np.pi, (count, 1)) + 0.035 * turning)
    paths += grid.extent[-2:] * (0.5, 0.45) + rng.normal(0, side / 9, (2, count)).T[:, None]
    rise = rng.normal(0, 0.2, (count, 1)) * np.linspace(0, 1, steps)
    depths = grid.extent[0] * (rng.uniform(0.3, 0.7, (count, 1)) + rise)
    points = np.dstack([depths, paths])[..., -grid.ndim :].reshape(-1, grid.ndim)
    return _drawn_inside(grid, points, rng.uniform(0.6, 1.2, count).repeat(steps), 0.55)


def vesicles(grid: Grid, count: int) -> Values:
    """Return spots, crowded towards the middle."""
    rng = np.random.default_rng(1)
    points = grid.extent / 2 * (1 + rng.normal(0, 0.45, (3, count)).T[:, -grid.ndim :])
    return _drawn_inside(grid, points, rng.lognormal(0, 0.4, count), 0.8)


def _drawn_inside(grid: Grid, points: Values, brightness: Values, width: float) -> Values:
    inside = ((points >= 0) & (points < grid.extent - grid.spacing + 1)).all(1)
    return grid.dots(points[inside], brightness[inside], width)
