"""One cell that is always the same, for the samples and the speed benchmark."""

import numpy as np
from scipy import ndimage

from napari_dprior.simulation.grid import Grid, Values
from napari_dprior.simulation.phantoms import curves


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
