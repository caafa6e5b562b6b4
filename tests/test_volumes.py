"""Deconvolution in 3D, through the public functions."""

import functools
import threading

import dask.array as da
import numpy as np
import pytest
import scenes
import torch
from scipy import ndimage, signal

from napari_dprior import CancelledError, Optics, deblur, deconvolve, psf_from_beads
from napari_dprior.blur.microscope import widths
from napari_dprior.blur.volume import VolumeBlur
from napari_dprior.images import volume_recipe
from napari_dprior.images.psf import rebinned
from napari_dprior.networks import weight_files
from napari_dprior.restoration.volume import Exposure, classic
from napari_dprior.training import blender

both = pytest.mark.parametrize("restoration", ["learned", "classic"])
STACK, SHARP = scenes.z_stack()
PSF = scenes.psf_3d()


def gain(latent, stack=STACK, sharp=SHARP):
    def error(volume):
        return 1 - np.corrcoef(volume.ravel(), sharp.ravel())[0, 1] ** 2

    return 10 * np.log10(error(stack) / error(latent))


@functools.cache
def known(restoration="learned"):
    return deconvolve(STACK, PSF, z_axis=0, restoration=restoration)


@pytest.mark.parametrize("shape", [(9, 17, 20), (12, 16, 21)])
def test_the_operator_is_a_convolution_with_its_adjoint(shape):
    rng = np.random.default_rng(0)
    psf, stack = (torch.tensor(rng.random(s), dtype=torch.float32) for s in ((3, 5, 7), shape))
    blur = VolumeBlur(psf, shape, (4, 6, 8))
    specimen = torch.tensor(rng.random(blur.shape), dtype=torch.float32)
    direct = ndimage.convolve(specimen.numpy(), (psf / psf.sum()).numpy(), mode="wrap")
    np.testing.assert_allclose(blur.forward(specimen), direct[blur.inside], atol=1e-5)
    back = (blur.spread(stack, blur.otf.conj()) * specimen).sum()
    assert (blur.forward(specimen) * stack).sum().item() == pytest.approx(back.item(), rel=1e-4)


@both
def test_a_known_psf_puts_light_back_and_keeps_flux_above_the_offset(restoration):
    latent = known(restoration)
    assert (latent.dtype, latent.shape) == (np.float32, STACK.shape)
    assert gain(latent) > 4
    assert latent.min() > 97
    assert (latent - 100).sum() == pytest.approx((STACK - 100.0).sum(), rel=0.01)


def test_classic_uses_no_network(monkeypatch):
    monkeypatch.setattr(weight_files, "load_blender", None)
    assert gain(deconvolve(STACK, PSF, z_axis=0, restoration="classic")) > 4


def test_voxels_beyond_an_undersampled_stack_do_not_run_away():
    stack = STACK.reshape(12, 2, 12, 4, 12, 4).mean((1, 3, 5))
    psf = np.pad(PSF, 8)
    for axis, block in enumerate((2, 4, 4)):
        psf = rebinned(psf, axis, 1 / block)
    values = torch.tensor((stack - stack.min()) / np.ptp(stack), dtype=torch.float32)
    seen = Exposure(values, torch.ones_like(values), -1e-3, 0, 0.005)
    blur = VolumeBlur(torch.tensor(psf, dtype=torch.float32), values.shape, (12, 12, 12))
    specimen = classic(seen, blur, 90, 0.1, lambda _: None)
    assert (blur.forward(specimen) - values).std() < 0.1 * values.std()


def test_light_from_beyond_the_stack_does_not_ring():
    cut = np.s_[6:18, 8:40, 8:40]
    assert gain(deconvolve(STACK[cut], PSF, z_axis=0), STACK[cut], SHARP[cut]) > 2.5


@pytest.mark.parametrize("bleaching", [0, 2])
def test_a_raw_bead_serves_as_the_psf(bleaching):
    bead = np.pad(PSF, ((5, 0), (9, 2), (0, 13))) / PSF.max()
    bead = (
        np.random.default_rng(0).poisson(
            5000 * bead + 80 - bleaching * np.arange(28)[:, None, None]
        )
        + 400
    )
    assert gain(deconvolve(STACK, bead, z_axis=0)) > gain(known()) - 1


def test_units_axes_and_missing_voxels_are_kept():
    stack = STACK * 1e-6
    stack[3, 10:14, 10:14] = np.nan
    latent = deconvolve(np.moveaxis(stack, 0, -1), PSF, z_axis=-1)
    np.testing.assert_array_equal(np.isnan(np.moveaxis(latent, -1, 0)), np.isnan(stack))
    error = np.moveaxis(latent, -1, 0) * 1e6 - known()
    assert np.nanstd(error) < 0.05 * known().std()


@pytest.mark.parametrize("spherical", [-0.6, 0.6])
def test_the_optics_are_a_start_and_aberration_is_fitted_with_its_sign(spherical):
    stack, sharp = scenes.z_stack(spherical=spherical, photons=3000)
    found = deblur(stack, z_axis=0, optics=Optics(**scenes.OPTICS))
    assert found.verdict == "deblurred"
    assert found.kernel.ndim == 3
    assert found.kernel.sum() == pytest.approx(1)
    assert found.activation.shape == found.residual.shape == stack.shape
    assert found.aberrations["spherical"] == pytest.approx(spherical, abs=0.3)
    assert found.optics["na"] == pytest.approx(scenes.OPTICS["na"], rel=0.12)
    assert gain(found.latent, stack, sharp) > 3


