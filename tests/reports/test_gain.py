"""The widths of the finest features, against those of the features that were drawn."""

import dask.array as da
import numpy as np
import pytest
import scenes
from scipy import ndimage

from napari_dprior import deconvolve, measure_gain, psf_from_optics
from napari_dprior.io.kernel_file import Kernel
from napari_dprior.io.stack import Stack
from napari_dprior.options import Options
from napari_dprior.pipeline.job import Job
from napari_dprior.pipeline.run import run
from napari_dprior.progress import Monitor
from napari_dprior.reports.gain import measure_gains
from napari_dprior.simulation import detectors

SHAPE, FWHM = (32, 128, 128), 2.3548
STEPS = {"pixel_size": 0.1, "z_step": 0.25}


def spots(across, deep, seed=0):
    rng, volume = np.random.default_rng(seed), np.zeros(SHAPE)
    z, y, x = np.ogrid[: SHAPE[0], : SHAPE[1], : SHAPE[2]]
    for row, column in np.mgrid[16:128:24, 16:128:24].reshape(2, -1).T:
        a, b, c = rng.uniform((12, row - 3, column - 3), (20, row + 3, column + 3))
        squares = ((z - a) / deep) ** 2 + ((y - b) ** 2 + (x - c) ** 2) / across**2
        volume += rng.uniform(0.5, 1) * np.exp(-squares / 2)
    return volume


def filaments(across, deep):
    z, y, x = np.ogrid[: SHAPE[0], : SHAPE[1], : SHAPE[2]]
    lines = [(0.5, 30, 12.3), (0.5, 70, 19), (0.5, 115, 15.5), (2.2, 10, 16), (2.2, -35, 13)]
    apart = [((y * np.cos(turn) + x * np.sin(turn) - at), z - plane) for turn, at, plane in lines]
    return sum(np.exp(-((a / across) ** 2 + (b / deep) ** 2) / 2) for a, b in apart)


def counted(volume, photons, seed=0):
    return detectors.camera_counts(np.random.default_rng(seed), photons * volume + 10)


@pytest.mark.parametrize("scene", [spots, filaments])
@pytest.mark.parametrize(("photons", "across"), [(150, 1.5), (3000, 1.2), (500, 3.2)])
def test_the_widths_are_within_a_tenth_of_the_truth(scene, photons, across):
    source, result = counted(scene(across, 2.2), photons), scene(0.6 * across, 1.1)
    gain = measure_gain(source, result, z_axis=0, optics=STEPS)
    found = gain.across.source, gain.across.result, gain.along_z.source, gain.along_z.result
    true = FWHM * np.array([0.1 * across, 0.06 * across, 0.25 * 2.2, 0.25 * 1.1])
    np.testing.assert_allclose(found, true, rtol=0.1)
    assert gain.across.count >= 8
    assert "µm" in str(gain)


@pytest.mark.parametrize("modality", ["widefield", "confocal"])
def test_points_measure_as_wide_as_the_psf_and_a_restoration_narrows_them(modality):
    psf = psf_from_optics(scenes.OPTICS | {"modality": modality}, shape=(31, 49, 49))
    points = np.zeros(SHAPE)
    points[16, 16::24, 16::24] = 1
    stack = counted(detectors.light_from(points, psf / psf.max()), 800)
    gain = measure_gain(stack, deconvolve(stack, psf, z_axis=0), z_axis=0)
    lines = (ndimage.zoom(line / psf.max(), 20) for line in (psf[15, 24], psf[:, 24, 24]))
    true = [(line > 0.5).sum() / 20.5 for line in lines]
    np.testing.assert_allclose([gain.across.source, gain.along_z.source], true, rtol=0.1)
    assert gain.across.result < 0.7 * gain.across.source
    assert (gain.across.unit, gain.along_z.unit) == ("px", "planes")


def test_no_change_is_no_gain_and_nor_is_less_noise():
    stack = counted(spots(1.5, 2), 100)
    same = measure_gain(stack, da.from_array(2.0 * stack - 50, 64), z_axis=0)
    for widths in (same.across, same.along_z):
        assert widths.result == pytest.approx(widths.source, rel=1e-4)
    calm = measure_gain(stack, spots(1.5, 2), z_axis=0)
    assert calm.across.result == pytest.approx(calm.across.source, rel=0.06)


@pytest.mark.parametrize("kind", ["blank", "missing", "noise", "hot pixels", "an edge"])
def test_it_says_when_there_is_nothing_to_measure(kind):
    edge = ndimage.gaussian_filter(np.indices((96, 96))[1] > 40, 2, output=float)
    plane = counted(edge, 2000 * (kind == "an edge")).astype(float)
    plane[::12, ::12] += 900 * (kind == "hot pixels")
    plane *= {"blank": 0, "missing": np.nan}.get(kind, 1)
    gain = measure_gain(plane, plane)
    assert gain.across is None
    assert "no widths" in str(gain)


def test_coarse_sampling_is_named_and_bad_input_refused():
    plane, optics = counted(spots(1, 2)[16], 500), {"na": 1.4, "wavelength": 0.5}
    assert "0.089 µm across" in str(measure_gain(plane, plane, optics=optics | {"pixel_size": 0.2}))
    fine = measure_gain(plane, plane, optics=optics | {"pixel_size": 0.08})
    assert (fine.undersampling, fine.along_z) == (None, None)
    with pytest.raises(ValueError, match="its own restoration"):
        measure_gain(plane, plane[1:])
    with pytest.raises(ValueError, match="with its z_axis"):
        measure_gain(spots(1, 2), spots(1, 2))


def test_a_batch_measures_a_lazy_result_without_computing_it():
    def refuse(_):
        raise AssertionError("A block of the result was computed.")

    image, options = np.float32(scenes.z_stack()[0]), Options(z_axis=0)
    job = Job.of(
        Stack.of(da.from_array(image), None, 0).image, options, Kernel(scenes.psf_3d(), "ZYX")
    )
    outcome = run(job, Monitor())
    lazy = outcome.result.latent.map_blocks(refuse, meta=np.empty((0, 0, 0), np.float32))
    found = measure_gains(job.stack, lazy, None, lambda: None, outcome.plans)
    whole = measure_gain(image, outcome.result.latent.compute(), z_axis=0)
    assert found["across"]["result"] == pytest.approx(whole.across.result, rel=0.01)
    assert found["across"]["result"] < 0.9 * found["across"]["source"]
