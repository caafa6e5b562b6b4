"""Training in other processes, in several views, and on another device."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from simulated_gpu import DEVICE, SimulatedGpu
from skimage import data

from napari_dprior.networks.bundle import Networks
from napari_dprior.simulation.corpus import Corpus
from napari_dprior.training import classifier, judge, restorer
from napari_dprior.training.feeding import ONE_CPU, Batching, Hardware


@pytest.fixture(scope="module")
def corpus():
    return Corpus.of({Path("micro/camera.png"): [np.float32(data.camera() / 255)]}, 0, drawn=2)


@pytest.mark.skipif(sys.platform != "linux", reason="workers need fork")
@pytest.mark.filterwarnings("ignore:This (process|DataLoader)")
def test_workers_draw_the_same_examples_in_the_same_order():
    def drawn(hardware, numbers):
        return list(hardware.drawn(lambda rng: rng.random(), (3,), numbers))

    alone = drawn(ONE_CPU, range(20))
    assert len(set(alone)) == 20
    assert drawn(Hardware(workers=2), range(5, 20)) == alone[5:]


def test_the_eight_views_differ():
    views = Batching(views=8).turned(torch.arange(9.0).view(1, 1, 3, 3))
    assert len(views.flatten(1).unique(dim=0)) == 8


def test_a_kernel_turns_with_its_patch(corpus):
    problems = restorer._Problems(corpus, ONE_CPU.drawn(restorer._shake_and_optics, (0,), range(9)))
    batch, network = problems.batch(1, np.random.default_rng(0)), Networks(ONE_CPU.device).restorer
    errors = restorer._errors(network, batch, Batching(views=8), ONE_CPU)[-1].view(8, -1)
    assert (10 * (errors / errors[0]).log10()).abs().mean(1).max() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "train"),
    [
        (restorer, restorer.train_restorer),
        (judge, judge.train_judge),
        (classifier, partial(classifier.train_classifier, width=4)),
    ],
    ids=["restorer", "judge", "classifier"],
)
def test_a_network_trains_on_a_gpu(corpus, tmp_path, monkeypatch, module, train):
    monkeypatch.setattr(module, "_KERNELS", 100)
    monkeypatch.setattr(module, "_VALIDATION_BATCHES", 1)
    # Gradients come from outside the simulation, so the optimiser is left out.
    seen = []

    def fit(network, batches, loss, validate, *_, **__):
        seen.append(loss(next(batches(range(1)))))
        return validate()

    monkeypatch.setattr(module, "fit", fit)
    with SimulatedGpu():
        settings = {"batching": Batching(views=2), "hardware": Hardware(DEVICE)}
        figures = train(corpus, corpus, tmp_path / "weights", steps=1, **settings)
        assert seen[0].device == DEVICE
    assert np.isfinite(list(figures.values())).all()
