import numpy as np
import pytest
import scenes
import torch
from scipy import signal

from napari_dprior import psf_from_beads
from napari_dprior.psf.widths import widths


def test_a_field_of_beads_gives_the_psf_and_clumps_are_left_out():
    rng, psf = np.random.default_rng(0), scenes.psf_3d("confocal")
    field = np.zeros((28, 150, 150))
    places = [(14 + rng.integers(-2, 3), y, x) for y in (25, 75, 125) for x in (25, 75, 125)]
    field[tuple(np.transpose(places))] = 1
    field[places[0][0], 27, 26] = field[places[1][0], 25, 81] = field[14, 1, 50] = 1
    light = signal.fftconvolve(field, psf / psf.max(), "same").clip(0)
    found = psf_from_beads(rng.poisson(300 * light + 5) + 100)
    assert sorted(found.beads.round().tolist()) == sorted(map(list, places[2:]))
    assert found.rejected >= 3
    np.testing.assert_allclose(found.widths, widths(torch.tensor(psf)), rtol=0.1)
    assert found.psf.sum() == pytest.approx(1)
    with pytest.raises(ValueError, match="No bead"):
        psf_from_beads(rng.poisson(5, (16, 64, 64)))
