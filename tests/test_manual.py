"""Every example in the manual runs, page by page, on small simulated data."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import scenes
import tifffile
import zarr

import napari_dprior
from napari_dprior.cli.main import main
from napari_dprior.io import protocol

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("stand_in")]
ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|sh|json)\n(.*?)^```", re.M | re.S)
PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(p.read_text("utf-8"))
]
# These need a SLURM cluster, a scheduler, or a window that waits for its user.
ELSEWHERE = ("SLURMCluster", "--scheduler", "dprior view")
STACK = np.tile(scenes.z_stack(side=32)[0], (2, 1, 1))[:32].astype(np.float32)
IMAGE = np.float32(scenes.shaken(96))
BEADS = np.random.default_rng(0).poisson(100 + 1e5 * np.pad(scenes.psf_3d(), 4)).astype("u2")


def write_stack(path, values):
    steps = {"PhysicalSizeX": 0.08, "PhysicalSizeY": 0.08, "PhysicalSizeZ": 0.2}
    channel = {"EmissionWavelength": [520.0], "EmissionWavelengthUnit": ["nm"]}
    Path(path).parent.mkdir(exist_ok=True)
    tifffile.imwrite(path, values, metadata={"axes": "ZYX", "Channel": channel, **steps})


@pytest.fixture
def names(tmp_path, monkeypatch):
    """Write the files that the pages speak of, and return their variables."""
    monkeypatch.chdir(tmp_path)
    for name in ("scans/a", "control/a", "treated/b", "extra", "cells"):
        Path(name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(f"{name}.tif", IMAGE)
    Path("sharp_images").mkdir()
    for number in range(4):
        tifffile.imwrite(f"sharp_images/{number}.tif", np.float32(scenes.filaments(256, number)))
    for name in ("mosaic.zarr", "mosaic.ome.zarr"):
        zarr.save_array(name, IMAGE)
    write_stack("stacks/first.ome.tif", STACK)
    write_stack("beads.ome.tif", BEADS)
    Path("protocol.json").write_text('{"settings": {"restoration": "classic", "iterations": 3}}')
    psf, pair = scenes.psf_3d(), np.stack([STACK[:12]] * 2)
    return {name: getattr(napari_dprior, name) for name in napari_dprior.__all__} | {
        "np": np,
        "image": np.tile(IMAGE, (5, 6)),
        "other_image": IMAGE,
        "rgb": np.stack([IMAGE] * 3, -1),
        "movie": np.stack([IMAGE] * 2),
        "stack": STACK,
        "beads": BEADS,
        "czyx": pair,
        "tzyx": pair,
        "green_psf": psf,
        "red_psf": psf,
        "psfs": np.stack([scenes.disc(2)] * 2),
    }


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_of_a_page_run(page, names, request):
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if any(words in code for words in ELSEWHERE):
            continue
        if language == "json":
            Path("psfs").mkdir(exist_ok=True)
            for colour in ("green", "red"):
                napari_dprior.save_kernel(f"psfs/{colour}.tif", scenes.psf_3d(), axes="ZYX")
            Path("shown.json").write_text(code)
            assert protocol.load(Path("shown.json")).kernel.channel_count == 2
        elif language == "python":
            if "viewer." in code:
                viewer = names["viewer"] = request.getfixturevalue("viewer")
                viewer.add_image(IMAGE, name="cells deblurred")
            exec(compile(code, page.name, "exec"), names)
        else:
            for line in (line for line in code.splitlines() if line.startswith("dprior ")):
                words = shlex.split(line.replace("--steps 2000", "--steps 2"), comments=True)
                assert main(words[1:]) == 0, line
        shutil.rmtree("results", ignore_errors=True)
