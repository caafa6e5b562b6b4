"""The command that rebuilds the bundled weights, at a tiny size."""

import csv
import json
import runpy
import subprocess
import sys
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
import torch
from skimage import data

from napari_dprior.networks import weight_files
from napari_dprior.networks.classifier import Classifier
from napari_dprior.simulation import phantoms
from napari_dprior.simulation.phantoms import Grid
from napari_dprior.training import classifier, loop
from recipes import estimator, rebuild, restorer, volume_estimator, volume_restorer

pytestmark = pytest.mark.slow
SCRIPT = Path(__file__).parents[2] / "recipes" / "__main__.py"
TINY = {"steps": 2, "cases": 2, "phantoms": 2, "specimens": 2}
TINY |= {"scenes": 20, "kernels": 640, "scale": 0.01, "batch": 2}


@pytest.fixture
def command(tmp_path, monkeypatch):
    for name, recipe in rebuild.RECIPES.items():
        monkeypatch.setitem(rebuild.RECIPES, name, {k: TINY.get(k, v) for k, v in recipe.items()})
    rebuild.RECIPES["gain-predictor"]["cases"] = 8  # One round to train on, one to check.
    for module in (classifier, estimator, restorer):
        monkeypatch.setattr(module, "_VALIDATION_BATCHES", 1)
    monkeypatch.setattr(loop, "_CHECKPOINT_STEPS", 1)
    monkeypatch.setattr(volume_restorer, "_VALIDATION_STACKS", 1)
    monkeypatch.setattr(volume_estimator, "_MICROSCOPES", 1)
    for folder in ("images", "volumes"):
        (tmp_path / folder).mkdir()
    for name in ("camera", "coins"):
        iio.imwrite(tmp_path / "images" / f"{name}.png", getattr(data, name)())
    volume = phantoms.microtubules(Grid((60, 100, 100)), 20)
    tifffile.imwrite(tmp_path / "volumes" / "filaments.tif", np.float32(volume))

    def run(output, *flags):
        folders = [str(tmp_path / name) for name in ("images", "volumes", output)]
        monkeypatch.setattr(sys, "argv", ["recipes", *folders, *flags])
        runpy.run_path(str(SCRIPT), run_name="__main__")
        return {path.stem: path for path in (tmp_path / output).iterdir()}

    return run


def recipe_of(path):
    return json.loads(weight_files.header(path)["recipe"])


def test_one_command_makes_every_bundled_file_and_resumes_exactly(command, monkeypatch):
    whole = command("whole")
    shipped = weight_files.classifier_path("narrow").parent
    assert set(whole) == {path.stem for path in shipped.iterdir()}

    checkpoint = loop._checkpoint

    def interrupt(*arguments):
        checkpoint(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(loop, "_checkpoint", interrupt)
    broken, stops = None, 0
    while broken is None:
        try:
            broken = command("broken", "--only", "wide")
        except KeyboardInterrupt:
            stops += 1
    assert stops == 2
    torch.testing.assert_close(
        *(weight_files.load(Classifier, files["wide"]).state_dict() for files in (whole, broken))
    )


def test_only_other_images_make_a_finished_network_train_again(command, tmp_path):
    path = command("weights", "--only", "wide")["wide"]
    written, recipe = path.stat().st_mtime_ns, recipe_of(path)
    command("weights", "--only", "wide")
    assert path.stat().st_mtime_ns == written
    iio.imwrite(tmp_path / "images" / "coins.png", data.gravel())
    command("weights", "--only", "wide")
    assert recipe_of(path)["images"] != recipe["images"]


@pytest.mark.parametrize("name", rebuild.RECIPES)
def test_a_shipped_network_has_the_recipe_and_the_listed_images(name):
    with (SCRIPT.parents[1] / "docs" / "training-images.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    folder = "volumes" if name.startswith("volume") else "images"
    listed = {row["file"]: row["sha256"] for row in rows if row["folder"] == folder}
    shipped = weight_files.classifier_path("narrow").with_stem(name)
    recipe = {**rebuild.RECIPES[name], "images": rebuild.fingerprint(listed)}
    if recipe.get("with_layers"):
        layers = [row for row in rows if row["folder"] == "volumes" and row["file"].endswith("png")]
        recipe["layers"] = rebuild.fingerprint({row["file"]: row["sha256"] for row in layers})
    assert recipe_of(shipped) == recipe


def test_training_needs_no_viewer_no_dask_and_no_file_formats():
    code = "import sys, recipes.rebuild; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], cwd=SCRIPT.parents[1], capture_output=True, check=True
    ).stdout
    unwanted = {b"napari", b"dask", b"zarr", b"tifffile", b"napari_dprior.io"}
    assert not unwanted & set(loaded.split())
