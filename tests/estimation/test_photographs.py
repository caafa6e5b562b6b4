"""Gamma, JPEG, lights at night and long trails."""

import numpy as np
import pytest
import scenes
import tifffile
import torch
from scenes import jpeg, night
from scipy import ndimage
from skimage import data

from napari_dprior import deblur, deconvolve
from napari_dprior.estimation.description import Description
from napari_dprior.estimation.estimate import Estimate
from napari_dprior.estimation.planes import photographs, streaks
from napari_dprior.io import reading
from napari_dprior.notices import Verdict
from napari_dprior.operators import kernels
from napari_dprior.sensor.calibration import Calibration
from napari_dprior.sensor.compression import Compression

pytestmark = pytest.mark.slow
KERNEL = scenes.shake(21)
SHARP = data.camera()[40:296, 120:376] / 255


def exposed(light, kernel=KERNEL):
    """Return a camera's codes for a scene's light."""
    return scenes.blur(light, kernel, 0.001).clip(0, 1) ** (1 / 2.2)


@pytest.mark.parametrize("corner", [(0, 0), (3, 5)])
def test_compression_is_found_in_the_pixels_even_after_a_crop(corner):
    blurred = exposed(SHARP**2.2)
    crop = (None, *(slice(start, None) for start in corner))
    assert Compression.of(jpeg(blurred)[crop]) is not None
    assert Compression.of(np.uint8(255 * blurred)[crop]) is None


def test_a_photograph_is_restored_in_linear_light_and_coded_again():
    photograph = jpeg(exposed(SHARP**2.2))
    found, linear = deblur(photograph), deblur(photograph, gamma=1)
    assert (found.gamma, linear.gamma) == (2.2, 1)
    assert scenes.gain(found.latent / 255, linear.latent / 255, SHARP) > 0.5
    assert found.latent.mean() == pytest.approx(255 * SHARP.mean(), rel=0.02)


@pytest.mark.parametrize("store", [jpeg, lambda light: np.uint8(255 * light.clip(0, 1))])
def test_a_micrograph_stays_linear_even_as_a_jpeg(store):
    found = deblur(store(scenes.blur(scenes.cells(192), scenes.shake(13))))
    assert (found.verdict, found.gamma) == ("deblurred", 1)


@pytest.mark.parametrize("gap", [np.s_[:0], np.s_[100:120, 90:140]])
@pytest.mark.parametrize(
    ("codes", "kind", "doubted"),
    [
        (255 * exposed(SHARP**2.2), "irregular", True),
        (255 * exposed(SHARP**2.2), "defocus", False),
        (4095 * exposed(SHARP**2.2), "irregular", False),
        (255 * scenes.blur(SHARP, KERNEL, 0.001), "irregular", False),
        (255 * scenes.blur(scenes.cells(256), KERNEL), "irregular", False),
    ],
)
def test_only_an_8_bit_smear_that_shows_a_gamma_has_its_edges_doubted(codes, kind, doubted, gap):
    pixels = np.float64(codes).round()[None]
    pixels[0][gap] = np.nan
    found = Estimate(Verdict("deblurred"), torch.tensor(KERNEL).float(), Description(kind))
    calibration = Calibration.measure(pixels, False, torch.device("cpu"))
    assert (photographs.edge_error(pixels, calibration, found) > 0) == doubted


def test_the_user_can_name_the_gamma():
    codes = exposed(SHARP**2.2)
    told, untold = deconvolve(codes, KERNEL, gamma=2.2), deconvolve(codes, KERNEL)
    assert scenes.gain(told, untold, SHARP) > 2


def test_blocks_are_not_sharpened_as_detail():
    ramp = np.add.outer(*[np.linspace(0.2, 0.3, 128)] * 2)
    scene = ramp + 0.3 * np.pad(np.ones((24, 24)), (8, 96))
    coarse = jpeg(scenes.blur(scene, scenes.disc(4)), 60)
    errors = [
        np.std((x / 255 - scene)[64:, 64:]) for x in (deconvolve(coarse, scenes.disc(4)), coarse)
    ]
    assert errors[0] < errors[1]


def test_streaks_of_lights_are_gathered_into_points():
    light = night()
    photograph = jpeg(exposed(light))
    found = deblur(photograph)
    assert found.verdict == "deblurred"
    assert (found.latent > 200).sum() < 0.3 * (photograph > 200).sum()
    assert scenes.gain(found.latent / 255, photograph / 255, light.clip(0, 1) ** (1 / 2.2)) > 5


def test_many_like_streaks_are_believed_where_the_scene_is_too_soft_to_confirm_them():
    scene = night(lamps=0)
    photograph = jpeg(exposed(night() - scene + ndimage.gaussian_filter(scene, 3)))
    assert (deblur(photograph).latent > 200).sum() < 0.3 * (photograph > 200).sum()


