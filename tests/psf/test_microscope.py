"""The 3D PSF, against the `psf` package and against theory."""

from dataclasses import replace

import numpy as np
import psf
import pytest
import scenes
import torch
from scipy import special

from napari_dprior import psf_from_optics
from napari_dprior.optics import Optics
from napari_dprior.progress import Monitor
from napari_dprior.psf import zernike
from napari_dprior.psf.beads import BeadFit
from napari_dprior.psf.geometry import widths
from napari_dprior.psf.microscope import Microscope

FINE = {
    "na": 1.2,
    "wavelength": 0.52,
    "refractive_index": 1.333,
    "pixel_size": 0.02,
    "z_step": 0.08,
}


def in_microns(optics, **more):
    sizes = widths(torch.tensor(psf_from_optics(optics, **more)))
    return np.multiply(sizes[:2], (optics["z_step"], optics["pixel_size"]))


def ours(na):
    quadrant = psf_from_optics(FINE | {"na": na}, shape=(71, 65, 65))[35:60, 32, 32:]
    return quadrant / quadrant.max()


@pytest.mark.parametrize("na", [0.5, 0.9, 1.25])
def test_it_is_the_integral_of_richards_and_wolf(na):
    angles = (np.arange(400) + 0.5) / 400 * np.arcsin(na / 1.333)
    sine, cosine, k = np.sin(angles), np.cos(angles), 2 * np.pi * 1.333 / 0.52
    z, r = 0.08 * np.arange(25)[:, None, None], 0.02 * np.arange(33)[:, None]
    wave = np.sqrt(cosine) * sine * np.exp(1j * k * z * cosine)
    parts = enumerate([1 + cosine, 2**0.5 * sine, 1 - cosine])
    light = sum(abs((wave * f * special.jv(n, k * r * sine)).sum(-1)) ** 2 for n, f in parts)
    np.testing.assert_allclose(ours(na), light / light.max(), atol=0.02)


def test_it_matches_the_psf_package_at_a_low_aperture():
    """The package's emission has no aplanatic factor, so the two part as the aperture grows."""
    settings = {"em_wavelen": 520, "num_aperture": 0.5, "refr_index": 1.333}
    reference = psf.PSF(psf.ISOTROPIC | psf.EMISSION, (25, 33), (24 * 0.08, 32 * 0.02), **settings)
    np.testing.assert_allclose(ours(0.5), reference.data, atol=0.015)


@pytest.mark.parametrize(("cutoff", "axial"), [(0.4, 0.1), (1.0, 0.3), (2.5, 0.8)])
def test_in_widefield_every_plane_holds_the_same_light(cutoff, axial):
    light = Microscope("widefield", cutoff, axial, 0.6).planes((41, 129, 129)).sum((1, 2))
    assert light.min() > 0.95 * light.max()


@pytest.mark.parametrize("modality", ["widefield", "spinning-disc"])
def test_it_never_ends_abruptly(modality):
    light = psf_from_optics(scenes.OPTICS | {"modality": modality}, shape=(21, 65, 65)).sum((1, 2))
    assert 0 < light[[0, -1]].max() < 0.3 * light[[2, -3]].min()


def test_a_closed_pinhole_squares_the_psf_and_an_open_one_does_nothing():
    optics = FINE | {"excitation": 0.52, "modality": "confocal"}
    wide = in_microns(FINE)
    np.testing.assert_allclose(in_microns(optics | {"pinhole": 0.05}), 0.72 * wide, rtol=0.03)
    np.testing.assert_allclose(in_microns(optics | {"pinhole": 8}), wide, rtol=0.04)


def test_two_photons_square_the_psf_of_the_excitation():
    optics = FINE | {"excitation": 0.92, "modality": "two-photon"}
    expected = 0.72 * in_microns(FINE | {"wavelength": 0.92})
    for wavelength in (None, 0.45, 0.65):
        np.testing.assert_allclose(
            in_microns(optics | {"wavelength": wavelength}), expected, rtol=0.03
        )


