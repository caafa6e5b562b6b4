"""The blur of a lens in one plane, against theory."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from napari_dprior.psf.objective import plane_psf

NONE = torch.zeros(6)


def test_nothing_passes_the_cut_off():
    transfer = np.abs(np.fft.rfft(plane_psf(torch.tensor(0.25), NONE, 129).sum(0).numpy()))
    frequency = np.fft.rfftfreq(129)
    assert transfer[frequency > 0.26].max() < 0.002
    assert np.interp(0.125, frequency, transfer) == pytest.approx(0.391, abs=0.015)


@pytest.mark.parametrize("term", range(6))
def test_each_aberration_lowers_the_peak_by_marechals_rule(term):
    def peak(aberrations):
        return plane_psf(torch.tensor(0.08), aberrations, 101).max().item()

    assert peak(0.3 * torch.eye(6)[term]) / peak(NONE) == pytest.approx(np.exp(-0.09), abs=0.015)


def test_coma_is_lopsided_and_stays_in_place():
    kernel = plane_psf(torch.tensor(0.3), 0.6 * torch.eye(6)[3], 61).numpy()
    assert np.abs(kernel - kernel[:, ::-1]).sum() > 0.5
    np.testing.assert_allclose(ndimage.center_of_mass(kernel), 30, atol=0.3)