def test_a_streak_with_a_bright_head_is_measured_by_its_whole_length():
    times, trail = np.linspace(0, 1, 200) ** 2, np.zeros((45, 45))
    np.add.at(trail, (np.int_(30 - 16 * np.sin(2 * times)), np.int_(5 + 34 * times)), 1)
    trail[30, 5] += 60
    photograph = jpeg(exposed(night(), ndimage.gaussian_filter(trail / trail.sum(), 0.8)))
    found = deblur(photograph)
    assert (found.verdict, found.blur_kind) == ("deblurred", "irregular")
    assert found.blur_size == pytest.approx(36, abs=5)


def test_a_streak_keeps_the_tail_that_is_too_faint_in_any_one_light():
    trail = np.zeros((45, 45))
    trail[22, 10:20], trail[2:22, 19] = 1, 0.07
    trail = ndimage.gaussian_filter(trail / trail.sum(), 0.6)
    found = streaks.find(scenes.blur(night(2), trail, 0.001)[None], 1)
    assert kernels.extent(found.kernel) == pytest.approx(22, abs=3)


def test_sharp_lights_are_left_alone():
    assert deblur(jpeg(exposed(night(), scenes.disc(0.6)))).verdict == "already sharp"


def test_the_clock_has_no_ghosts():
    clock = data.clock()
    found = deblur(clock)
    assert found.blur_kind in ("drift", "irregular")
    assert found.blur_size == pytest.approx(37, abs=4)
    # A ghost of the rim lies one smear to its side, where the wall is plain.
    ghosts = np.s_[130:180, 100:145], np.s_[130:180, 275:320]
    # Wisps grow where the rim runs along the smear, and its edges stay steep.
    wisps = np.s_[92:112, 120:158], np.s_[203:214, 145:172]
    for wall in (found.latent[place] for place in (*ghosts, *wisps)):
        assert np.abs(wall - ndimage.gaussian_filter(wall, 4)).max() < 4


def test_a_soft_trail_with_a_bright_head_is_not_taken_for_a_lens():
    times, trail = np.linspace(0, 1, 100) ** 2.65, np.zeros((41, 41))
    np.add.at(trail, (np.int_(26 - 10 * np.sin(1.6 * times)), np.int_(9 + 22 * times)), 0.01)
    blurred = scenes.blur(scenes.cells(256), ndimage.gaussian_filter(trail, 2.2))
    assert scenes.gain(deblur(blurred).latent, blurred, scenes.cells(256)) > 7


def arc():
    angles = np.linspace(-1, 1, 400)
    places = 35.5 + 38 * np.sin(angles), 3.5 + 38 * np.cos(angles)
    trail = np.zeros((71, 71))
    np.add.at(trail, tuple(np.int_(places)), 1)
    return trail / trail.sum()


def test_a_long_arc_is_found():
    sharp = data.astronaut()[:448, 32:480].mean(-1) / 255
    blurred = scenes.blur(sharp, arc(), 0.003)
    assert scenes.gain(deblur(blurred).latent, blurred, sharp) > 5


def test_a_long_trail_keeps_its_ends():
    blurred = scenes.blur(data.camera()[40:360, 100:420] / 255, arc(), 0.003)
    found, whole = (torch.tensor(kernel).float() for kernel in (deblur(blurred).kernel, arc()))
    assert kernels.radius(found) == pytest.approx(kernels.radius(whole), rel=0.05)


def test_a_hooked_path_is_a_trail_and_a_disc_is_not():
    hook = np.zeros((25, 25))
    hook[4:20, 4] = hook[19, 4:20] = hook[12:20, 19] = 1
    hook = ndimage.gaussian_filter(hook / hook.sum(), 1)
    assert deblur(scenes.blur(SHARP, hook)).blur_kind == "irregular"
    assert deblur(scenes.blur(SHARP, scenes.disc(5))).blur_kind in ("defocus", "lens")


def test_the_command_takes_a_gamma_and_records_it(tmp_path, run):
    tifffile.imwrite(
        source := tmp_path / "photo.tif", np.float32(exposed(SHARP[:128, :128] ** 2.2))
    )
    assert run(source, tmp_path / "out", "--gamma", "2.2") == 0
    assert reading.read(next((tmp_path / "out").glob("*deblurred*.tif"))).record["gamma"] == 2.2
    assert run(source, tmp_path / "out", "--gamma", "srgb") == 2
    assert "a number from 1 to 3" in run.text


def test_the_widget_takes_a_gamma_and_says_so(viewer, dock, press):
    viewer.add_image(exposed(SHARP[:128, :128] ** 2.2), name="photo")
    widget = dock()
    widget.advanced.gamma.value = 2.2
    press(widget)
    assert viewer.layers["photo deblurred"].metadata["dprior"]["gamma"] == 2.2
    assert "gamma 2.2" in widget.details.text.value
