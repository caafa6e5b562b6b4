"""Planes that moved sideways."""

import functools

import numpy as np
import pytest
import scenes
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage

from napari_dprior import deblur, deconvolve
from napari_dprior.arrays import blocks
from napari_dprior.sensor.jitter import Jitter

PLANES = np.arange(24)[:, None] - 11.5


@functools.cache
def specimen():
    rng, sharp = np.random.default_rng(1), np.zeros((24, 96, 96))
    sharp[tuple(rng.integers(0, sharp.shape, (500, 3)).T)] = rng.uniform(0.4, 1, 500)
    sharp = ndimage.gaussian_filter(sharp, 0.8)
    light = scenes.detectors.light_from(sharp, scenes.psf_3d())
    return 1000 * sharp / light.max(), 1000 * light / light.max()


def moved(volume, shifts):
    return fft.ifft2(list(map(ndimage.fourier_shift, fft.fft2(volume), shifts))).real


def recorded(shifts):
    light = moved(specimen()[1], shifts)[:, 12:-12, 12:-12]
    return np.random.default_rng(0).poisson(light.clip(0) + 5) + 100


def jitter(seed, deviation):
    shifts = np.random.default_rng(seed).normal(0, deviation, (24, 2))
    return shifts - shifts.mean(0)


@given(st.integers(0, 99), st.floats(0.6, 1.5))
def test_each_planes_shift_is_found(seed, deviation):
    shifts = jitter(seed, deviation)
    error = Jitter.measure(recorded(shifts)).shifts - shifts
    assert np.diff(error, axis=0).std() < 0.15
    assert error.std() < 0.4 * deviation


@given(st.floats(-0.4, 0.4), st.floats(-0.4, 0.4))
def test_a_still_or_slanted_stack_is_left_alone(down, across):
    assert Jitter.measure(recorded(PLANES * [down, across])) == Jitter()


@pytest.mark.slow
@pytest.mark.parametrize("block", [10**7, 70_000])
def test_jitter_of_a_pixel_costs_under_a_decibel(block, monkeypatch):
    monkeypatch.setitem(blocks.MAX_ELEMENTS, 3, block)
    errors = []
    for shifts in (jitter(0, 0), jitter(0, 1)):
        latent, residual = deconvolve(
            recorded(shifts), scenes.psf_3d(), z_axis=0, return_residual=True
        )
        # A slow wander cannot be told from the specimen's own, so the truth keeps it.
        wander = shifts - (Jitter.measure(recorded(shifts)).shifts or 0 * shifts)
        truth = moved(specimen()[0], wander)[:, 16:-16, 16:-16] + 105
        errors.append(np.mean((latent[:, 4:-4, 4:-4] - truth) ** 2))
        assert residual[:, 4:-4, 4:-4].std() < 1.3
    assert 10 * np.log10(errors[1] / errors[0]) < 1


def test_the_result_holds_the_shifts_and_names_a_shear(stand_in):
    found = deblur(recorded(shifts := jitter(0, 1)), z_axis=0)
    assert found.repairs["jitter"]
    np.testing.assert_allclose(found.plane_shifts, shifts, atol=0.6)
    with pytest.warns(UserWarning, match=r"sheared by 1\.0 px a plane.*taken the same way"):
        assert deblur(recorded(PLANES * [0, 1]), z_axis=0).plane_shifts is None
