"""Blind runs in 3D."""

from dataclasses import asdict

import numpy as np
import pytest
import scenes
import torch
from scipy import ndimage

from napari_dprior import Optics, deblur, deconvolve, psf_from_optics
from napari_dprior.estimation.volumes import estimator
from napari_dprior.estimation.volumes.proposal import Model
from napari_dprior.notices import in_words
from napari_dprior.psf import parameters
from napari_dprior.psf.geometry import widths
from napari_dprior.psf.microscope import Microscope
from napari_dprior.simulation import detectors

pytestmark = pytest.mark.slow
STACK, SHARP = scenes.z_stack()


@pytest.mark.parametrize("spherical", [-0.6, 0.6])
def test_the_optics_are_held_and_aberration_is_fitted_with_its_sign(spherical):
    stack, sharp = scenes.z_stack(spherical=spherical, photons=3000)
    found = deblur(stack, z_axis=0, optics=Optics(**scenes.OPTICS))
    assert found.verdict == "deblurred"
    assert found.kernel.ndim == 3
    assert found.kernel.sum() == pytest.approx(1)
    assert found.activation.shape == found.residual.shape == stack.shape
    assert found.aberrations["spherical"] == pytest.approx(spherical, abs=0.3)
    assert found.optics.items() >= scenes.OPTICS.items()
    assert found.psf_by_depth is None
    assert scenes.volume_gain(found.latent, stack, sharp) > 3


@pytest.mark.parametrize("modality", ["widefield", "confocal"])
def test_with_nothing_given_the_microscope_is_found(modality):
    stack, sharp = scenes.z_stack(modality, photons=3000, side=80)
    found = deblur(stack, z_axis=0)
    assert found.optics == asdict(Optics(modality=modality))
    true = widths(torch.tensor(scenes.psf_3d(modality)))
    np.testing.assert_allclose(found.psf_widths, true, rtol=0.3)
    assert f"{found.psf_widths[0]:.1f} planes deep" in found.reason
    assert scenes.volume_gain(found.latent, stack, sharp) > 2


def nucleus_under(psf):
    """Return the counts of a mottled body in the middle planes of a stack, and the body."""
    rng, (z, y, x) = np.random.default_rng(0), np.ogrid[:28, :96, :96]
    body = ((z - 14) / 6) ** 2 + ((y - 48) / 40) ** 2 + ((x - 48) / 40) ** 2 < 1
    sharp = ndimage.gaussian_filter(body * rng.random(body.shape) ** 4, 0.9)
    light = detectors.light_from(sharp, psf)
    return detectors.camera_counts(rng, 3000 * light / light.max()), sharp


def test_haze_that_reaches_the_ends_of_a_stack_gives_no_false_planes():
    stack, _ = nucleus_under(scenes.psf_3d(frame=(81, 81, 81)))
    light = (deblur(stack, z_axis=0, optics=scenes.OPTICS).latent - 100).mean((1, 2))
    assert max(light[:3].max(), light[-3:].max()) < 0.005 * light.max()


