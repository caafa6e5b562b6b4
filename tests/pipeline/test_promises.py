"""What the manual promises of values, axes and lazy arrays, in a plane and in a volume alike."""

import functools
import threading

import dask.array as da
import numpy as np
import pytest
import scenes
import xarray
import zarr

from napari_dprior import CancelledError, deblur, deconvolve

pytestmark = pytest.mark.usefixtures("stand_in")
LENS = scenes.lens(0.35, 0.4)
IMAGES = {
    2: np.float64(scenes.counted(scenes.cells(64), LENS, 800, 20)[0]) + 100,
    3: np.float64(scenes.z_stack(side=32)[0][4:-4]).round(),
}
both = pytest.mark.parametrize("restoration", ["learned", "classic"])


@pytest.fixture(params=[2, 3], ids=["2D", "3D"])
def image(request):
    return IMAGES[request.param].copy()


def restored(image, ndim=None, **options):
    if (ndim or image.ndim) == 2:
        return deconvolve(image, LENS, **options)
    return deconvolve(image, scenes.psf_3d(), z_axis=-3, **options)


@functools.cache
def plain(ndim, restoration="learned"):
    return restored(IMAGES[ndim], restoration=restoration)


def assert_like_plain(latent, tolerance, where=..., restoration="learned"):
    """The tolerance is a share of the peak."""
    expected = plain(latent.ndim, restoration)
    np.testing.assert_allclose(latent[where], expected[where], atol=tolerance * np.ptp(expected))


@pytest.mark.parametrize("dtype", [">u2", "i4", "f4", np.longdouble])
def test_any_dtype_gives_the_same_values_as_float32(image, dtype):
    given = image.astype(dtype, order="F")
    given.flags.writeable = False
    latent = restored(given)
    assert latent.dtype == np.float32
    assert_like_plain(latent, 1e-4)


@pytest.mark.parametrize(("gain", "dtype"), [(1e-20, "f4"), (1e-200, "f8"), (1e200, "f8")])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_result_is_in_the_inputs_units(image, gain, dtype):
    latent = restored(gain * image)
    assert latent.dtype == dtype
    assert_like_plain(np.float64(latent) / gain, 0.03)


def test_the_same_input_gives_the_same_output(image):
    np.testing.assert_array_equal(restored(image), plain(image.ndim))


@both
def test_the_sum_is_kept_and_peaks_rise(image, restoration):
    latent = plain(image.ndim, restoration)
    assert (latent - 100).sum() == pytest.approx((image - 100).sum(), rel=0.02)
    assert latent.max() > image.max()


@both
def test_missing_values_come_back_as_nan(image, restoration):
    image.flat[[300, 900, 2000]] = np.nan, np.inf, -np.inf
    latent = restored(image, restoration=restoration)
    np.testing.assert_array_equal(np.isnan(latent), ~np.isfinite(image))
    assert_like_plain(latent, 0.1, np.isfinite(image), restoration)


@pytest.mark.parametrize("fault", [60000, 0], ids=["hot", "dead"])
@pytest.mark.parametrize("planes", [np.s_[:], np.s_[8:9]], ids=["every plane", "one plane"])
def test_hot_and_dead_pixels_are_filled_in(image, fault, planes):
    image[*[planes] * (image.ndim - 2), 13, 17] = fault
    assert_like_plain(restored(image), 0.1)


def test_flat_padding_is_left_as_it_is(image):
    padded = np.pad(image, [(0, 0)] * (image.ndim - 1) + [(12, 0)])
    latent = restored(padded)
    np.testing.assert_array_equal(latent[..., :12], 0)
    assert_like_plain(latent[..., 12:], 0.15)


def test_only_a_plane_stays_clipped_at_white(image):
    white = np.percentile(image, 98).round()
    peak = restored(image.clip(max=white)).max()
    assert peak == pytest.approx(white) if image.ndim == 2 else peak > 1.5 * white


def test_a_higher_smoothness_smooths(image):
    def roughness(latent):
        return np.square(np.diff(latent, 2)).mean()

    assert roughness(restored(image, smoothness=4)) < 0.95 * roughness(plain(image.ndim))


@pytest.mark.parametrize("wrap", [da.from_array, zarr.array, lambda a: xarray.DataArray(a).chunk()])
def test_a_lazy_array_gives_a_lazy_result(image, wrap):
    latent = restored(wrap(image))
    assert isinstance(latent, da.Array)
    assert_like_plain(latent.compute(), 1e-3)


def test_further_axes_count_images(image):
    latent = restored(np.stack([image, np.full_like(image, 7), 2 * image]), image.ndim)
    assert_like_plain(latent[0], 0.01)
    np.testing.assert_array_equal(latent[1], 7)
    assert_like_plain(latent[2] / 2, 0.03)


@both
def test_the_residual_of_the_true_kernel_is_noise(image, restoration):
    _, residual = restored(image, restoration=restoration, return_residual=True)
    assert residual.std() == pytest.approx(1, abs=0.25)


def test_a_blind_run_reports_progress_and_can_be_cancelled(image):
    options, reports, cancel = {"z_axis": 0 if image.ndim == 3 else None}, [], threading.Event()
    deblur(image, progress=lambda report: reports.append(report.fraction), **options)
    assert (reports, reports[-1]) == (sorted(reports), 1)
    with pytest.raises(CancelledError):
        deblur(image, progress=lambda _: cancel.set(), cancel=cancel, **options)


def test_the_recorded_options_repeat_a_run(image):
    found = deblur(image, z_axis=0 if image.ndim == 3 else None, smoothness=2)
    np.testing.assert_array_equal(deblur(image, **found.options).latent, found.latent)
