"""The main job, and each kind of image that breaks the classic method."""

import dataclasses
import threading

import numpy as np
import pytest
import scenes
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

from napari_dprior import CancelledError, blur_map, deblur, deconvolve
from napari_dprior.estimation import li2018
from napari_dprior.estimation.planes import search
from napari_dprior.networks.weight_files import Networks

pytestmark = pytest.mark.slow


def test_result_is_sharper_and_explains_the_input(result):
    blurred = scenes.shaken()
    assert result.verdict == "deblurred"
    assert scenes.gain(result.latent, blurred, scenes.photograph()) > 4
    assert scenes.psnr(ndimage.convolve(result.latent, result.kernel), blurred, align=False) > 38
    assert result.probability_before > 0.8
    assert result.probability_after < 0.2
    assert result.latent.mean() == pytest.approx(blurred.mean(), rel=0.01)


def test_result_has_the_promised_form(result):
    assert result.latent.dtype == np.float32
    assert result.latent.shape == result.activation.shape == scenes.shaken().shape
    assert result.kernel.shape[0] % 2 == result.kernel.shape[1] % 2 == 1
    assert result.kernel.min() >= 0
    assert result.kernel.sum() == pytest.approx(1)
    offset = np.subtract(ndimage.center_of_mass(result.kernel), len(result.kernel) // 2)
    assert np.abs(offset).max() <= 0.51
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.verdict = "other"


def test_recorded_options_repeat_the_run_exactly(result):
    np.testing.assert_array_equal(deblur(scenes.shaken(), **result.options).latent, result.latent)


@pytest.mark.parametrize("options", [{"kernel_size": 17}, {"prior_weight": 0}, {"model": "wide"}])
def test_options_change_the_estimate_and_still_work(result, options):
    other = deblur(scenes.shaken(), **options)
    assert not np.array_equal(other.latent, result.latent)
    assert scenes.gain(other.latent, scenes.shaken(), scenes.photograph()) > 3
    if "kernel_size" in options:
        assert len(other.kernel) == 17 != len(result.kernel)


def test_the_papers_method_needs_only_its_classifier(monkeypatch):
    for other in ("restorer", "estimator"):
        monkeypatch.delattr(Networks, other)
    found = deblur(scenes.shaken(), method="paper", kernel_size=15)
    assert (found.options["model"], found.kernel.shape) == ("wide", (15, 15))
    assert scenes.gain(found.latent, scenes.shaken(), scenes.photograph()) > 2


def test_the_classifiers_gradient_reaches_the_papers_kernel(monkeypatch):
    def kernel():
        return deblur(scenes.shaken()[:96, :96], method="paper", kernel_size=15).kernel

    moved = kernel()
    monkeypatch.setattr(li2018, "DISTANCE", 0)
    assert np.abs(kernel() - moved).sum() > 0.02


def test_automatic_size_finds_a_long_blur():
    sharp = data.camera()[:384, 64:448] / 255
    blurred = scenes.blur(sharp, scenes.shake(45))
    found = deblur(blurred)
    assert 39 <= len(found.kernel) <= 75
    assert scenes.gain(found.latent, blurred, sharp) > 3


@pytest.mark.parametrize("kernel", [scenes.shake(13), scenes.disc(4)], ids=["motion", "defocus"])
def test_micrograph_with_shot_noise(kernel):
    sharp = scenes.cells(192)
    counts = np.random.default_rng(0).poisson(2000 * scenes.blur(sharp, kernel, 0)) + 100
    latent = deblur(counts.astype(np.uint16)).latent
    assert scenes.gain((latent - 100) / 2000, (counts - 100) / 2000, sharp) > 3
    assert latent.mean() == pytest.approx(counts.mean(), rel=0.01)


@pytest.mark.parametrize("shape", [(1, 9), (9, 1)])
def test_a_smear_along_an_axis_is_not_taken_for_sharp(shape):
    blurred = scenes.blur(scenes.photograph(), np.ones(shape) / 9)
    found = deblur(blurred)
    assert found.probability_before > 0.5
    assert scenes.gain(found.latent, blurred, scenes.photograph()) > 4


def test_text():
    page = Image.new("L", (256, 192), 255)
    lines = "Blind deblurring\nof a printed page\nwith 3 jumpy words\nQuartz & vexing fog"
    ImageDraw.Draw(page).text((8, 14), lines, 0, ImageFont.load_default(26), spacing=16)
    sharp = np.asarray(page) / 255
    blurred = scenes.blur(sharp, scenes.shake(15)).clip(0, 1)
    assert scenes.gain(deblur(blurred).latent, blurred, sharp) > 7


@pytest.mark.parametrize(
    "image", [scenes.photograph(), data.coins(), data.astronaut()[:200, 100:300, 1]]
)
def test_sharp_image_comes_back_unchanged(image):
    found = deblur(image)
    assert found.verdict == "already sharp"
    np.testing.assert_array_equal(found.latent, image.astype(np.float32))
    assert found.kernel.max() == 1


def test_a_crisp_micrograph_is_spared_the_l0_term(monkeypatch):
    monkeypatch.delattr(search, "grow_kernel")
    assert (
        deblur(scenes.counted(scenes.cells(96), np.ones((1, 1)), 3000)[0]).verdict
        == "already sharp"
    )


@pytest.mark.parametrize("ghost", [0.5, 0.3])  # The fainter one looks crisp to the classifier.
def test_a_doubled_image_is_not_taken_for_sharp(ghost):
    sharp, stops = data.camera()[40:296, 120:376] / 255, np.zeros((11, 11))
    stops[(3, 7), (1, 9)] = 1 - ghost, ghost
    doubled = scenes.blur(sharp, stops, 0.003)
    assert scenes.gain(deblur(doubled).latent, doubled, sharp) > 5


def test_force_restores_whatever_the_verdict():
    found = deblur(scenes.photograph(), force=True)
    assert found.verdict == "already sharp"
    assert not np.array_equal(found.latent, scenes.photograph().astype(np.float32))


def test_noise_alone_is_left_alone():
    noise = np.random.default_rng(0).normal(100, 5, (128, 128)).astype(np.float32)
    found = deblur(noise)
    assert found.verdict != "deblurred"
    np.testing.assert_array_equal(found.latent, noise)


def test_salt_and_pepper_costs_little(result):
    rng, peppered = np.random.default_rng(0), scenes.shaken().copy()
    hit = rng.random(peppered.shape) < 0.01
    peppered[hit] = rng.integers(2, size=hit.sum())
    assert scenes.gain(deblur(peppered).latent, result.latent, scenes.photograph()) > -1


def test_saturated_lamps_get_no_rings():
    scene = 0.5 * scenes.photograph()
    for row, column in [(40, 50), (100, 120), (120, 30)]:
        scene[row : row + 6, column : column + 6] = 6
    blurred = scenes.blur(scene, scenes.shake()).clip(None, 1)
    latent = deconvolve(blurred, scenes.shake())
    near = ndimage.binary_dilation(scene > 1, iterations=14) & ~ndimage.binary_dilation(
        scene > 1, iterations=2
    )
    assert np.abs(latent - scene)[near].mean() < 0.4 * np.abs(blurred - scene)[near].mean()
    assert latent.max() <= 1


def test_an_image_whose_only_edges_are_saturated():
    scene = np.where(np.hypot(*np.mgrid[-96:96, -96:96]) < 60, 1.02, 0.4)
    blurred = scenes.blur(scene, scenes.disc(5)).clip(None, 1)
    assert scenes.gain(deblur(blurred).latent, blurred, scene.clip(None, 1)) > 2


def test_borders_do_not_ring():
    ramp = np.add.outer(np.linspace(0, 1, 96), np.linspace(0, 1, 96)) / 2
    blurred = ramp + np.random.default_rng(0).normal(0, 0.002, ramp.shape)  # Blur keeps a ramp.
    assert np.abs(deconvolve(blurred, scenes.shake()) - ramp).max() < 0.03


def test_restoration_invents_nothing_in_a_flat_field():
    scene = np.pad(np.ones((30, 30)), ((10, 88), (10, 88)))
    latent = deconvolve(scenes.blur(scene, scenes.disc(4), 0.02), scenes.disc(4))
    assert latent[64:, 64:].std() < 0.005


def test_smoothness_trades_detail():
    def roughness(smoothness):
        return np.abs(
            np.diff(deconvolve(scenes.shaken(), scenes.shake(), smoothness=smoothness))
        ).mean()

    assert roughness(0.3) > roughness(1) > roughness(4)


def test_colour_shares_a_kernel_and_alpha_passes_through():
    sharp = data.astronaut()[20:180, 140:300] / 255
    channels = [scenes.blur(sharp[..., n], scenes.shake(), seed=n) for n in range(3)]
    image = np.stack([*channels, np.random.default_rng(0).random((160, 160))], -1).astype(
        np.float32
    )
    found = deblur(image, channel_axis=-1)
    assert found.kernel.ndim == found.activation.ndim == 2
    np.testing.assert_array_equal(found.latent[..., 3], image[..., 3])
    assert all(scenes.gain(found.latent[..., n], channels[n], sharp[..., n]) > 3 for n in range(3))


def test_blur_map_points_at_the_blurred_half(result):
    image = data.gravel()[:128, :256] / 255
    image[:, 128:] = scenes.blur(image, scenes.disc(3))[:, 128:]
    activation = blur_map(image).activation
    assert activation[:, :110].mean() < 0 < activation[:, 146:].mean()
    np.testing.assert_array_equal(blur_map(scenes.shaken()).activation, result.activation)


def test_progress_rises_to_one_and_shows_the_kernel_forming():
    reports = []
    deblur(scenes.shaken(96), progress=reports.append)
    fractions = [report.fraction for report in reports]
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1
    sides = [len(report.latent) for report in reports if report.latent is not None]
    assert sides == sorted(sides)
    assert sides[0] <= 48 < sides[-1]


def test_cancel_stops_the_run():
    cancel, reports = threading.Event(), []

    def progress(report):
        reports.append(report)
        if report.kernel is not None:
            cancel.set()

    with pytest.raises(CancelledError):
        deblur(scenes.shaken(), progress=progress, cancel=cancel)
    assert sum(report.kernel is not None for report in reports) == 1
