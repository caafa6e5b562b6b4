"""Bad input names its cause and its remedy."""

import builtins
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scenes
import torch

from napari_dprior import blur_map, deblur, deconvolve, load_kernel
from napari_dprior.pipeline import plans

IMAGE = scenes.shaken(64)
STACK, PSF = scenes.z_stack()[0], scenes.psf_3d()


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.ones(50), {}, "two dimensions.*Pass a 2-D"),
        (np.ones((0, 50)), {}, "empty.*Check"),
        (IMAGE * 1j, {}, "complex.*magnitude"),
        (IMAGE.astype(str), {}, "dtype.*real numbers"),
        (np.ones((8, 80)), {}, "too small.*larger"),
        (np.ones((64, 64, 3)), {}, "channel_axis=-1"),
        (np.broadcast_to(np.uint8(1), (10**6, 10**6)), {}, "too large for memory.*dask"),
        (np.broadcast_to(np.uint8(1), (5000, 5000)), {"mode": "nonuniform"}, "limit.*Bin"),
        (IMAGE, {"channel_axis": 2}, "not an axis"),
        (IMAGE, {"kernel_size": 63}, "too large.*at most 47"),
        (IMAGE, {"kernel_size": 2.5}, "whole number"),
        (IMAGE, {"mode": "3d"}, "Use 'uniform'"),
        (IMAGE, {"prior_weight": -1}, "from 0"),
        (IMAGE, {"smoothness": np.nan}, "from 0.1"),
        (IMAGE, {"region": (0, 0, 5, 500)}, "larger rectangle"),
        (IMAGE, {"region": (1, 2)}, "top, left"),
        (IMAGE, {"region": (0, 0, 40, 40), "mode": "nonuniform"}, "Leave the region out"),
        (IMAGE, {"device": "abacus"}, "Use 'auto'"),
        (IMAGE, {"model": "missing.safetensors"}, "Cannot read.*dprior train"),
    ],
)
def test_deblur_refuses(image, options, message):
    with pytest.raises(ValueError, match=message):
        deblur(image, **options)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (np.zeros((5, 5)), "zero.*bright peak"),
        (np.full((5, 5), np.nan), "not finite.*Replace"),
        (np.ones(5), "2-D"),
        (np.ones((99, 99)), "too large.*Crop"),
        (np.ones((5, 5, 5)), "name the stack's z_axis"),
    ],
)
def test_deconvolve_refuses(kernel, message):
    with pytest.raises(ValueError, match=message):
        deconvolve(IMAGE, kernel)


def test_a_broken_kernel_file(tmp_path):
    (tmp_path / "kernel.tif").write_bytes(b"not a TIFF")
    with pytest.raises(ValueError, match="Give a TIFF"):
        load_kernel(tmp_path / "kernel.tif")


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a device that fails")
def test_a_failing_device_falls_back_to_the_cpu():
    with pytest.warns(RuntimeWarning, match="CPU is used"):
        found = blur_map(IMAGE, device="cuda")
    assert found.score == blur_map(IMAGE, device="cpu").score


@pytest.mark.skipif(torch.backends.mps.is_built(), reason="needs a device that fails")
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_advertised_mps_device_that_does_not_work_is_passed_over(monkeypatch):
    monkeypatch.setattr(torch.mps, "is_available", lambda: True)
    assert blur_map(IMAGE).score == blur_map(IMAGE, device="cpu").score


def test_running_out_of_memory_names_a_remedy(monkeypatch):
    monkeypatch.setattr(plans, "activation_map", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    with pytest.raises(MemoryError, match="dask or zarr"):
        blur_map(IMAGE, device="cpu")


def test_a_failed_torch_import_names_a_remedy(monkeypatch):
    original = builtins.__import__

    def failing(name, *arguments, **keywords):
        if name == "torch":
            raise OSError("DLL load failed")
        return original(name, *arguments, **keywords)

    monkeypatch.setattr(builtins, "__import__", failing)
    with pytest.raises(ImportError, match=r"DLL load failed.*Reinstall"):
        deblur(IMAGE)


@pytest.mark.slow
def test_torchs_defaults_neither_matter_nor_change():
    script = """
import scenes, torch
torch.set_default_dtype(torch.float64)
torch.set_default_device("meta")
from napari_dprior import deblur
assert deblur(scenes.shaken(96), device="cpu").verdict == "deblurred"
assert (torch.get_default_dtype(), torch.get_default_device().type) == (torch.float64, "meta")
"""
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[1], check=True)


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (STACK, {"optics": {"na": 1.4, "refractive_index": 1.33}}, "under the refractive_index"),
        (STACK, {"optics": {"wavelength": 520}}, "520 nm is 0.52"),
        (STACK, {"optics": {"pixel_size": 65}}, "65 nm is 0.065"),
        (STACK, {"optics": {"z_step": 0}}, "z_step is 0"),
        (STACK, {"optics": {"modality": "sted"}}, "Unknown modality"),
        (STACK, {"optics": {"NA": 1}}, "unknown key 'NA'"),
        (STACK, {"optics": {"wavelength": [0.5, 0.6]}}, "one for each channel"),
        (STACK, {"mode": "nonuniform"}, "Use mode 'uniform'"),
        (STACK, {"channel_axis": 0}, "axis of depth"),
        (STACK[0], {}, "axis of depth"),
        (STACK[:2], {}, "at least 4"),
    ],
)
def test_bad_3d_input_names_its_remedy(image, options, message):
    with pytest.raises(ValueError, match=message):
        deblur(image, z_axis=0, **options)


@pytest.mark.parametrize(
    ("psf", "message"),
    [(PSF[5], "as .z, y, x."), (0 * PSF, "bright peak"), (np.nan * PSF, "finite")],
)
def test_a_bad_psf_names_its_remedy(psf, message):
    with pytest.raises(ValueError, match=message):
        deconvolve(STACK, psf, z_axis=0)
