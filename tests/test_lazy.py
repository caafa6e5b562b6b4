"""Tiles, dask and zarr."""

import dask.array as da
import numpy as np
import pytest
import scenes
import zarr
from distributed import Client, LocalCluster

from napari_dprior import blur_map, deblur, deconvolve
from napari_dprior.images import sampling, tiles

LARGE = scenes.blur(scenes.photograph(330), scenes.shake())


@pytest.fixture
def small_tiles(monkeypatch):
    def shrink():
        monkeypatch.setattr(sampling, "MOST_PIXELS", 100_000)
        monkeypatch.setattr(sampling, "_SIDE", 300)
        monkeypatch.setattr(tiles, "TILE", 128)

    return shrink


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("grid", [False, True])
def test_tiles_leave_no_seams(small_tiles, lazy, grid):
    kernel = scenes.shake()
    if grid:
        kernel = np.array([[widened(kernel, (r + c) / 8) for c in range(5)] for r in range(5)])
    whole = deconvolve(LARGE, kernel)
    small_tiles()
    tiled = np.asarray(deconvolve(da.from_array(LARGE, 100) if lazy else LARGE, kernel))
    assert not np.array_equal(tiled, whole)
    assert scenes.psnr(tiled, whole, border=0, align=False) > 45


def widened(kernel, share):
    return kernel + 0.3 * share * np.roll(kernel, 1, 0)


def test_a_large_plane_is_estimated_where_it_has_detail(small_tiles):
    small_tiles()
    image = np.pad(
        scenes.blur(np.pad(scenes.cells(200), 15, constant_values=0.05), scenes.shake()),
        ((400, 0), (0, 0)),
        constant_values=0.05,
    )
    found = deblur(zarr.array(image, chunks=(64, 64)))
    assert isinstance(found.latent, da.Array)
    inner = np.s_[415:-15, 15:-15]
    assert scenes.gain(found.latent.compute()[inner], image[inner], scenes.cells(200)) > 3
    assert found.activation.compute().shape == image.shape


def test_only_a_sample_is_read_until_the_result_is_computed():
    read = set()

    def block(block_id=None):
        read.add(block_id)
        return scenes.shaken(256)

    huge = da.map_blocks(block, chunks=((256,) * 64,) * 2, meta=np.empty((0, 0)))
    latent = deconvolve(huge, scenes.shake())
    assert latent.shape == (16384, 16384)
    assert len(read) < 0.03 * huge.npartitions
    assert (
        scenes.gain(latent[256:512, :256].compute(), scenes.shaken(256), scenes.photograph(256)) > 0
    )


def test_dask_matches_numpy_with_channels_and_planes():
    image = np.stack([np.stack([scenes.shaken(64), 3 * scenes.shaken(64)[::-1]])] * 2, 1)
    eager, lazy = (deblur(a, channel_axis=0, force=True) for a in (image, da.from_array(image, 32)))
    np.testing.assert_allclose(lazy.latent.compute(), eager.latent, atol=1e-3)
    np.testing.assert_allclose(lazy.activation.compute(), eager.activation, atol=1e-3)
    assert lazy.latent.dtype == np.float32


def test_work_runs_on_the_active_cluster():
    stack = np.stack([scenes.shaken(96), scenes.shaken(96).T])
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        found = deblur(da.from_array(stack, (1, 96, 96)))
        used_torch = client.run(lambda: "torch" in __import__("sys").modules)
        latent = found.latent.compute()
        scores = blur_map(da.from_array(stack)).score
    assert any(used_torch.values())
    assert scenes.gain(latent[1].T, stack[0], scenes.photograph(96)) > 2
    np.testing.assert_allclose(scores, blur_map(stack).score, rtol=1e-3)
