import pytest
import torch

from napari_dprior.networks import volume_restorer
from napari_dprior.networks.weight_files import Networks


@pytest.mark.parametrize("shape", [(8, 72, 64), (7, 37, 99)])
def test_tiles_give_the_result_of_the_whole(shape, monkeypatch):
    network, generator = Networks(torch.device("cpu")).volume_restorer, torch.manual_seed(0)
    volumes = 30 * torch.rand(1, 4, *shape, generator=generator)
    traits, checks = torch.rand(1, shape[0], volume_restorer.TRAITS, generator=generator), []
    whole = network(volumes, traits)
    monkeypatch.setattr(volume_restorer, "_TILE_VOXELS", 1)
    with torch.no_grad():
        tiled = network(volumes, traits, lambda: checks.append(1))
    assert len(checks) > 8
    torch.testing.assert_close(tiled, whole, atol=1e-3, rtol=1e-4)
