import shutil
import time
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import scenes
import torch
from safetensors.torch import save_file
from skimage import data

from napari_dprior import blur_map
from napari_dprior.cli.main import main
from napari_dprior.networks import weight_files
from napari_dprior.networks.classifier import Classifier
from napari_dprior.networks.estimator import Estimator
from napari_dprior.networks.weight_files import Networks
from napari_dprior.simulation.bank import Bank
from napari_dprior.simulation.corpus import Corpus
from napari_dprior.simulation.kernels import random_kernel
from napari_dprior.training import classifier, loop
from recipes import estimator, restorer

pytestmark = pytest.mark.slow
STORED = Path(__file__).parents[1] / "stored"
CPU = torch.device("cpu")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(classifier, "_MAX_SCENES", 192)
    monkeypatch.setattr(classifier, "_VALIDATION_BATCHES", 2)
    for name in ("camera", "gravel", "coins"):
        iio.imwrite(tmp_path / f"{name}.png", getattr(data, name)())
    return tmp_path


def train(folder, name, *flags):
    return main(["train", str(folder), "-o", str(folder / name), "--width", "8", *flags])


def test_training_learns_and_its_file_is_a_model(folder):
    assert train(folder, "mine.safetensors", "--steps", "150") == 0
    scores = [
        blur_map(x, model=folder / "mine.safetensors").score
        for x in (scenes.photograph(), scenes.shaken())
    ]
    assert scores[0] < scores[1] - 0.5
    assert train(folder, "mine.safetensors", "--steps", "1") == 2


def test_a_resumed_run_equals_an_unbroken_one(folder, monkeypatch):
    monkeypatch.setattr(loop, "_CHECKPOINT_STEPS", 2)
    assert train(folder, "whole", "--steps", "4") == 0
    checkpoint = loop._checkpoint

    def interrupt(*arguments):
        checkpoint(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(loop, "_checkpoint", interrupt)
        assert train(folder, "broken", "--steps", "4") == 130
    assert train(folder, "broken", "--steps", "4", "--resume") == 0
    whole, resumed = (
        weight_files.load(Classifier, folder / n).state_dict() for n in ("whole", "broken")
    )
    torch.testing.assert_close(resumed, whole)


def test_fine_tuning_starts_from_a_model(folder, capsys, monkeypatch):
    monkeypatch.setattr(classifier, "_VALIDATION_BATCHES", 20)
    assert train(folder, "tuned", "--steps", "2", "--start-from", "narrow") == 0
    assert float(capsys.readouterr().out.split()[-1].rstrip("%")) > 80


def test_a_checkpoint_of_version_1_resumes(folder):
    shutil.copy(STORED / "checkpoint_v1.safetensors", folder / "old.checkpoint")
    flags = "--width", "2", "--steps", "3", "--resume"
    assert main(["train", str(folder), "-o", str(folder / "old"), *flags]) == 0
    assert weight_files.load(Classifier, folder / "old").version == 1


def test_weights_are_readable_by_others_and_hold_no_file_open(tmp_path):
    (tmp_path / "plain").touch()
    weight_files.save(Classifier(2), tmp_path / "weights")
    assert (tmp_path / "weights").stat().st_mode == (tmp_path / "plain").stat().st_mode
    network = weight_files.load(Classifier, tmp_path / "weights")
    before = network.c9.weight.clone()
    with (tmp_path / "weights").open("r+b") as file:
        file.write(bytes((tmp_path / "weights").stat().st_size))
    torch.testing.assert_close(network.c9.weight, before)


@pytest.fixture(scope="module")
def bank():
    corpus = Corpus.of({Path("micro/camera.png"): [np.float32(data.camera() / 255)]}, 0, drawn=1)
    return Bank.of(corpus, (32, 320), 128, 65, CPU)


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(loop, "_WARM_UP_STEPS", 10)
    monkeypatch.setattr(estimator, "SHAPES", [estimator.Shape(6, 80, 64, 17, (0, 0), True)] * 4)


def test_the_restorer_learns(bank, tmp_path, quick):
    first, later = (
        restorer.train_restorer(bank, bank, loop.Run(tmp_path / "weights", n), 0.06)
        for n in (1, 30)
    )
    assert later["gain_over_tv_db"] > first["gain_over_tv_db"] + 0.3


def test_the_estimator_learns(bank, tmp_path, quick):
    first, later = (
        estimator.train_estimator(bank, bank, loop.Run(tmp_path / "weights", n)) for n in (1, 30)
    )
    assert later["regret_lens_db"] < first["regret_lens_db"] - 0.5


def test_a_run_stops_at_its_deadline_and_goes_on_from_there(bank, tmp_path, quick):
    def weights(name, *runs):
        for options in runs:
            estimator.train_estimator(bank, bank, loop.Run(tmp_path / name, 2, **options))
        return weight_files.load(Estimator, tmp_path / name).state_dict()

    with pytest.raises(TimeoutError, match="step 1 of 2"):
        weights("broken", {"deadline": time.monotonic()})
    torch.testing.assert_close(weights("broken", {"resume": True}), weights("whole", {}))


def test_random_kernels_are_centred_distributions():
    rng = np.random.default_rng(0)
    for size in range(7, 52, 2):
        kernel = random_kernel(rng, size)
        middle = np.arange(len(kernel)) - len(kernel) // 2
        assert kernel.min() >= 0
        assert kernel.sum() == pytest.approx(1, abs=1e-5)
        assert abs(kernel.sum(0) @ middle) + abs(kernel.sum(1) @ middle) < 0.1


@pytest.mark.parametrize(("model", "width"), [("narrow", 16), ("wide", 64)])
def test_a_step_down_the_logit_looks_sharper(model, width):
    network = Networks(CPU, str(model)).classifier
    plane = torch.tensor(scenes.shaken(65), dtype=torch.float32)[None, None]
    assert network.width == width
    assert network.logit(network.sharpen(plane, 0.01)) < network.logit(plane) - 1


@pytest.mark.parametrize(
    ("metadata", "message"),
    [
        (None, "holds no"),
        ({"format": "napari-dprior classifier", "format_version": "4"}, "Upgrade"),
        ({"format": "napari-dprior classifier", "format_version": "1", "width": "8"}, "damaged"),
    ],
)
def test_broken_weights_are_refused(tmp_path, metadata, message):
    save_file({"cr1.weight": torch.ones(1)}, tmp_path / "weights", metadata)
    with pytest.raises(ValueError, match=message):
        blur_map(scenes.shaken(), model=tmp_path / "weights")