@pytest.mark.parametrize("modality", ["widefield", "confocal"])
def test_with_nothing_given_the_microscope_is_found(modality):
    stack, sharp = scenes.z_stack(modality, photons=3000, side=80)
    found = deblur(stack, z_axis=0)
    assert found.optics == dict.fromkeys(scenes.OPTICS) | {"modality": modality}
    true = widths(torch.tensor(scenes.psf_3d(modality)))
    np.testing.assert_allclose(found.psf_widths, true, rtol=0.3)
    assert f"{found.psf_widths[0]:.1f} planes deep" in found.reason
    assert gain(found.latent, stack, sharp) > 2


def test_a_background_that_bleaches_is_not_taken_for_aberration():
    bead = np.pad(scenes.psf_3d(), 8)[4:-4]
    fading = 150 * np.exp(-np.arange(len(bead)) / 15)[:, None, None]
    stack = np.random.default_rng(0).poisson(800 * bead / bead.max() + fading) + 100
    found = deblur(stack, z_axis=0, optics=scenes.OPTICS)
    assert found.verdict == "deblurred"
    assert max(map(abs, found.aberrations.values())) < 0.15


def test_optics_that_the_stack_contradicts_are_named():
    found = deblur(STACK, z_axis=0, optics=scenes.OPTICS | {"pixel_size": 0.02})
    assert found.verdict == "unreliable"
    assert "voxel size" in found.reason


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


@pytest.mark.parametrize("lazy", [False, True])
def test_bricks_leave_no_seams(lazy, monkeypatch):
    stack = np.tile(STACK[4:-4, :32], (1, 1, 5))
    whole = deconvolve(stack, PSF, z_axis=0)
    monkeypatch.setattr(volume_recipe, "MOST_VOXELS", stack.size // 2)
    latent = deconvolve(da.from_array(stack, 40) if lazy else stack, PSF, z_axis=0)
    assert not lazy or latent.numblocks[2] > 1
    light, expected = np.asarray(latent) - 100, whole - 100
    assert (gain := light.sum() / expected.sum()) == pytest.approx(1, abs=0.01)
    assert 0 < np.abs(light / gain - expected).max() < 0.02 * np.ptp(whole)


def test_progress_rises_to_one_and_a_run_can_be_cancelled():
    fractions, cancel = [], threading.Event()
    deconvolve(STACK, PSF, z_axis=0, progress=lambda report: fractions.append(report.fraction))
    assert fractions == sorted(fractions)
    assert (len(fractions) > 20, fractions[-1]) == (True, 1)
    with pytest.raises(CancelledError):
        deblur(STACK, z_axis=0, cancel=cancel, progress=lambda p: p.fraction and cancel.set())


def test_optics_remove_the_diffraction_of_a_plane_in_focus():
    counts, truth = scenes.counted(scenes.cells(160), scenes.lens(0.42), 2000)
    found = deblur(counts, optics={"na": 1.3, "wavelength": 0.52, "pixel_size": 0.084})
    assert found.verdict == "deblurred"
    assert found.blur_size == pytest.approx(1.03 / 0.42, rel=0.2)
    assert scenes.gain(found.latent, counts, truth) > 2


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (STACK, {"optics": {"na": 1.4, "refractive_index": 1.33}}, "under the refractive_index"),
        (STACK, {"optics": {"wavelength": 520}}, "520 nm is 0.52"),
        (STACK, {"optics": {"pixel_size": 65}}, "65 nm is 0.065"),
        (STACK, {"optics": {"z_step": 0}}, "z_step is 0"),
        (STACK, {"optics": {"modality": "sted"}}, "Unknown modality"),
        (STACK, {"optics": {"NA": 1}}, "unknown key 'NA'"),
        (STACK, {"optics": {"wavelength": [0.5, 0.6]}}, "one for each channel"),
        (STACK, {"mode": "nonuniform"}, "Use mode 'uniform'"),
        (STACK, {"channel_axis": 0}, "axis of depth"),
        (STACK[0], {}, "axis of depth"),
        (STACK[:2], {}, "at least 4"),
    ],
)
def test_bad_input_names_its_remedy(image, options, message):
    with pytest.raises(ValueError, match=message):
        deblur(image, z_axis=0, **options)


@pytest.mark.parametrize(
    ("psf", "message"),
    [(PSF[5], "as .z, y, x."), (0 * PSF, "bright peak"), (np.nan * PSF, "finite")],
)
def test_a_bad_psf_names_its_remedy(psf, message):
    with pytest.raises(ValueError, match=message):
        deconvolve(STACK, psf, z_axis=0)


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


def test_the_blender_learns(tmp_path):
    cases = [blender.restored_case(np.random.default_rng(3), [])]
    first, later = (blender.train_blender(cases, cases, tmp_path / "w", steps=n) for n in (1, 12))
    assert later["gain_db"] > first["gain_db"]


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
