"""Spots as small as a pixel stay, and hot pixels go."""

import functools

import numpy as np
import pytest

from napari_dprior import deblur, deconvolve, psf_from_optics

PLACES = [(y, x) for y in range(8, 96, 16) for x in range(8, 96, 16)]
HOT = (np.array([16, 48, 80, 32]), np.array([16, 32, 64, 80]))


@functools.cache
def field(pixel_size, photons):
    """Return a confocal stack of spots anywhere within their pixels, and its PSF."""
    optics = {"na": 1.4, "wavelength": 0.52, "z_step": 0.3, "modality": "confocal"}
    fine = psf_from_optics(optics | {"pixel_size": pixel_size / 3}, shape=(11, 33, 33))
    rng, light = np.random.default_rng(0), np.zeros((12, 288, 288))
    for y, x in 3 * np.array(PLACES) + rng.integers(3, size=(len(PLACES), 2)):
        light[1:, y - 16 : y + 17, x - 16 : x + 17] += photons * fine
    stack = rng.poisson(light.reshape(12, 96, 3, 96, 3).sum((2, 4)) + 5) + 100.0
    stack[:, *HOT] += 600
    return stack, psf_from_optics(optics | {"pixel_size": pixel_size}, shape=(11, 11, 11))


def light_of_spots(image):
    image = image - np.median(image)
    return np.array([image[..., y - 3 : y + 4, x - 3 : x + 4].sum() for y, x in PLACES])


@pytest.mark.parametrize(("pixel_size", "photons"), [(0.26, 4000), (0.18, 4000), (0.26, 600)])
@pytest.mark.parametrize("in_3d", [False, True])
def test_with_the_psf_spots_stay_and_hot_pixels_go(pixel_size, photons, in_3d):
    stack, psf = field(pixel_size, photons)
    image = stack if in_3d else stack[6]
    latent = deconvolve(image, psf, z_axis=0) if in_3d else deconvolve(image, psf[5])
    kept = light_of_spots(latent) / light_of_spots(image)
    assert kept.min() > 0.6
    assert kept.mean() > 0.75
    assert latent[..., *HOT].max() < 140


@pytest.mark.slow
@pytest.mark.parametrize(("pixel_size", "photons"), [(0.26, 4000), (0.18, 1000)])
@pytest.mark.parametrize("z_axis", [None, 0])
def test_a_blind_run_keeps_spots_and_counts_hot_pixels(pixel_size, photons, z_axis):
    stack, _ = field(pixel_size, photons)
    image = stack[6] if z_axis is None else stack
    found = deblur(image, z_axis=z_axis)
    assert (light_of_spots(found.latent) / light_of_spots(image)).min() > 0.7
    assert found.repairs["hot_pixels"] <= 1.1 * image[..., *HOT].size
