import numpy as np
import pytest
import torch
from scipy import ndimage

from napari_dprior.operators import volume
from napari_dprior.operators.volume import VolumeBlur


@pytest.mark.parametrize("shape", [(9, 17, 20), (12, 16, 21)])
@pytest.mark.parametrize("slice_size", [1, 700, 2**30])
def test_the_operator_is_a_convolution_with_its_adjoint(shape, slice_size, monkeypatch):
    monkeypatch.setattr(volume, "_CACHED_FREQUENCIES", slice_size)
    rng = np.random.default_rng(0)
    psf, stack = (torch.tensor(rng.random(s), dtype=torch.float32) for s in ((3, 5, 7), shape))
    blur = VolumeBlur(psf, shape, (4, 6, 8))
    specimen = torch.tensor(rng.random(blur.shape), dtype=torch.float32)
    direct = ndimage.convolve(specimen.numpy(), (psf / psf.sum()).numpy(), mode="wrap")
    np.testing.assert_allclose(blur.forward(specimen), direct[blur.inside], atol=1e-5)
    back = (blur.adjoint(stack) * specimen).sum()
    assert (blur.forward(specimen) * stack).sum().item() == pytest.approx(back.item(), rel=1e-4)


@pytest.mark.parametrize("slice_size", [300, 2**30])
def test_each_plane_is_blurred_by_the_psf_of_its_depth(slice_size, monkeypatch):
    monkeypatch.setattr(volume, "_CACHED_FREQUENCIES", slice_size)
    rng, shape = np.random.default_rng(0), (13, 10, 11)
    psfs = torch.tensor(rng.random((4, 3, 5, 3)), dtype=torch.float32)
    psfs /= psfs.sum((1, 2, 3), keepdim=True)
    blur = VolumeBlur(psfs, shape, (4, 6, 8), [2, 6, 40, 90])
    assert len(blur.otfs) == 3
    for plane, expected in ((1, psfs[0]), (5, psfs[0].lerp(psfs[1], 0.75)), (6, psfs[1])):
        point = torch.zeros(blur.shape)
        point[plane, 5, 5] = 1
        torch.testing.assert_close(blur.forward(point)[plane - 1 : plane + 2, 3:8, 4:7], expected)
    specimen, stack = (
        torch.tensor(rng.random(s), dtype=torch.float32) for s in (blur.shape, shape)
    )
    back = (blur.adjoint(stack) * specimen).sum()
    assert (blur.forward(specimen) * stack).sum().item() == pytest.approx(back.item(), rel=1e-5)
