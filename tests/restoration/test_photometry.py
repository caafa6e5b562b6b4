"""Results that can be measured: flux, the classic restoration, and the residual."""

import dask.array as da
import numpy as np
import pytest
import scenes
from scipy import ndimage

from napari_dprior import deblur, deconvolve
from napari_dprior.arrays import blocks
from napari_dprior.arrays.devices import CPU
from napari_dprior.networks.weight_files import Networks
from napari_dprior.sensor.calibration import ChannelCalibration
from napari_dprior.simulation import detectors

both = pytest.mark.parametrize("restoration", ["learned", "classic"])
LENS = scenes.lens(0.35, 0.4)


@both
@pytest.mark.parametrize("photons", [0.05, 0.5, 5, 500])
@pytest.mark.parametrize("scene", ["cells", "spots"])
def test_the_sum_is_kept_at_any_brightness(scene, photons, restoration):
    sharp = scenes.cells(192) if scene == "cells" else 50 * scenes.spots()[0]
    counts = scenes.counted(sharp, LENS, photons, background=0)[0]
    latent = deconvolve(counts, LENS, restoration=restoration)
    assert latent.sum() == pytest.approx(counts.sum(), rel=0.02)
    assert latent.min() >= -1e-4 * photons or counts.min() > 0


@both
@pytest.mark.parametrize("kernel", [scenes.lens(0.4), scenes.lens(0.35, 1), scenes.shake()])
def test_spots_keep_their_flux_in_every_third_of_brightness(kernel, restoration):
    sharp, places, fluxes = scenes.spots()
    counts = scenes.counted(sharp, kernel, 8000, background=20)[0]
    latent = deconvolve(counts, kernel, restoration=restoration) - 20
    found = np.array([latent[r - 3 : r + 4, c - 3 : c + 4].sum() for r, c in places])
    shares = found / (8000 * fluxes)
    np.testing.assert_allclose(np.median(shares.reshape(3, -1), 1), 1, atol=0.05)
    assert shares.min() > 0.6


def test_dark_detail_on_a_bright_field_is_restored_as_well_as_bright_detail():
    sharp = scenes.filaments().clip(0, 1)
    blurred = scenes.blur(sharp, scenes.shake(13))
    bright, dark = deconvolve(blurred, scenes.shake(13)), deconvolve(1 - blurred, scenes.shake(13))
    assert scenes.psnr(1 - dark, sharp) == pytest.approx(scenes.psnr(bright, sharp), abs=0.3)


def test_lamps_under_a_saturated_sky_are_not_restored_as_a_negative():
    sharp = scenes.photograph() * 0.5
    sharp[:90], sharp[110::20, 10::20] = 1.5, 25
    blurred = scenes.blur(sharp, scenes.shake()).clip(0, 1)
    assert not ChannelCalibration.measure(blurred, CPU).sensor.dark_on_bright
    assert scenes.gain(deconvolve(blurred, scenes.shake()), blurred, sharp.clip(0, 1)) > 3


def test_classic_uses_no_network_and_stays_above_the_offset(monkeypatch):
    monkeypatch.delattr(Networks, "restorer")
    counts, truth = scenes.counted(scenes.filaments(), LENS, 300, background=0)
    latent = deconvolve(2 * counts + 100, LENS, restoration="classic")
    assert latent.min() >= 100 - 1e-3
    assert scenes.gain((latent - 100) / 2, counts, truth) > 2
    with pytest.raises(AttributeError, match="restorer"):
        deconvolve(counts, LENS)


def test_classic_stops_sooner_on_fewer_photons():
    """Run as long as a bright image allows, a dim one would come back worse than it went in."""
    for photons, least in ((10, 3), (10_000, 3)):
        counts, truth = scenes.counted(scenes.cells(192), LENS, photons)
        assert scenes.gain(deconvolve(counts, LENS, restoration="classic"), counts, truth) > least


def test_classic_tiles_leave_no_seams(monkeypatch):
    counts = scenes.counted(scenes.cells(330), LENS, 300)[0]
    whole = deconvolve(counts, LENS, restoration="classic")
    monkeypatch.setitem(blocks.MAX_ELEMENTS, 2, 100_000)
    tiled = deconvolve(da.from_array(counts, 100), LENS, restoration="classic").compute()
    assert not np.array_equal(tiled, whole)
    assert np.abs(tiled - whole)[8:-8, 8:-8].max() < 3


def test_classic_in_a_blind_run(result):
    found = deblur(scenes.shaken(), restoration="classic")
    np.testing.assert_array_equal(found.kernel, result.kernel)
    assert found.options["restoration"] == "classic"
    assert not np.array_equal(found.latent, result.latent)
    assert scenes.gain(found.latent, scenes.shaken(), scenes.photograph()) > 2


def test_an_unknown_restoration_is_refused():
    with pytest.raises(ValueError, match="Use 'learned' or 'classic'"):
        deconvolve(scenes.shaken(), LENS, restoration="wiener")


def test_the_residual_is_noise_except_where_the_model_fails():
    image = np.float64(scenes.counted(scenes.cells(192), scenes.disc(4), 2000, 100)[0])
    image[100:130:4, 100:130] += 300  # Lines that the blur could not have passed.
    image[10, 10] = np.nan
    found = deblur(image, region=(0, 0, 96, 192))
    residual = found.residual
    assert residual.shape == image.shape
    assert residual.dtype == np.float32
    np.testing.assert_array_equal(np.isnan(residual), np.isnan(image))
    assert residual[20:80].std() == pytest.approx(1, abs=0.15)
    assert residual[100:130, 100:130].std() > 3


def test_the_residual_follows_the_layout_and_is_zero_where_nothing_changed():
    colour = np.stack([scenes.shaken(96), np.full((96, 96), 3.0)], -1)
    eager, lazy = (deblur(a, channel_axis=-1, force=True) for a in (colour, da.from_array(colour)))
    assert eager.residual[..., 0].std() > 0.3
    np.testing.assert_array_equal(eager.residual[..., 1], 0)
    np.testing.assert_allclose(lazy.residual.compute(), eager.residual, atol=0.05)


def test_faint_and_bright_spots_of_a_confocal_stack_keep_the_same_share():
    rng, psf, points = np.random.default_rng(0), scenes.psf_3d("confocal"), np.zeros((24, 96, 96))
    fluxes = np.where(np.indices((6, 6)).sum(0) % 2, 4e3, 2e5)
    points[12, 8::16, 8::16] = fluxes
    light = detectors.light_from(ndimage.gaussian_filter(points, 0.7), psf) + 5
    latent = deconvolve(detectors.camera_counts(rng, light, gain=1), psf, z_axis=0)
    cells = latent[8:17].sum(0, dtype=float).reshape(6, 16, 6, 16)
    inner, outer = (cells[:, 8 - n : 9 + n, :, 8 - n : 9 + n].sum((1, 3)) for n in (3, 6))
    shares = (inner - (outer - inner) * 7**2 / (13**2 - 7**2)) / fluxes
    faint, bright = (np.median(shares[fluxes == flux]) for flux in (4e3, 2e5))
    assert faint == pytest.approx(bright, rel=0.05)
    assert bright == pytest.approx(1, rel=0.07)
