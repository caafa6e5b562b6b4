"""The 3D networks learn from what the simulator makes."""

import numpy as np
import pytest
import torch

from napari_dprior.networks.volume_classifier import CLASSES
from napari_dprior.networks.volume_restorer import VolumeRestorer
from napari_dprior.operators.volume import VolumeBlur
from napari_dprior.psf.microscope import Microscope
from napari_dprior.simulation import specimens
from napari_dprior.training import trials, volume_classifier, volume_restorer
from napari_dprior.training.labels import classes_of
from napari_dprior.training.loop import Run

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def bank():
    return [specimens.specimen(np.random.default_rng(1), [], [], (44, 72, 72))]


def test_the_restorer_learns(bank, tmp_path):
    cases = [trials.restorer_examples(np.random.default_rng(3), bank, None)]
    torch.manual_seed(0)
    first, later = (
        volume_restorer.train_volume_restorer(
            VolumeRestorer(), cases, cases, Run(tmp_path / "w", n)
        )
        for n in (1, 40)
    )
    assert later["stage_1_db"] > first["stage_1_db"] + 0.1


def test_the_classifier_learns(bank, tmp_path):
    cases = [volume_classifier.judged_trials(np.random.default_rng(n), bank) for n in range(2)]
    figures = volume_classifier.train_volume_classifier(cases, cases, Run(tmp_path / "w", 100))
    assert figures["ranked"] > 0.9
    assert figures["growth_missed"] < 0.3


@pytest.mark.parametrize(("cutoff", "label"), [(0.8, "hazy"), (0.22, "hollowed")])
def test_a_trial_is_labelled_by_what_its_psf_does(cutoff, label):
    true, used = (Microscope("confocal", c, 0.3, 0.8).psf((15, 21, 21)) for c in (0.4, cutoff))
    blur = VolumeBlur(used, (24, 32, 32), (4, 4, 4))
    specimen = torch.tensor(np.random.default_rng(0).random(blur.shape) ** 200, dtype=torch.float32)
    assert classes_of(specimen, blur, used)[0] > 0.9
    chances = dict(zip(CLASSES, classes_of(specimen, blur, true), strict=True))
    assert chances.pop("right") < 0.6
    assert max(chances, key=chances.get) == label
