"""A real GPU gives what the CPU gives. These run only where there is one."""

import numpy as np
import pytest
import scenes
import torch

from napari_dprior import blur_map, deblur, deconvolve

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA"),
    pytest.mark.filterwarnings("error:The device"),
]


@pytest.mark.parametrize(
    "options",
    [{}, {"mode": "nonuniform", "restoration": "classic"}, {"method": "paper", "kernel_size": 15}],
    ids=["default", "nonuniform", "paper"],
)
def test_a_plane_gains_as_much(options):
    on_cpu, on_gpu = (deblur(scenes.shaken(), device=d, **options).latent for d in ("cpu", "cuda"))
    assert scenes.gain(on_gpu, on_cpu, scenes.photograph()) > -0.7


@pytest.mark.parametrize("restoration", ["learned", "classic"])
@pytest.mark.parametrize("z_axis", [None, 0])
def test_a_known_blur_is_removed_alike(restoration, z_axis):
    planes, stack = (scenes.shaken(), scenes.shake()), (scenes.z_stack()[0], scenes.psf_3d())
    image, kernel = planes if z_axis is None else stack
    on_cpu, on_gpu = (
        deconvolve(image, kernel, z_axis=z_axis, restoration=restoration, device=device)
        for device in ("cpu", "cuda")
    )
    assert np.std(on_gpu - on_cpu) < 0.03 * np.std(on_cpu)


def test_a_stack_is_deblurred():
    stack = scenes.z_stack()[0]
    assert deblur(stack, z_axis=0, device="cuda").latent.max() > 1.5 * stack.max()


def test_the_blur_map_is_the_same():
    on_cpu, on_gpu = (blur_map(scenes.shaken(), device=d).activation for d in ("cpu", "cuda"))
    np.testing.assert_allclose(on_gpu, on_cpu, atol=0.2)
