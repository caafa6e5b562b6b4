"""Overlapping blocks, dask and zarr."""

import pickle
import threading
import time
from dataclasses import dataclass

import dask.array as da
import numpy as np
import pytest
import scenes
import torch
import xarray as xr
import zarr
from distributed import Client, LocalCluster
from scipy import ndimage

from napari_dprior import blur_map, deblur, deconvolve
from napari_dprior.arrays import blocks, sampling
from napari_dprior.io.stack import Stack
from napari_dprior.pipeline import plans
from napari_dprior.progress import Monitor

pytestmark = pytest.mark.usefixtures("stand_in")
LARGE = scenes.blur(scenes.photograph(330), scenes.shake())


@pytest.fixture
def small_tiles(monkeypatch):
    def shrink():
        monkeypatch.setitem(blocks.MAX_ELEMENTS, 2, 100_000)
        monkeypatch.setattr(sampling, "_PLANE_SAMPLE", (300, 300))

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


@pytest.mark.real_estimator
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


@pytest.mark.slow
@pytest.mark.real_estimator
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


def test_an_xarray_over_zarr_stays_lazy(tmp_path):
    xr.Dataset({"a": (("y", "x"), LARGE)}).to_zarr(tmp_path / "a.zarr", consolidated=False)
    unread = xr.open_zarr(tmp_path / "a.zarr", chunks=None, consolidated=False)["a"]
    assert isinstance(deconvolve(unread, scenes.shake()), da.Array)
    assert not unread.variable._in_memory


@pytest.mark.parametrize("side", [1500, 5003, 40_001])
def test_a_lazy_result_has_regular_chunks(side):
    image = da.map_blocks(lambda: scenes.shaken(256), chunks=((256,) * 160,) * 2, dtype=float)
    latent = deconvolve(image[:side, : side + 9], scenes.shake())
    assert latent.npartitions > 1
    for chunks in latent.chunks:
        assert set(chunks[:-1]) <= {chunks[0]}
        assert chunks[-1] <= chunks[0]


def test_dask_runs_one_tile_at_a_time_while_torch_has_every_core(monkeypatch):
    latent = deconvolve(da.ones((4, 32, 32)) * scenes.shaken(32), scenes.disc(2))
    busy, clashes = threading.Lock(), []

    def apply(self, tile, *_):
        clashes.append(not busy.acquire(blocking=False))
        time.sleep(0.05)
        if not clashes[-1]:
            busy.release()
        return [tile]

    monkeypatch.setattr(plans.RestorationPlan, "apply", apply)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1024)
    latent.compute(num_workers=4)
    assert clashes == [False] * 4


@pytest.mark.parametrize("z_axis", [None, 0])
def test_a_lazy_result_can_be_pickled(z_axis):
    stack = scenes.z_stack(side=32)[0][10:14]
    kernel = scenes.disc(2) if z_axis is None else scenes.psf_3d()
    latent = deconvolve(da.from_array(stack), kernel, z_axis=z_axis)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(latent)).compute(), latent.compute())


@dataclass
class LocalSum:
    halo: tuple
    block_size: int
    outputs = (blocks.Output(1, np.float32), blocks.Output(1, np.float64))

    def apply(self, block, origin, monitor):
        first = np.indices(block.shape[1:])[0] + origin[0]
        return [ndimage.uniform_filter(block, (1, *[5] * len(origin))), first[None]]


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("shape", [(97, 130), (50, 61, 72)])
def test_blocks_of_any_dimension_join_exactly_and_know_their_origin(shape, lazy):
    plan = LocalSum((2,) * len(shape), np.prod(shape) // 4)
    image = np.random.default_rng(0).random(shape, np.float32)
    stack = Stack.of(
        da.from_array(image, 20) if lazy else image, None, 0 if len(shape) == 3 else None
    )
    means, places = blocks.map_blocks(stack, {(): plan}, {}, Monitor(), "cpu")
    np.testing.assert_allclose(means[0], ndimage.uniform_filter(image, 5), atol=1e-6)
    np.testing.assert_array_equal(places[0], np.indices(shape)[0])
    assert not lazy or means.npartitions > 3
