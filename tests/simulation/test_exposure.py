"""The simulator of whole batches."""

from pathlib import Path

import numpy as np
import pytest
import torch
from skimage import data

from napari_dprior.networks.estimator import KINDS
from napari_dprior.simulation import scenes
from napari_dprior.simulation.bank import Bank
from napari_dprior.simulation.corpus import Corpus
from napari_dprior.simulation.exposure import expose
from recipes.kernel_error import Truth, mistaken_pair

# True black, beside which a running mean can round to less than 0.
PICTURE = np.float32(data.camera() / 255) * (data.camera() > 60)
CORPUS = Corpus.of({Path("micro/camera.png"): [PICTURE]}, 0, drawn=1)


@pytest.fixture(scope="module")
def bank():
    return Bank.of(CORPUS, (32, 320), 128, 45, torch.device("cpu")).fitting(29)


@pytest.fixture
def drawn(bank):
    torch.manual_seed(0)
    return bank.draw(100, 96)


@pytest.mark.parametrize("draw", [*scenes.SPECIMENS | scenes.PICTURES], ids=lambda f: f.__name__)
def test_every_sort_of_scene_has_contrast(draw):
    for seed in range(3):
        scene = draw(np.random.default_rng(seed), CORPUS, 128)
        assert scene.shape == (128, 128)
        assert 0.05 < np.ptp(scene) < 1000


def test_kernels_of_every_kind_are_centred_distributions(drawn):
    assert len(drawn.kind.unique()) == len(KINDS)
    torch.testing.assert_close(drawn.kernel.sum((1, 2, 3)), torch.ones(100))
    assert (drawn.kernel.sum(2) @ torch.arange(-14.0, 15)).abs().max() < 1


def test_the_true_kernel_restores_best_wherever_it_lies(drawn):
    truth = Truth.of(expose(drawn, for_estimate=True), drawn.kernel, 0, 16)
    moved, turned = drawn.kernel.roll(1, 3), drawn.kernel.flip(2, 3)
    assert (truth.errors(moved, moved).decibels - truth.best).abs().median() < 0.01
    shaken = drawn.kind == KINDS.index("irregular")
    assert (truth.errors(turned, turned).decibels - truth.best)[shaken].median() > 1
    assert (truth.plain - truth.best).mean() > 2


def test_the_stated_noise_is_the_real_one_unless_a_filter_went_unnoticed(drawn):
    taken = expose(drawn, for_estimate=False)
    ratios = taken.noise.std((1, 2, 3)) / taken.deviation.square().mean((1, 2, 3)).sqrt()
    assert ratios.median() == pytest.approx(1, abs=0.05)
    assert ratios.max() > 2


def test_a_mistaken_kernel_is_further_off_the_larger_its_error(drawn):
    pairs = (mistaken_pair(drawn.kernel, torch.full((100, 1, 1, 1), e)) for e in (0.0, 0.3, 1.0))
    exact, close, rough = ((true - guess).abs().sum((1, 2, 3)).mean() for true, guess in pairs)
    assert exact < 1e-3 < close < rough / 2
