"""Imports, the manifest, samples, examples and stored formats."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from npe2 import PluginManifest
from npe2.manifest.utils import import_python_name

import napari_dprior
from napari_dprior.networks import weight_files
from napari_dprior.networks.classifier import Classifier

ROOT = Path(__file__).parents[1]
MANIFEST = PluginManifest.from_distribution("napari-dprior")


def loaded_after(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    return subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()


def test_importing_loads_neither_torch_nor_qt():
    assert not {"torch", "qtpy", "napari", "dask"} & set(loaded_after("import napari_dprior"))


def test_opening_the_widgets_loads_no_torch():
    code = """
import napari.components
from napari_dprior.viewer.widgets import blur_map_widget, deblur_widget
from napari_dprior.viewer import samples
samples.text()
for kind in (blur_map_widget.BlurMapWidget, deblur_widget.DeblurWidget):
    kind(napari.components.ViewerModel())
deblur_widget.DeblurWidget(napari.components.ViewerModel()).blur.value = "From beads"
"""
    assert "torch" not in loaded_after(code)


def test_released_command_ids_stay_and_resolve():
    commands = {c.id.removeprefix("napari-dprior."): c for c in MANIFEST.contributions.commands}
    samples = {f"sample_{key}" for key in ("photograph", "micrograph", "text", "clock", "rotation")}
    assert {"deblur", "apply_kernel", "blur_map"} | samples <= set(commands)
    assert all(callable(import_python_name(command.python_name)) for command in commands.values())


@pytest.mark.parametrize("sample", MANIFEST.contributions.sample_data, ids=lambda s: s.key)
@pytest.mark.slow
def test_each_sample_is_deblurred(sample):
    image, keywords, _ = import_python_name(f"napari_dprior.viewer.samples:{sample.key}")()[0]
    options = {"z_axis": 0} if "z" in keywords.get("axis_labels", ()) else {}
    options |= {"mode": "nonuniform"} if sample.key == "rotation" else {}
    found = napari_dprior.deblur(image, channel_axis=-1 if keywords.get("rgb") else None, **options)
    assert found.verdict == "deblurred"


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
@pytest.mark.slow
def test_example_runs(script, tmp_path):
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "deblurred" in done.stdout


@pytest.mark.slow
def test_the_benchmark_runs_on_its_own_synthetic_cases(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["quality.py", str(tmp_path / "cases"), "--synthesise", "2"])
    runpy.run_path(str(ROOT / "benchmarks" / "quality.py"), run_name="__main__")
    figures = dict(pair.split("=") for pair in capsys.readouterr().out.split() if "=" in pair)
    assert float(figures["latent"]) > float(figures["input"]) + 1


@pytest.mark.parametrize(("version", "logit"), [(1, 0.242583), (2, 0.053251)])
def test_classifiers_of_every_version_open(version, logit):
    path = ROOT / "tests" / "stored" / f"classifier_v{version}.safetensors"
    network = weight_files.load(Classifier, path)
    assert network.logit(torch.eye(32)[None, None]).item() == pytest.approx(logit, abs=1e-5)
    assert np.isfinite(napari_dprior.blur_map(np.eye(32), model=path).score)
