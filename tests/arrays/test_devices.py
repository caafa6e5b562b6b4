"""Runs on a simulated GPU. They show that no step needs the CPU's tensors, not that it is fast."""

import dask.array as da
import numpy as np
import pytest
import scenes
import torch
from simulated_gpu import DEVICE, SimulatedGpu

from napari_dprior import deblur, deconvolve
from napari_dprior.arrays import blocks

pytestmark = pytest.mark.filterwarnings("error:The device")
STACK, PSF = scenes.z_stack(side=32)[0], scenes.psf_3d()


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(torch.mps, "recommended_max_memory", lambda: 2**33)
    with SimulatedGpu() as gpu:
        yield gpu


@pytest.mark.parametrize(
    "misuse",
    [
        lambda x: x + torch.ones(3),
        lambda x: x.double(),
        lambda x: x.numpy(),
        lambda x: (1j * x).norm(),
    ],
)
def test_the_simulation_refuses_what_mps_does(gpu, misuse):
    with pytest.raises(AssertionError):
        misuse(torch.ones(3, device=DEVICE))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"mode": "nonuniform", "restoration": "classic"}, {"method": "paper", "kernel_size": 15}],
    ids=["default", "nonuniform", "paper"],
)
def test_a_plane_is_deblurred(gpu, options):
    assert deblur(scenes.shaken(96), device="mps", **options).verdict == "deblurred"
    assert gpu.downloads


@pytest.mark.slow
def test_a_stack_is_deblurred(gpu):
    found = deblur(STACK[4:-4], z_axis=0, device="mps", force=True)
    assert found.latent.max() > 1.5 * STACK.max()


@pytest.mark.parametrize("psf", [PSF, scenes.psfs_by_depth()], ids=["one", "by depth"])
def test_a_brick_leaves_the_device_only_as_its_result(gpu, psf):
    stack = np.tile(STACK[4:-4], (1, 1, 2))
    deconvolve(stack, psf, z_axis=0, device="mps")
    plane = stack.shape[1:]
    large = [shape for shape in gpu.downloads if np.prod(shape) >= np.prod(plane)]
    assert large == [plane] * 2 * len(stack)  # The values, and which of them are known.


@pytest.mark.parametrize(("share", "bricks"), [(1, 1), (0.7, 2)])
def test_bricks_are_sized_from_the_devices_memory(gpu, monkeypatch, share, bricks):
    stack = da.from_array(np.tile(STACK[8:-8], (1, 1, 8)))
    memory = share * stack.size * blocks._BYTES_PER_VOXEL
    monkeypatch.setattr(torch.mps, "recommended_max_memory", lambda: memory)
    assert deconvolve(stack, PSF, z_axis=0, device="mps").npartitions == bricks
