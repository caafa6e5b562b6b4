from pathlib import Path

import torch

from napari_dprior.networks import weight_files
from napari_dprior.networks.classifier import Classifier
from napari_dprior.networks.weight_files import Networks


def test_a_classifier_is_loaded_once_until_its_file_changes(tmp_path):
    path, cpu = tmp_path / "mine.safetensors", torch.device("cpu")
    weight_files.save(Classifier(4), path)
    with torch.inference_mode():
        first = Networks(cpu, str(path)).classifier
    assert Networks(cpu, str(path)).classifier is first
    assert first.sharpen(torch.rand(1, 1, 16, 16), 0.05).isfinite().all()
    weight_files.save(Classifier(4), path)
    assert not Networks(cpu, str(path)).classifier.c9.weight.equal(first.c9.weight)


def test_a_bundled_file_is_not_read_again_for_each_block(monkeypatch):
    cpu = torch.device("cpu")
    first = Networks(cpu).restorer
    monkeypatch.delattr(Path, "read_bytes")
    assert Networks(cpu).restorer is first
