import numpy as np
import pytest
import scenes
from skimage import data, transform

from napari_dprior import deblur, deconvolve

pytestmark = pytest.mark.slow
SHARP = data.astronaut()[:320, 64:384].mean(-1) / 255
DEGREES = np.linspace(-1.8, 1.8, 25)


@pytest.fixture(scope="module")
def rolled():
    views = [transform.rotate(SHARP, angle, mode="reflect") for angle in DEGREES]
    return np.mean(views, 0) + np.random.default_rng(0).normal(0, 0.004, SHARP.shape)


@pytest.fixture(scope="module")
def found(rolled):
    return deblur(rolled, mode="nonuniform")


def test_a_known_rotation_is_recovered(found):
    assert found.pose_weights.min() >= 0
    assert found.pose_weights.sum() == pytest.approx(1, abs=1e-4)
    spread = np.sqrt(np.cov(found.poses.T, aweights=found.pose_weights).diagonal())
    assert np.degrees(spread[0]) == pytest.approx(DEGREES.std(), rel=0.25)
    assert spread[1:].max() < 1.5


def test_it_beats_uniform_mode(rolled, found):
    assert scenes.gain(found.latent, deblur(rolled).latent, SHARP) > 2


def test_a_sharp_image_is_left_alone():
    assert deblur(scenes.photograph(), mode="nonuniform").verdict == "already sharp"


def test_the_papers_method_finds_the_roll_too(rolled):
    found = deblur(rolled, mode="nonuniform", method="paper", kernel_size=19, prior_weight=0)
    roll = np.cov(found.poses[:, 0], aweights=found.pose_weights) ** 0.5
    assert np.degrees(roll) == pytest.approx(DEGREES.std(), rel=0.5)


def test_the_grid_can_be_applied_again(rolled, found):
    assert found.kernel.ndim == 4
    np.testing.assert_allclose(found.kernel.sum((2, 3)), 1, atol=1e-4)
    assert scenes.psnr(deconvolve(rolled, found.kernel), found.latent, align=False) > 36


def test_a_grid_of_equal_kernels_leaves_no_seams():
    grid = np.broadcast_to(scenes.shake(), (3, 4, *scenes.shake().shape))
    difference = deconvolve(scenes.shaken(), grid) - deconvolve(scenes.shaken(), grid[:1, :1])
    assert np.sqrt(np.mean(difference[8:-8, 8:-8] ** 2)) < 10 ** (-42 / 20)


def test_uniform_blur_loses_little(result):
    found = deblur(scenes.shaken(), mode="nonuniform", focal_length=500)
    assert found.kernel.ndim == 4
    assert scenes.gain(found.latent, result.latent, scenes.photograph()) > -1


def test_a_tilted_slide_gets_kernels_that_widen_across_it():
    sharp = scenes.filaments(256) + scenes.filaments(256, 1)
    lenses = [scenes.lens(0.4, defocus) for defocus in np.linspace(0, 1.6, 9).tolist()]
    shares = (1 - abs(np.linspace(0, 8, 256) - np.arange(9)[:, None])).clip(0)
    light = sum(scenes.blur(sharp * share, k, 0) for share, k in zip(shares, lenses, strict=True))
    counts = np.random.default_rng(0).poisson(2000 * light.clip(0) + 20) - 20
    found = deblur(counts, mode="nonuniform")
    assert "changes across the field" in found.reason
    areas = 1 / (found.kernel**2).sum((2, 3)).mean(0)
    assert areas[-1] > 2 * areas[0]
    assert scenes.gain(found.latent, deblur(counts).latent, 2000 * sharp) > 0.5
