"""Kernels and PSFs say what they are, and are fitted to the image or refused."""

from pathlib import Path

import numpy as np
import pytest
import scenes
import tifffile

from napari_dprior import deconvolve, load_kernel, save_kernel
from napari_dprior.io.kernel_file import read_kernel

pytestmark = pytest.mark.usefixtures("stand_in")
STORED = Path(__file__).parents[1] / "stored"
SHARP = scenes.cells(64)


def gaussian(width, side=15):
    line = np.exp(-0.5 * ((np.arange(side) - side // 2) / width) ** 2)
    return np.float32(np.outer(line, line) / line.sum() ** 2)


PSFS = np.stack([gaussian(1), gaussian(2)])
CHANNELS = np.float32([scenes.blur(SHARP, psf) for psf in PSFS])


@pytest.fixture
def apply(run, tmp_path):
    def apply(image, axes, *flags, **keywords):
        metadata = {"axes": axes, "unit": "um"}
        tifffile.imwrite(tmp_path / "a.tif", image, imagej=True, metadata=metadata, **keywords)
        if run(tmp_path / "a.tif", tmp_path / "out", "--kernel", tmp_path / "k.tif", *flags):
            return None
        return tifffile.imread(tmp_path / "out" / "a_deblurred.tif")

    return apply


@pytest.mark.parametrize("told_by", ["file", "imagej", "flag"])
def test_each_channel_gets_its_own_psf(apply, tmp_path, told_by):
    if told_by == "file":
        save_kernel(tmp_path / "k.tif", PSFS, axes="CYX")
    else:
        tifffile.imwrite(tmp_path / "k.tif", PSFS[None], imagej=told_by == "imagej")
    found = apply(np.stack([CHANNELS] * 2), "ZCYX", *["--kernel-axes", "cyx"] * (told_by == "flag"))
    np.testing.assert_allclose(found[1], deconvolve(CHANNELS, PSFS), atol=1e-5)


@pytest.mark.parametrize("shape", [(2, 15, 15), (1, 2, 15, 15)])
@pytest.mark.parametrize("axes", ["ZYX", "ZCYX"])
def test_a_psf_with_two_readings_is_refused(apply, run, tmp_path, shape, axes):
    tifffile.imwrite(tmp_path / "k.tif", PSFS.reshape(shape))
    assert apply(CHANNELS if axes == "ZYX" else np.stack([CHANNELS] * 2), axes) is None
    assert "--kernel-axes" in run.text


def test_a_psf_for_other_channels_is_refused(apply, run, tmp_path):
    save_kernel(tmp_path / "k.tif", PSFS, axes="CYX")
    assert apply(CHANNELS, "TYX") is None
    assert "2 channels, and the image has 2 along T" in run.text


def test_a_psf_of_another_pixel_size_is_resampled(apply, run, tmp_path):
    save_kernel(tmp_path / "k.tif", gaussian(4, 31), pixel_size=0.05)
    found = apply(CHANNELS[1], "YX", resolution=(10, 10))
    assert "resampled" in run.text
    assert scenes.psnr(found, deconvolve(CHANNELS[1], PSFS[1]), align=False) > 45


def test_a_psf_with_its_origin_in_the_corner_is_recentred():
    with pytest.warns(UserWarning, match="recentred"):
        found = deconvolve(CHANNELS[1], np.fft.ifftshift(gaussian(2, 32)))
    assert scenes.psnr(found, deconvolve(CHANNELS[1], PSFS[1]), align=False) > 45


def test_a_psf_off_its_middle_says_how_far_the_image_moves():
    with pytest.warns(UserWarning, match="-3 px down and [+]4 px across"):
        deconvolve(CHANNELS[0], np.roll(gaussian(1, 21), (3, -4), (0, 1)))


@pytest.mark.parametrize("offset", [0, 500])
def test_a_tightly_cropped_bead_loses_its_offset_and_no_light(offset):
    bead = np.random.default_rng(0).poisson(2e5 * gaussian(2, 11) + offset)
    assert scenes.psnr(deconvolve(CHANNELS[1], bead), deconvolve(CHANNELS[1], PSFS[1])) > 42


@pytest.mark.real_estimator
def test_the_kernels_of_a_stack_come_back_with_their_axes(run, tmp_path):
    stack = np.stack([CHANNELS] * 2)[None]
    tifffile.imwrite(tmp_path / "a.tif", stack, metadata={"axes": "TZCYX"})
    assert run(tmp_path / "a.tif", tmp_path / "out", "--kernel-size", 9) == 0
    kernel = read_kernel(tmp_path / "out" / "a_kernel.tif")
    assert (kernel.values.shape, kernel.axes) == ((1, 2, 2, 9, 9), "TPCYX")
    assert (
        run(tmp_path / "a.tif", tmp_path / "again", "--kernel", tmp_path / "out" / "a_kernel.tif")
        == 0
    )
    found = tifffile.imread(tmp_path / "again" / "a_deblurred.tif")
    np.testing.assert_allclose(found, deconvolve(stack, kernel.values)[0], atol=1e-5)


@pytest.mark.parametrize("shape", [(2, 15, 15), (2, 2, 15, 15)], ids=["planes", "grid"])
def test_a_kernel_saved_with_no_axes_goes_by_its_shape(apply, tmp_path, shape):
    save_kernel(tmp_path / "k.tif", kernel := np.broadcast_to(PSFS, shape))
    np.testing.assert_allclose(apply(CHANNELS, "ZYX"), deconvolve(CHANNELS, kernel), atol=1e-5)


def test_axes_that_do_not_fit_are_refused(tmp_path):
    with pytest.raises(ValueError, match="do not fit"):
        save_kernel(tmp_path / "k.tif", PSFS, axes="YX")


def test_kernels_of_every_version_open():
    np.testing.assert_allclose(
        105 * load_kernel(STORED / "kernel_v1.tif"), np.arange(15).reshape(3, 5), rtol=1e-6
    )
    batch, later = (read_kernel(STORED / f"{n}.tif") for n in ("batch_v1/a_kernel", "kernel_v2"))
    assert (batch.values.shape, batch.axes, batch.pixel_size) == ((1, 2, 5, 5), "PCYX", (0.1, 0.1))
    assert (later.values.sum(), later.axes, later.pixel_size) == (435, "CYX", (0.065, 0.065))
