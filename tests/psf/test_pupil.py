"""The microscope's PSF, against the `psf` package and against theory."""

import numpy as np
import psf
import pytest
import torch
from scipy import ndimage

from napari_dprior.psf.pupil import plane_psf, volume_psf

NONE = torch.zeros(6)
WAVELENGTH, INDEX, PIXEL, STEP = 0.52, 1.333, 0.04, 0.15


@pytest.mark.parametrize(("aperture", "tolerance"), [(0.5, 0.02), (0.8, 0.05)])
def test_a_volume_matches_the_psf_package(aperture, tolerance):
    """The package's model is vectorial, so the two part as the aperture grows."""
    reference = psf.PSF(
        psf.ISOTROPIC | psf.EMISSION,
        shape=(33, 33),
        dims=(32 * STEP, 32 * PIXEL),
        em_wavelen=1000 * WAVELENGTH,
        num_aperture=aperture,
        refr_index=INDEX,
    ).data
    depths = torch.arange(33) * STEP * INDEX / WAVELENGTH
    cutoff = torch.tensor(2 * aperture * PIXEL / WAVELENGTH)
    ours = volume_psf(cutoff, NONE, 65, depths, aperture / INDEX)[:, 32, 32:].numpy()
    np.testing.assert_allclose(ours / ours.max(), reference, atol=tolerance)


def test_the_plane_is_the_middle_of_the_volume():
    cutoff, aberrations = torch.tensor(0.3), torch.tensor([0.2, 0.3, -0.1, 0.2, 0.1, 0.2])
    volume = volume_psf(cutoff, aberrations, 31, torch.zeros(1), 0.9)
    torch.testing.assert_close(volume[0], plane_psf(cutoff, aberrations, 31))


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
