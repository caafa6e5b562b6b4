"""An image for each reason to call a result unreliable. Each must come back unchanged."""

import numpy as np
import pytest
import scenes
import torch
from scipy import ndimage

from napari_dprior import deblur
from napari_dprior.estimation.description import Description
from napari_dprior.estimation.planes import looks


def assert_refused(image, reason, **options):
    found = deblur(image, **options)
    assert (found.verdict, reason in found.reason) == ("unreliable", True), found.reason
    np.testing.assert_array_equal(found.latent, image)
    assert found.kernel.max() == 1


@pytest.mark.parametrize(("shape", "z_axis"), [((96, 96), None), ((16, 48, 48), 0)])
def test_blank_and_noise(shape, z_axis):
    assert_refused(np.full(shape, 7), "is blank", z_axis=z_axis)
    assert_refused(np.random.default_rng(0).poisson(20, shape), "nearly all noise", z_axis=z_axis)


def test_a_soft_specimen_that_shows_no_psf():
    cloud = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(16, 48, 48)), 2)
    counts = np.random.default_rng(0).poisson(30 * (cloud - cloud.min()) / np.ptp(cloud))
    assert_refused(counts, "no PSF clearly enough", z_axis=0)


def test_optics_that_the_stack_contradicts():
    optics = scenes.OPTICS | {"pixel_size": 0.02}
    assert_refused(
        scenes.z_stack()[0],
        "across than these optics can pass: check pixel_size",
        z_axis=0,
        optics=optics,
    )


@pytest.mark.slow
@pytest.mark.parametrize(("alike", "reason"), [(True, "does not confirm"), (False, "they differ")])
def test_streaks_of_lights_in_a_scene_that_is_sharp(alike, reason):
    scene = scenes.night(lamps=0)
    lamps = scenes.night() - scene
    for number, (row, column) in enumerate(84 * np.argwhere(np.ones((3, 3)))):
        one = np.zeros_like(scene)
        one[row : row + 88, column : column + 88] = 1
        scene += scenes.blur(lamps * one, scenes.shake(21, 3 if alike else number), 0)
    assert_refused(scenes.jpeg(scene.clip(0, 1) ** (1 / 2.2)), reason)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_noise_alone_is_no_evidence_of_a_blur(seed):
    """At so few photons, a restoration may join specks into threads."""
    counts = scenes.counted(scenes.cells(seed=seed), np.ones((1, 1)), 10)[0]
    found = deblur(counts)
    assert found.verdict in ("already sharp", "unreliable")
    np.testing.assert_array_equal(found.latent, counts)


@pytest.mark.parametrize(
    ("change", "label"),
    [
        ({}, "deblurred"),
        ({"sharp": torch.tensor([0.7])}, "already sharp"),
        ({"harm": torch.tensor([0.5])}, "unreliable"),
    ],
)
def test_doubt_of_the_blur_or_of_its_kernel_leaves_the_image_alone(change, label):
    sure = looks.Advice(torch.ones(1, 1, 1), *torch.tensor([[3], [0.02], [0.02]]))
    assert looks.give_verdict(sure._replace(**change), Description()).label == label
