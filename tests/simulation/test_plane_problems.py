"""The problems that the score for planes is fitted on."""

import numpy as np
import pytest
from skimage import data

from napari_dprior.simulation import planes
from napari_dprior.simulation.corpus import Corpus
from napari_dprior.simulation.patches import SharpImages

# True black, beside which a running mean can round to less than 0.
PICTURE = SharpImages([np.float32(data.camera() / 255) * (data.camera() > 60)])


@pytest.mark.parametrize(
    "draw",
    [
        planes.faint_cell,
        planes.vesicles,
        planes.busy_street,
        planes.lit_signs,
        planes.small_print,
        planes.lossless_street,
    ],
)
def test_an_image_shows_its_truth_under_its_kernel(draw):
    for seed in range(8):
        problem = draw(np.random.default_rng(seed), Corpus(*[PICTURE] * 4), 160)
        image = problem.image
        assert problem.kernel.sum() == pytest.approx(1, abs=1e-4)
        assert np.corrcoef(image.seen.ravel(), image.clean.ravel())[0, 1] > 0.1
        assert np.allclose(image.clean, image.sharp, atol=0.01) == (problem.kind == "none")
