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
