import shutil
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
from napari_dprior.networks.bundle import Networks
from napari_dprior.networks.classifier import Classifier
from napari_dprior.simulation.corpus import Corpus
from napari_dprior.simulation.kernels import random_kernel
from napari_dprior.simulation.patches import PATCH
from napari_dprior.simulation.scenarios import Scenario
from napari_dprior.training import classifier, judge, lessons, loop, refiner, restorer

pytestmark = pytest.mark.slow
STORED = Path(__file__).parents[1] / "stored"
CPU = torch.device("cpu")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(classifier, "_KERNELS", 200)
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
    monkeypatch.setattr(classifier, "_KERNELS", 2000)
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
def corpus():
    return Corpus.of({Path("micro/camera.png"): [np.float32(data.camera() / 255)]}, 0, drawn=8)


def test_the_restorer_learns(corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(restorer, "_KERNELS", 60)
    first, later = (
        restorer.train_restorer(corpus, corpus, tmp_path / "restorer", steps=n) for n in (1, 40)
    )
    assert later["validation_gain_db"] > first["validation_gain_db"]


def test_the_judge_learns(corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(judge, "_KERNELS", 200)
    monkeypatch.setattr(judge, "_VALIDATION_BATCHES", 6)
    assert judge.train_judge(corpus, corpus, tmp_path / "judge", steps=80)["profile_nats"] > 0.1


def test_the_refiner_learns(corpus, tmp_path, monkeypatch):
    for name, value in {"_SIDES": (64,) * 4, "_VALIDATION_SIDE": 64, "_VALIDATION_RUNS": 8}.items():
        monkeypatch.setattr(refiner, name, value)
    monkeypatch.setattr(loop, "_WARM_UP_STEPS", 10)
    first, later = (
        refiner.train_refiner(corpus, corpus, tmp_path / "refiner", steps=n) for n in (1, 40)
    )
    assert later["error_db"] < first["error_db"]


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
        ({"format": "napari-dprior classifier", "format_version": "3"}, "Upgrade"),
        ({"format": "napari-dprior classifier", "format_version": "1", "width": "8"}, "damaged"),
    ],
)
def test_broken_weights_are_refused(tmp_path, metadata, message):
    save_file({"cr1.weight": torch.ones(1)}, tmp_path / "weights", metadata)
    with pytest.raises(ValueError, match=message):
        blur_map(scenes.shaken(), model=tmp_path / "weights")


def test_the_classifier_is_taught_that_an_empty_cell_is_neutral():
    scene = np.zeros((PATCH, PATCH), np.float32)
    scene[:16, :16] = scenes.photograph(16)
    noisy = scene + np.random.default_rng(0).normal(0, 0.02, scene.shape)
    seen = lessons._visibility(Scenario(noisy, scene, scene, 0.02))[0, 0]
    assert seen[0, 0] > 0.9
    assert seen[5:, 5:].max() < 0.01
