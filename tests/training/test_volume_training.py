"""The 3D networks learn from what the simulator makes."""

import numpy as np
import pytest
import torch

from napari_dprior.estimation.volumes import spectra
from napari_dprior.networks import weight_files
from napari_dprior.networks.volume_restorer import VolumeRestorer
from napari_dprior.psf.microscope import Microscope
from napari_dprior.training.loop import Run
from recipes import specimens, stacks, volume_estimator, volume_restorer

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def bank():
    return [specimens.specimen(np.random.default_rng(1), [], [], (48, 80, 80))]


def test_the_solver_and_its_network_learn_together(bank, tmp_path, monkeypatch):
    monkeypatch.setattr(volume_restorer, "_VALIDATION_STACKS", 2)
    first, later = (
        volume_restorer.train_volume_restorer(bank, bank, Run(tmp_path / f"{n}", n))
        for n in (1, 60)
    )
    assert later["network_db"] > first["network_db"] + 0.1
    solvers = (weight_files.load(VolumeRestorer, tmp_path / n).solver[-1] for n in ("1", "60"))
    assert torch.dist(*(solver.bias for solver in solvers)) > 0.01


def test_the_estimator_learns(bank, tmp_path, monkeypatch):
    monkeypatch.setattr(volume_estimator, "_MICROSCOPES", 2)
    monkeypatch.setattr(volume_estimator, "_BATCH", 8)
    cases = [volume_estimator.examples(np.random.default_rng(0), bank)]
    first, later = (
        volume_estimator.train_volume_estimator(cases, cases, Run(tmp_path / "w", n))
        for n in (1, 180)
    )
    assert later["otf"] < first["otf"] - 0.3
    assert later["classes"] < first["classes"] / 2


def test_the_spectra_of_a_stack_that_is_turned_over_follow_from_its_own(bank):
    psf = Microscope("widefield", 0.4, 0.3, 0.8, index_ratio=0.9, depth=30).psf((31, 41, 41))
    observed = stacks.exposed(np.random.default_rng(0), bank[0], psf, (32, 64, 64)).observed
    upright, turned = map(spectra.spectra_of, (observed, observed.cropped(lambda v: v.flip(0))))
    torch.testing.assert_close(spectra.turned_over(upright.maps), turned.maps, atol=0.02, rtol=0)
    assert not torch.allclose(upright.maps, turned.maps, atol=0.2)
