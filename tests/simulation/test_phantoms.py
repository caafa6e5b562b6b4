import numpy as np
import pytest
from scipy import ndimage

from napari_dprior.simulation import phantoms
from napari_dprior.simulation.phantoms import Grid

GRIDS = [Grid((40, 51)), Grid((12, 32, 41), z_step=2)]


@pytest.mark.parametrize("grid", GRIDS, ids=["plane", "volume"])
def test_phantoms_have_about_unit_contrast(grid):
    for seed in range(16):
        image = phantoms.phantom(np.random.default_rng(seed), grid)
        assert image.shape == grid.shape
        assert image.min() >= 0
        assert 0.8 < image.max() <= 6


@pytest.mark.parametrize("grid", GRIDS, ids=["plane", "volume"])
def test_a_dot_lies_where_it_was_put(grid):
    point = np.array([11.0, 17.8, 20.2])[-grid.ndim :]
    found = ndimage.center_of_mass(grid.dots(point[None], np.ones(1), 1.5)) * grid.spacing
    # Across, a pixel spans the positions from its index to the next.
    np.testing.assert_allclose(found + np.array([0, 0.5, 0.5])[-grid.ndim :], point, atol=0.17)
