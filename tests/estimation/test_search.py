"""The search for one kernel, and what it spends its time on."""

import logging
from pathlib import Path

import numpy as np
import pytest
import scenes
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

from napari_dprior import deblur
from napari_dprior.estimation.planes import search
from napari_dprior.estimation.planes.levels import finest_level
from napari_dprior.estimation.planes.looks import EstimationInputs
from napari_dprior.networks.weight_files import Networks
from napari_dprior.operators import kernels
from napari_dprior.sensor.calibration import Calibration
from napari_dprior.simulation import phantoms

pytestmark = pytest.mark.slow
CPU = torch.device("cpu")


@pytest.mark.parametrize(
    "scene", [scenes.filaments(), scenes.photograph(192)], ids=["lines", "photo"]
)
@pytest.mark.parametrize("seed", [1, 3])
@torch.no_grad()
def test_the_network_tells_a_kernel_from_its_half_turn(scene, seed):
    true = kernels.framed(torch.tensor(scenes.shake(13, seed)), 29)
    pixels = np.float32(scenes.counted(scene, true.numpy(), 300)[0])[None]
    level = finest_level(Calibration.measure(pixels, False, CPU), pixels, CPU)
    looks = EstimationInputs(level, 31, Networks(CPU)).looks(level.observed, 0, lambda: None)
    right, turned = (looks.again(k[None]).opinion.given_error for k in (true, true.flip(0, 1)))
    assert right < turned


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_users_classifier_of_any_version_deblurs(version):
    model = Path(__file__).parents[1] / "stored" / f"classifier_v{version}.safetensors"
    found = deblur(scenes.shaken(), model=model, force=True)
    assert scenes.gain(found.latent, scenes.shaken(), scenes.photograph()) > 2


def test_a_soft_specimen_is_not_shrunk():
    """The spectrum fits a wide blur as well as the true one, which alone is safe."""
    for seed in range(3):
        colony = phantoms.colony(np.random.default_rng(seed))[:192, :192]
        counts, truth = scenes.counted(colony, scenes.lens(0.4), 500)
        assert scenes.gain(deblur(counts).latent, counts, truth) > -0.5


def test_a_very_wide_defocus_is_found():
    sharp = data.astronaut()[:448, 32:480].mean(-1) / 255
    blurred = scenes.blur(sharp, scenes.disc(20), 0.002)
    assert scenes.gain(deblur(blurred).latent, blurred, sharp) > 5


def test_no_free_form_is_sought_under_a_plain_lens(monkeypatch):
    monkeypatch.delattr(search, "grow_kernel")
    assert (
        deblur(scenes.counted(scenes.filaments(), scenes.lens(0.3), 3000)[0]).verdict == "deblurred"
    )


def test_a_free_form_leaves_the_image_in_place_to_a_fraction_of_a_pixel(result):
    middle = np.array(result.kernel.shape) // 2
    np.testing.assert_allclose(ndimage.center_of_mass(result.kernel), middle, atol=0.03)


def test_the_candidates_and_their_scores_are_logged(caplog):
    with caplog.at_level(logging.DEBUG, "napari_dprior"):
        deblur(scenes.shaken(96))
    assert {"network", "L0 pyramid"} <= {message.partition(":")[0] for message in caplog.messages}


@pytest.mark.parametrize("kernel", [scenes.shake(15), scenes.lens(0.35, 1)], ids=["shake", "lens"])
def test_a_flip_a_transpose_or_a_crop_hardly_changes_the_gain(kernel):
    counts, truth = scenes.counted(scenes.cells(192), kernel, 1000)
    views = np.asarray, np.fliplr, np.transpose, lambda image: image[1:, 1:]
    gains = [scenes.gain(deblur(view(counts)).latent, view(counts), view(truth)) for view in views]
    assert np.ptp(gains) < 1


@pytest.mark.parametrize("lens", [(0.3,), (0.4, 1)], ids=["focus", "defocus"])
def test_like_spots_are_deblurred_and_keep_their_light(lens):
    counts, truth = scenes.counted(scenes.spots()[0], scenes.lens(*lens), 100_000, background=0.5)
    found = deblur(counts)
    assert scenes.gain(found.latent, counts, truth) > 5
    assert found.latent.sum() == pytest.approx(counts.sum(), rel=0.01)


def test_a_field_of_nothing_but_spots_is_taken_for_pictures_of_the_blur():
    counts, truth = scenes.counted(scenes.spots()[0], scenes.lens(0.25), 3000)
    assert scenes.gain(deblur(counts).latent, counts, truth) > 5


def small_print():
    page = Image.new("1", (200, 160), 1)
    lines = "Blind deblurring of small print,\nwith 3 jumpy words, quartz\n"
    lines += "& vexing fog in Illinois\n"
    ImageDraw.Draw(page).text((6, 4), 3 * lines, 0, ImageFont.load_default(13))
    return np.float32(page)


def test_small_print_needs_the_l0_term_as_well_as_the_refiner():
    blurred = scenes.blur(sharp := small_print(), scenes.shake(17, 2), 0.002)
    assert scenes.gain(deblur(blurred).latent, blurred, sharp) > 4


def test_print_stays_on_its_pixels_though_the_kernel_is_off_centre():
    kernel = np.zeros((11, 11))
    kernel[2:10, 5], kernel[9, 2:6] = 1, 1
    latent = deblur(scenes.blur(small_print(), kernel / kernel.sum(), 0.002)).latent
    assert np.mean((latent > 0.25) & (latent < 0.75)) < 0.08  # Centred, 0.12 are grey.


def test_the_kernel_of_a_lens_with_coma_is_lopsided_the_same_way():
    true = scenes.lens(0.4, 0, 0, 0, 0.7)
    found = deblur(scenes.counted(scenes.filaments(256), true, 3000)[0]).kernel

    def skew(kernel):
        places = np.arange(len(kernel)) - ndimage.center_of_mass(kernel)[1]
        core = kernel.sum(0) ** 2
        return core @ places / core.sum()

    assert skew(found) / skew(true) > 0.25


@pytest.mark.parametrize("seed", range(3))
def test_no_fault_is_named_in_a_dim_image_without_blur(seed):
    counts = scenes.counted(scenes.filaments(seed=seed), np.ones((1, 1)), 15)[0]
    assert deblur(counts, force=True).blur_kind in ("lens", "diffraction")