def test_stated_optics_do_not_remove_haze_that_the_stack_lacks():
    window = np.exp(-((np.arange(-20, 21) / 6) ** 2))[:, None, None]
    psf = scenes.psf_3d(frame=(41, 65, 65)) * window
    stack, sharp = nucleus_under(psf / psf.sum())
    found = deblur(stack, z_axis=0, optics=scenes.OPTICS)
    planes = found.kernel.sum((1, 2))
    assert planes[len(planes) // 2 + 12] < 0.3 * planes.max()
    assert scenes.volume_gain(found.latent, stack, sharp) > 4


def test_a_background_that_bleaches_is_not_taken_for_aberration():
    bead = np.pad(scenes.psf_3d(), 8)[4:-4]
    fading = 150 * np.exp(-np.arange(len(bead)) / 15)[:, None, None]
    stack = np.random.default_rng(0).poisson(800 * bead / bead.max() + fading) + 100
    found = deblur(stack, z_axis=0, optics=scenes.OPTICS)
    assert found.verdict == "deblurred"
    assert max(map(abs, found.aberrations.values())) < 0.15


@pytest.mark.parametrize(
    "stack",
    [
        np.full((8, 32, 32), 7),
        np.random.default_rng(0).poisson(20, (16, 48, 48)),
        np.random.default_rng(0).poisson(
            10 + 3000 * (np.random.default_rng(1).random((16, 64, 64)) < 0.01)
        ),
    ],
    ids=["blank", "noise", "sharp"],
)
def test_a_stack_with_no_blur_to_find_comes_back_unchanged(stack):
    found = deblur(stack, z_axis=0)
    assert found.verdict != "deblurred"
    np.testing.assert_array_equal(found.latent, stack)
    assert found.kernel.max() == 1


def test_each_channel_has_its_own_wavelength_or_psf():
    red = scenes.z_stack(wavelength=0.7, side=32)[0]
    stack = np.stack([scenes.z_stack(side=32)[0], red], -1)
    optics = scenes.OPTICS | {"wavelength": [0.52, 0.7]}
    found = deblur(stack, z_axis=0, channel_axis=-1, optics=optics)
    assert found.latent.shape == stack.shape
    assert [entry["wavelength"] for entry in found.optics] == [0.52, 0.7]
    assert found.psf_widths[1, 2] > 1.15 * found.psf_widths[0, 2]
    again = deconvolve(stack, found.kernel, z_axis=0, channel_axis=-1)
    np.testing.assert_allclose(again[..., 1], deconvolve(red, found.kernel[1], z_axis=0), rtol=1e-4)


def test_time_points_can_share_a_psf():
    stack = scenes.z_stack(side=32)[0]
    movie = np.stack([0 * stack, stack, stack[:, ::-1]])
    found = deblur(movie, z_axis=1, optics=scenes.OPTICS, shared_kernel=True)
    assert found.verdict.tolist() == ["unreliable", "deblurred", "deblurred"]
    np.testing.assert_array_equal(found.kernel[1], found.kernel[2])


def test_optics_remove_the_diffraction_of_a_plane_in_focus():
    counts, truth = scenes.counted(scenes.cells(160), scenes.lens(0.42), 2000)
    found = deblur(counts, optics={"na": 1.3, "wavelength": 0.52, "pixel_size": 0.084})
    assert found.verdict == "deblurred"
    assert found.blur_size == pytest.approx(1.03 / 0.42, rel=0.2)
    assert scenes.gain(found.latent, counts, truth) > 2


@pytest.mark.parametrize("bend", [0, 0.3])
def test_spots_are_taken_for_the_psf_only_if_they_repeat_a_lopsided_shape(bend):
    rng, (z, y, x) = np.random.default_rng(0), np.ogrid[-12:12, :96, :96]
    light = sum(
        np.exp(-(z**2 / 9 + (y - row) ** 2 / 30 + (x - column - bend * z**2) ** 2 / 16))
        for row, column in [(24.3, 24), (24, 70.6), (71.5, 25.2), (70, 71)]
    )
    stack = rng.poisson(300 * light * rng.normal(1, 0.03, (24, 1, 1)) + 2)
    found = deblur(stack, z_axis=0)
    assert (found.blur_kind == "irregular") == bool(bend)
    if bend:
        before, after = (np.array(widths(torch.tensor(1.0 * v))) for v in (stack, found.latent))
        assert (after < 0.5 * before).all()


@pytest.mark.parametrize(("direction", "sample_index"), [(1, None), (-1, 1.333)])
def test_a_psf_that_varies_with_depth_is_found_with_its_direction(direction, sample_index):
    stack, sharp = (volume[::direction] for volume in scenes.deep_stack())
    found = deblur(stack, z_axis=0, optics=scenes.DEEP_OPTICS | {"sample_index": sample_index})
    assert ("away from" if direction > 0 else "towards") in found.reason
    assert found.optics["sample_index"] == pytest.approx(1.333, abs=0.05)
    by_depth = found.psf_by_depth
    np.testing.assert_array_equal(by_depth.at(), found.kernel)
    near, far = (widths(torch.tensor(psf))[0] for psf in by_depth.psfs[[0, -1]][::direction])
    assert far > 1.3 * near
    assert scenes.volume_gain(found.latent, stack, sharp) > 5


def test_estimated_psfs_by_depth_beat_their_middle_one():
    stack, sharp = scenes.deep_stack(frame=(95, 49, 49))  # A lens's haze crosses the whole stack.
    found = deblur(stack, z_axis=0, optics=scenes.DEEP_OPTICS)
    alike = {"z_axis": 0, "restoration": "classic", "iterations": 40}
    varying, middle = (
        deconvolve(stack, psf, **alike) for psf in (found.psf_by_depth, found.kernel)
    )
    assert scenes.volume_gain(varying, stack, sharp) > scenes.volume_gain(middle, stack, sharp)


def test_coarse_voxels_are_restored_with_a_notice():
    optics = scenes.OPTICS | {"pixel_size": 0.4, "z_step": 0.5}
    sharp = scenes.z_stack()[1] + ndimage.gaussian_filter(20 * scenes.z_stack()[1], 3)
    light = detectors.light_from(sharp, psf_from_optics(optics))
    stack = detectors.camera_counts(np.random.default_rng(0), 3000 * light / light.max())
    found = deblur(stack, z_axis=0, optics=optics)
    assert found.verdict == "deblurred"
    assert "undersampled: Nyquist's rate asks for 0.1 µm across" in found.reason
    assert scenes.volume_gain(found.latent, stack, sharp) > 3


def test_a_fit_that_ends_at_its_bound_names_the_settings():
    lens = Microscope("widefield", 0.4, 0.3, 0.8, softness=(0, parameters.SOFTNESS[1].limits[1]))
    (notice,) = estimator.remarks_on(Model(lens, lens, tuple(parameters.SOFTNESS)), Optics())
    assert "wider across than the optics give: check pixel_size" in in_words([notice])


def test_a_stated_medium_that_matches_the_objective_holds_the_psf_at_every_depth():
    stack = scenes.z_stack(spherical=0.6, photons=3000)[0]
    found = deblur(stack, z_axis=0, optics=scenes.OPTICS | {"sample_index": 1.515})
    assert found.aberrations["spherical"] == pytest.approx(0.6, abs=0.3)
    assert found.psf_by_depth is None


@pytest.mark.slow
def test_a_z_step_that_the_stack_contradicts_is_named():
    found = deblur(scenes.z_stack(side=64)[0], z_axis=0, optics=scenes.OPTICS | {"z_step": 1.0})
    assert "z_step" in found.reason
