"""Deconvolution in 3D with a known PSF."""

import functools
import threading

import dask.array as da
import numpy as np
import pytest
import scenes
import torch

from napari_dprior import CancelledError, deblur, deconvolve
from napari_dprior.arrays import blocks
from napari_dprior.networks.weight_files import Networks
from napari_dprior.operators.volume import VolumeBlur
from napari_dprior.psf.given import rebin
from napari_dprior.restoration.richardson_lucy import estimate_after, volume_iterates
from napari_dprior.sensor.noise import Noise
from napari_dprior.sensor.observation import Observation

both = pytest.mark.parametrize("restoration", ["learned", "classic"])
STACK, SHARP = scenes.z_stack()
PSF = scenes.psf_3d()


@functools.cache
def known(restoration="learned"):
    return deconvolve(STACK, PSF, z_axis=0, restoration=restoration)


@both
def test_a_known_psf_puts_light_back_and_keeps_flux_above_the_offset(restoration):
    latent = known(restoration)
    assert (latent.dtype, latent.shape) == (np.float32, STACK.shape)
    assert scenes.volume_gain(latent) > 4
    assert latent.min() > 97
    assert (latent - 100).sum() == pytest.approx((STACK - 100.0).sum(), rel=0.01)


def test_classic_uses_no_network(monkeypatch):
    monkeypatch.delattr(Networks, "volume_restorer")
    assert scenes.volume_gain(deconvolve(STACK, PSF, z_axis=0, restoration="classic")) > 4


def test_voxels_beyond_an_undersampled_stack_do_not_run_away():
    stack = STACK.reshape(12, 2, 12, 4, 12, 4).mean((1, 3, 5))
    psf = np.pad(PSF, 8)
    for axis, block in enumerate((2, 4, 4)):
        psf = rebin(psf, axis, 1 / block)
    values = torch.tensor((stack - stack.min()) / np.ptp(stack), dtype=torch.float32)
    seen = Observation.complete(values, Noise(typical=0.005, black=-1e-3))
    blur = VolumeBlur(torch.tensor(psf, dtype=torch.float32), values.shape, (12, 12, 12))
    specimen = estimate_after(volume_iterates(seen, blur, 0.1), 90, lambda: None)
    assert (blur.forward(specimen) - values).std() < 0.1 * values.std()


def test_light_from_beyond_the_stack_does_not_ring():
    cut = np.s_[6:18, 8:40, 8:40]
    assert scenes.volume_gain(deconvolve(STACK[cut], PSF, z_axis=0), STACK[cut], SHARP[cut]) > 2.5


@pytest.mark.parametrize("bleaching", [0, 2])
def test_a_raw_bead_serves_as_the_psf(bleaching):
    bead = np.pad(PSF, ((5, 0), (9, 2), (0, 13))) / PSF.max()
    bead = (
        np.random.default_rng(0).poisson(
            5000 * bead + 80 - bleaching * np.arange(28)[:, None, None]
        )
        + 400
    )
    assert scenes.volume_gain(deconvolve(STACK, bead, z_axis=0)) > scenes.volume_gain(known()) - 1


def test_units_axes_and_missing_voxels_are_kept():
    stack = STACK * 1e-6
    stack[3, 10:14, 10:14] = np.nan
    latent = deconvolve(np.moveaxis(stack, 0, -1), PSF, z_axis=-1)
    np.testing.assert_array_equal(np.isnan(np.moveaxis(latent, -1, 0)), np.isnan(stack))
    error = np.moveaxis(latent, -1, 0) * 1e6 - known()
    assert np.nanstd(error) < 0.05 * known().std()


@pytest.mark.parametrize("lazy", [False, True])
def test_bricks_leave_no_seams(lazy, monkeypatch):
    stack = np.tile(STACK[4:-4, :32], (1, 1, 5))
    whole = deconvolve(stack, PSF, z_axis=0)
    monkeypatch.setitem(blocks.MAX_ELEMENTS, 3, stack.size // 2)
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


@both
def test_saturated_voxels_are_lower_bounds(restoration):
    white = int(np.percentile(STACK, 99.5))
    clipped = deconvolve(STACK.clip(max=white), PSF, z_axis=0, restoration=restoration)
    # With a little noise on them, the same voxels pass for measurements.
    dithered = STACK.clip(max=white) + np.random.default_rng(0).normal(0, 8, STACK.shape) * (
        white <= STACK
    )
    believed = deconvolve(dithered, PSF, z_axis=0, restoration=restoration)
    assert scenes.volume_gain(clipped) > scenes.volume_gain(believed) + 1
