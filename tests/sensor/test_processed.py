"""Images that were shifted, filtered, enlarged or freed of their background."""

import numpy as np
import pytest
import scenes
import torch
from scipy import ndimage

from napari_dprior import deblur, deconvolve
from napari_dprior.estimation.planes import estimator
from napari_dprior.psf.geometry import widths
from napari_dprior.sensor.calibration import ChannelCalibration
from recipes import processing

CPU, LENS = torch.device("cpu"), scenes.lens(0.25)
COUNTS, TRUTH = scenes.counted(scenes.filaments(160), LENS, 300, 30)
RAW = COUNTS.astype(float)


def shifted(image, order=1, shift=(0.5, 0.5)):
    return ndimage.shift(np.float64(image), shift, order=order, mode="nearest")


FILTERS = {
    "shifted": shifted,
    "smoothed": lambda image: ndimage.gaussian_filter(image, 0.9),
    "median": lambda image: ndimage.median_filter(image, 3),
    "rounded": lambda image: ndimage.uniform_filter(image, 3).round(),
}


def noise_of(image):
    channel = ChannelCalibration.measure(image, CPU)
    return channel.sensor.noise.typical * channel.contrast


@pytest.mark.parametrize("name", FILTERS)
def test_the_noise_is_measured_as_it_was_before_the_filter(name):
    assert noise_of(FILTERS[name](RAW)) == pytest.approx(noise_of(RAW), rel=0.25)


@pytest.mark.parametrize("photons", [3, 30, 3000])
def test_a_raw_image_is_taken_as_it_is(photons):
    for scene in (scenes.filaments(), scenes.cells(192), scenes.spots()[0]):
        sensor = ChannelCalibration.measure(
            scenes.counted(scene, LENS, photons, 0.1)[0], CPU
        ).sensor
        assert sensor.spectrum is None
        assert not sensor.cuts_off


@pytest.mark.parametrize("restoration", ["learned", "classic"])
@pytest.mark.parametrize("name", FILTERS)
def test_a_filtered_image_gains_nearly_as_much_as_the_raw_one(name, restoration):
    best = scenes.psnr(deconvolve(RAW, LENS, restoration=restoration), TRUTH, align=False)
    truth = shifted(TRUTH, 3) if name == "shifted" else TRUTH
    latent, residual = deconvolve(
        FILTERS[name](RAW), LENS, restoration=restoration, return_residual=True
    )
    assert scenes.psnr(latent, truth, align=False) > best - (2 if name == "median" else 1)
    assert 0.5 < residual.std() < 1.4


def test_a_psf_may_hold_the_filter_or_not():
    image = ndimage.gaussian_filter(RAW, 1.3)
    alone, both = (
        scenes.psnr(deconvolve(image, psf), TRUTH)
        for psf in (LENS, ndimage.gaussian_filter(LENS, 1.3))
    )
    assert min(alone, both) > scenes.psnr(image, TRUTH) + 2
    assert abs(alone - both) < 1.5


def test_a_kernel_that_is_too_wide_is_trusted_less():
    image, truth = scenes.counted(scenes.filaments(160), LENS, 3000, 30)
    wide = scenes.lens(0.2)
    forced, weighed = (scenes.psnr(deconvolve(image, wide, force=x), truth) for x in (True, False))
    assert weighed > max(forced + 1, scenes.psnr(image, truth) + 3.5)
    np.testing.assert_array_equal(deconvolve(image, LENS), deconvolve(image, LENS, force=True))


@pytest.mark.slow
def test_an_enlarged_image_is_estimated_at_its_own_sampling(monkeypatch):
    image, truth = (ndimage.zoom(x, 2, mode="reflect", grid_mode=True) for x in (RAW, TRUTH))
    shapes, estimate = [], estimator._estimate

    def watched(samples, *more):
        shapes.append(samples[0].values.shape[1:])
        return estimate(samples, *more)

    monkeypatch.setattr(estimator, "_estimate", watched)
    found, raw = deblur(image), deblur(RAW)
    assert shapes == [RAW.shape] * 2
    assert found.repairs["filtered"]
    assert found.blur_size == pytest.approx(2 * raw.blur_size, rel=0.25)
    assert f"{found.blur_size:.1f} px" in found.reason
    assert scenes.gain(found.latent, image, truth) > 0.7 * scenes.gain(raw.latent, RAW, TRUTH)


@pytest.mark.slow
@pytest.mark.parametrize("shift", [(0, 0.5, 0.5), (0.5, 0, 0)])
def test_a_registered_stack_is_not_refused_under_its_optics(shift):
    stack, sharp = scenes.z_stack(side=64)
    moved, truth = shifted(stack, 1, shift), shifted(sharp, 3, shift)
    found = deblur(moved, z_axis=0, optics=scenes.OPTICS)
    assert (found.verdict, found.repairs["filtered"]) == ("deblurred", True)
    assert scenes.volume_gain(found.latent, moved, truth) > 4


@pytest.mark.parametrize("share", [30, 60])
def test_values_that_were_cut_off_are_upper_bounds(share):
    stack, psf = scenes.z_stack(side=64)[0], scenes.psf_3d()
    level = np.percentile(stack, share)
    expected = (deconvolve(stack, psf, z_axis=0) - level).clip(0)
    found = deconvolve((stack - level).clip(0), psf, z_axis=0)
    assert found.min() == 0
    assert np.linalg.norm(found - expected) < 0.15 * np.linalg.norm(expected)


@pytest.mark.parametrize("seed", range(12))
def test_simulated_processing_keeps_the_image_in_its_place(seed):
    rng, clean = np.random.default_rng(seed), np.float32(ndimage.gaussian_filter(TRUTH, 4))
    seen = processing.process_and_observe(
        rng, clean + np.float32(rng.normal(0, 2, clean.shape)), clean
    )
    assert np.abs(scenes.shift_between(seen, clean)).max() < 0.25
    assert seen.mean() == pytest.approx(clean.mean(), rel=0.01)


@pytest.mark.slow
def test_an_enlarged_stack_gets_a_psf_in_its_own_voxels():
    stack, sharp = (
        ndimage.zoom(np.float32(x), (1, 2, 2), mode="reflect", grid_mode=True)
        for x in scenes.z_stack(side=64)
    )
    found = deblur(stack, z_axis=0, optics=scenes.OPTICS | {"pixel_size": 0.04})
    true = np.multiply(widths(torch.tensor(scenes.psf_3d())), (1, 2, 2))
    np.testing.assert_allclose(found.psf_widths, true, rtol=0.15)
    assert found.optics["pixel_size"] == 0.04
    assert scenes.volume_gain(found.latent, stack, sharp) > 4


@pytest.mark.slow
def test_a_smoothed_stack_gains_as_much_from_its_optics_as_the_raw_one():
    stack, sharp = scenes.z_stack(side=64)
    smooth = ndimage.gaussian_filter(np.float64(stack), (0, 0.7, 0.7))
    raw, found = (deblur(one, z_axis=0, optics=scenes.OPTICS) for one in (stack, smooth))
    assert found.repairs["filtered"]
    gains = [scenes.volume_gain(one.latent, stack, sharp) for one in (raw, found)]
    assert gains[1] > gains[0] - 1.5