def test_a_disc_lets_more_haze_through_than_one_pinhole():
    confocal, disc = (
        psf_from_optics(scenes.OPTICS | {"modality": kind}, shape=(41, 65, 65)).sum((1, 2))
        for kind in ("confocal", "spinning-disc")
    )
    assert disc[8] > 3 * confocal[8]


@pytest.mark.parametrize("thickness", [0.5, 2])
def test_a_sheet_far_thinner_than_the_depth_of_focus_sets_the_axial_width(thickness):
    optics = FINE | {"na": 0.3, "pixel_size": 0.3, "z_step": 0.1, "modality": "lightsheet"}
    deep = in_microns(optics | {"sheet_thickness": thickness})[0]
    assert deep == pytest.approx(thickness, rel=0.03)


def test_depth_lengthens_the_psf_only_in_another_medium():
    oil = scenes.DEEP_OPTICS | {"z_step": 0.1}
    matched = oil | {"sample_index": 1.515}
    np.testing.assert_array_equal(psf_from_optics(matched, depth=20), psf_from_optics(oil))
    water = oil | {"sample_index": 1.333}
    deep = [in_microns(water, depth=depth)[0] for depth in (0, 5, 15)]
    assert in_microns(oil)[0] < deep[0] < 0.8 * deep[1] < 0.64 * deep[2]
    axis = psf_from_optics(water, shape=(81, 1, 1), depth=10).ravel()
    assert abs(axis.argmax() - 40) <= 1
    # Steep rays bend most, so they cross the axis nearer the coverslip, and need a deeper focus.
    assert axis[52:].sum() > 3 * axis[:29].sum()


@pytest.mark.parametrize("term", range(len(zernike.NAMES)))
def test_each_aberration_lowers_the_peak_by_marechals_rule(term):
    lens, terms = Microscope("widefield", 0.1, 0.05, 0.3), 0.3 * np.eye(len(zernike.NAMES))[term]
    flawed = replace(lens, aberrations=tuple(terms.tolist()))
    ratio = flawed.planes((5, 9, 9)).max() / lens.planes((5, 9, 9)).max()
    assert ratio == pytest.approx(np.exp(-0.09), abs=0.015)


@pytest.mark.slow
def test_a_fit_to_a_bead_finds_its_aberrations():
    terms = zernike.terms(coma_x=0.4, trefoil_y=-0.3, spherical=-0.35)
    true = Microscope(
        "widefield", 0.4, 0.3, 0.8, aberrations=terms, softness=(0.02, 0.1), skirt=0.2
    )
    bead = true.psf((25, 41, 41))
    fit = BeadFit.started(bead, Optics(modality="widefield"), (0, 0, 0), Monitor())
    found = fit.refitted(bead, Monitor()).microscope
    np.testing.assert_allclose(found.aberrations, terms, atol=0.1)
    assert (found.psf(bead.shape) - bead).norm() < 0.08 * bead.norm()


def test_channels_share_a_frame():
    both = psf_from_optics(scenes.OPTICS | {"wavelength": [0.45, 0.7]}, shape=(20, 32, 33))
    assert both.shape == (2, 21, 33, 33)
    np.testing.assert_allclose(both.sum((1, 2, 3)), 1, rtol=1e-5)
    assert both[0].max() > 1.5 * both[1].max()


@pytest.mark.parametrize(
    ("optics", "keywords", "message"),
    [
        ({"z_step": None, "na": None}, {}, "needs na, z_step"),
        ({"modality": "two-photon"}, {}, "needs excitation"),
        ({"modality": "lightsheet"}, {}, "needs sheet_thickness"),
        ({}, {"depth": 5}, "needs sample_index"),
        ({}, {"depth": -1}, "depth is -1"),
        ({}, {"shape": (9, 9)}, r"Give \(d, h, w\)"),
        ({"pinhole": 95}, {}, "Airy units, not in µm"),
        ({"wavelength": [0.5, 0.6], "excitation": [0.4] * 3}, {}, "one for each channel"),
    ],
)
def test_what_is_missing_or_wrong_is_named(optics, keywords, message):
    with pytest.raises(ValueError, match=message):
        psf_from_optics(scenes.OPTICS | optics, **keywords)
