"""Dtypes, units, missing pixels, stacks, regions and measured PSFs."""

import dask.array as da
import numpy as np
import pytest
import scenes
import xarray
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_dprior import deblur, deconvolve, load_kernel, save_kernel

pytestmark = pytest.mark.usefixtures("stand_in")
COUNTS = np.round(120 * scenes.shaken(64).clip(0, 1))
DTYPES = ["u1", "i1", "<u2", ">u2", ">i2", "u4", "i8", "u8", "f2", ">f4", "f8", np.longdouble]


@given(st.sampled_from(DTYPES), st.booleans())
def test_any_dtype_and_layout_gives_the_same_values(dtype, strided):
    image = (
        np.repeat(COUNTS.astype(dtype), 2, 1)[:, ::2]
        if strided
        else COUNTS.astype(dtype, order="F")
    )
    image.flags.writeable = False
    latent = deconvolve(image, scenes.shake())
    assert latent.dtype == np.float32
    np.testing.assert_array_equal(latent, deconvolve(COUNTS, scenes.shake()))


@pytest.mark.parametrize(
    ("gain", "offset"), [(4095, 100), (1e-20, 0), (1e25, -1e25), (1e-200, 0), (1e200, 0)]
)
@pytest.mark.real_estimator
@pytest.mark.slow
def test_gain_and_offset_do_not_matter(result, gain, offset):
    latent = deblur(scenes.shaken() * gain + offset).latent
    assert (
        abs(scenes.gain((np.float64(latent) - offset) / gain, result.latent, scenes.photograph()))
        < 0.3
    )


@given(
    planes=st.lists(st.integers(1, 2), max_size=2),
    sides=st.tuples(st.integers(16, 45), st.integers(16, 45)),
    channels=st.sampled_from([None, 1, 2, 4]),
    position=st.integers(0, 4),
    mode=st.sampled_from(["uniform", "nonuniform"]),
)
@pytest.mark.real_estimator
@pytest.mark.slow
def test_any_shape_and_axes_come_back_in_place(planes, sides, channels, position, mode):
    image = np.broadcast_to(scenes.shaken()[: sides[0], 60 : 60 + sides[1]], (*planes, *sides))
    axis = None if channels is None else position % (image.ndim + 1)
    if channels:
        image = np.stack([image + 10 * n for n in range(channels)], axis)
    found = deblur(image, channel_axis=axis, mode=mode, force=True)
    assert found.latent.shape == image.shape
    assert np.abs(found.latent - image).mean() < 0.5
    assert found.activation.shape == (*planes, *sides)
    assert (
        found.kernel.shape[: -2 if mode == "uniform" else -4]
        == np.shape(found.verdict)
        == tuple(planes)
    )
    np.testing.assert_allclose(found.kernel.sum((-2, -1)), 1, atol=1e-4)


@pytest.mark.real_estimator
def test_missing_pixels_stay_missing_and_do_not_spread(result):
    image = scenes.shaken().copy()
    image[20:32, 100:130], image[90, 40], image[91, 70] = np.nan, np.inf, -np.inf
    latent = deblur(image).latent
    np.testing.assert_array_equal(np.isnan(latent), ~np.isfinite(image))
    patched = np.where(np.isnan(latent), result.latent, latent)
    assert scenes.gain(patched[45:], result.latent[45:], scenes.photograph()[45:]) > -1


def test_blank_planes_do_not_stop_a_stack():
    stack = np.stack([np.full((96, 96), 7.0), scenes.shaken(96), np.full((96, 96), np.nan)])
    found = deblur(stack)
    assert found.verdict.tolist() == ["unreliable", "deblurred", "unreliable"]
    np.testing.assert_array_equal(found.latent[::2], stack[::2])


@pytest.mark.real_estimator
@pytest.mark.slow
def test_a_time_lapse_keeps_its_intensities_and_gains_no_jitter():
    sharp = scenes.cells()
    frames = np.stack([scenes.blur(sharp, scenes.shake(11, n), seed=n) * 0.7**n for n in range(4)])
    found = deblur(frames)
    assert set(found.verdict) == {"deblurred"}
    np.testing.assert_allclose(found.latent.mean((1, 2)), frames.mean((1, 2)), rtol=0.01)
    assert np.abs([scenes.shift_between(frame, sharp) for frame in found.latent]).max() < 0.25


