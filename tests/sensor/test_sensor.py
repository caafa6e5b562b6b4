"""The noise of real detectors."""

import numpy as np
import pytest
import scenes
import torch
from scipy import ndimage

from napari_dprior import deconvolve
from napari_dprior.sensor.calibration import ChannelCalibration
from napari_dprior.sensor.defects import find_padding

CPU = torch.device("cpu")
SCENE = scenes.blur(scenes.cells(192), scenes.disc(3), 0)


@pytest.mark.parametrize("photons", [1, 10, 1000])
def test_a_cameras_gain_and_offset_are_measured(photons):
    counts = np.random.default_rng(0).poisson(photons * SCENE)
    channel = ChannelCalibration.measure(2.5 * counts + 100, CPU)
    assert channel.sensor.noise.shot * channel.contrast == pytest.approx(2.5, rel=0.3)
    noise = 2.5 * (photons * SCENE.mean()) ** 0.5
    assert channel.sensor.noise.typical * channel.contrast == pytest.approx(noise, rel=0.1)
    assert channel.offset + channel.sensor.noise.black * channel.contrast == pytest.approx(
        100, abs=2 * noise
    )
    assert channel.sensor.noise.colour == (0, 0)


@pytest.mark.parametrize("axis", [0, 1])
def test_noise_along_the_scan_is_measured_in_full(axis):
    grain = np.random.default_rng(0).normal(0, 0.05, SCENE.shape)
    grain += 0.4 * np.roll(grain, 1, axis)
    channel = ChannelCalibration.measure(SCENE + grain, CPU)
    assert channel.sensor.noise.typical * channel.contrast == pytest.approx(grain.std(), rel=0.12)
    assert channel.sensor.noise.colour[axis] > 0.5
    assert channel.sensor.noise.colour[1 - axis] == 0


@pytest.mark.parametrize("axis", [0, 1])
def test_column_and_row_offsets_do_not_become_stripes(axis):
    rng = np.random.default_rng(0)
    pattern = np.expand_dims(rng.normal(0, 0.012, 192), axis)
    noisy = SCENE + rng.normal(0, 0.02, SCENE.shape)
    plain, striped = (deconvolve(noisy + n * pattern, scenes.disc(3)) for n in (0, 1))
    assert (striped - plain).mean(axis).std() < 0.7 * pattern.std()


def test_a_specimens_own_lines_are_not_taken_for_the_cameras():
    lines = np.tile(np.arange(192) % 12 < 2, (192, 1)).astype(float)
    blurred = scenes.blur(lines, scenes.lens(0.5), 0.02)
    assert np.abs(deconvolve(blurred, scenes.lens(0.5)) - lines)[20:-20, 20:-20].mean() < 0.05


@pytest.mark.parametrize("fill", [0, 5000])
@pytest.mark.parametrize("shape", ["frame", "strip", "rotated", "tile"])
def test_padding_stays_as_it_is_and_spoils_nothing(shape, fill):
    image = scenes.counted(scenes.cells(192), scenes.disc(3), 2000, 500)[0]
    kept = np.ones(image.shape, bool)
    if shape == "rotated":
        kept = ndimage.rotate(kept, 12, reshape=False, order=0)
    elif shape == "frame":
        kept = np.pad(kept[40:, 30:], ((20, 20), (30, 0)))
    else:
        kept[np.s_[:, :2] if shape == "strip" else np.s_[60:110, 70:130]] = False
    latent = deconvolve(np.where(kept, image, fill), scenes.disc(3))
    np.testing.assert_array_equal(latent[~kept], fill)
    missing = deconvolve(np.where(kept, image, np.nan), scenes.disc(3))
    np.testing.assert_allclose(latent[kept], missing[kept], atol=1)


@pytest.mark.parametrize(
    "image",
    [
        scenes.counted(scenes.spots()[0], scenes.lens(0.4), 3000, 0)[0],
        np.random.default_rng(0).poisson(0.02, (128, 128)),
        (SCENE + np.random.default_rng(0).normal(0, 0.005, SCENE.shape)).clip(0.15, 0.5),
        np.pad(np.ones((40, 40)), 30),
    ],
    ids=["dark background", "single photons", "clipped", "drawing"],
)
def test_flat_measurements_are_not_padding(image):
    assert not find_padding(np.float64(image)).any()