@pytest.mark.real_estimator
def test_one_kernel_can_serve_a_whole_stack():
    sharp = [scenes.cells(96, seed) for seed in range(5)]
    stack = np.stack([scenes.blur(plane, scenes.shake()) for plane in sharp])
    found = deblur(stack, shared_kernel=True)
    assert found.kernel.ndim == 2
    assert min(map(scenes.gain, found.latent, stack, sharp)) > 3


@pytest.mark.real_estimator
def test_a_region_decides_the_kernel():
    lines = [np.pad(np.ones((1, 9)) / 9, ((4, 4), (0, 0)))]
    lines.append(lines[0].T)
    image = np.hstack([scenes.blur(scenes.cells(128), line) for line in lines])
    for left, long_axis in ((0, 0), (128, 1)):
        kernel = deblur(image, region=(0, left, 128, left + 128)).kernel
        assert kernel.sum(long_axis).max() < 0.5 * kernel.sum(1 - long_axis).max()


def test_a_measured_psf_with_even_sides_and_a_pedestal():
    sharp, distance = scenes.cells(), np.hypot(*np.mgrid[-11.5:12, -11.5:12])
    psf = 3000 * np.exp(-(distance**2) / 8) + np.random.default_rng(0).normal(100, 3, (24, 24))
    blurred = ndimage.gaussian_filter(sharp, 2) + np.random.default_rng(1).normal(
        0, 0.003, sharp.shape
    )
    latent = deconvolve(blurred, psf.astype(np.uint16))
    assert np.abs(scenes.shift_between(latent, sharp)).max() <= 0.1
    assert scenes.gain(latent, blurred, sharp) > 4


def test_a_box_kernel_is_not_taken_for_a_pedestal():
    blurred = scenes.blur(scenes.cells(), np.ones((7, 7)) / 49)
    assert scenes.gain(deconvolve(blurred, np.ones((7, 7))), blurred, scenes.cells()) > 4


def test_each_plane_takes_its_own_kernel():
    pair = np.stack([scenes.disc(2), scenes.disc(4)])
    stack = np.stack([scenes.blur(scenes.cells(64), kernel) for kernel in pair])
    np.testing.assert_array_equal(deconvolve(stack, pair)[1], deconvolve(stack[1], pair[1]))


def test_xarray_and_masked_arrays():
    expected = deconvolve(COUNTS, scenes.shake())
    np.testing.assert_array_equal(deconvolve(xarray.DataArray(COUNTS), scenes.shake()), expected)
    masked = np.ma.masked_equal(COUNTS.astype(int), COUNTS[30, 30])
    np.testing.assert_array_equal(np.isnan(deconvolve(masked, scenes.shake())), masked.mask)


@pytest.mark.parametrize("shape", [(3, 3), (4, 3, 5, 5)])
def test_kernels_save_and_load(tmp_path, shape):
    kernel = np.random.default_rng(0).random(shape, np.float32)
    save_kernel(tmp_path / "kernel.tif", kernel)
    with pytest.raises(FileExistsError):
        save_kernel(tmp_path / "kernel.tif", 2 * kernel)
    np.testing.assert_array_equal(load_kernel(tmp_path / "kernel.tif"), kernel)


@pytest.mark.parametrize("z_axis", [None, 0])
def test_the_mask_of_a_dask_array_is_honoured(z_axis):
    stack = scenes.z_stack(side=32)[0][8:14]
    masked = np.ma.masked_greater(stack, np.percentile(stack, 99))
    kernel = scenes.disc(2) if z_axis is None else scenes.psf_3d()
    latent = deconvolve(da.from_array(masked, 16, asarray=False), kernel, z_axis=z_axis).compute()
    np.testing.assert_array_equal(np.isnan(latent), masked.mask)


def test_kernels_broadcast_over_the_planes_as_in_numpy():
    kernels = np.stack([scenes.disc(2), scenes.disc(3)])
    latent = deconvolve(np.broadcast_to(COUNTS, (3, 2, 64, 64)), kernels)
    for number, kernel in enumerate(kernels):
        np.testing.assert_allclose(latent[2, number], deconvolve(COUNTS, kernel), atol=0.5)
