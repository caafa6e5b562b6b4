"""Deconvolution with a PSF that varies with depth."""

from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import scenes

from napari_dprior import PsfByDepth, deconvolve, load_kernel, save_kernel
from napari_dprior.arrays import blocks

STACK, SHARP = scenes.deep_stack(32)
BY_DEPTH = scenes.psfs_by_depth()


@pytest.mark.parametrize("restoration", ["learned", "classic"])
def test_the_psfs_by_depth_beat_the_middle_one(restoration):
    options = {"z_axis": 0, "restoration": restoration}
    (stack, sharp), by_depth = scenes.deep_stack(32, 64), scenes.psfs_by_depth(7, 64)
    varying, middle = (
        scenes.volume_gain(deconvolve(stack, psf, **options), stack, sharp)
        for psf in (by_depth, by_depth.at())
    )
    assert varying > middle + 0.7


def test_psfs_that_do_not_vary_are_one_psf():
    same = PsfByDepth(psfs=[BY_DEPTH.at()] * 3, planes=[0, 10, 20])
    expected = deconvolve(STACK[:12], BY_DEPTH.at(), z_axis=0)
    np.testing.assert_array_equal(deconvolve(STACK[:12], same, z_axis=0), expected)


@pytest.mark.slow
def test_bricks_along_z_get_the_psfs_of_their_own_depth(monkeypatch):
    stack = np.tile(STACK[:, :24, :24], (4, 1, 1))
    by_depth = PsfByDepth(psfs=BY_DEPTH.psfs[:, 15:-15], planes=[0, 100, 191])
    whole = deconvolve(stack, by_depth, z_axis=0) - 100
    monkeypatch.setitem(blocks.MAX_ELEMENTS, 3, int(0.7 * stack.size))
    latent = deconvolve(da.from_array(stack, 40), by_depth, z_axis=0)
    assert latent.numblocks[0] > 1
    light = np.asarray(latent) - 100
    assert np.abs(light * whole.sum() / light.sum() - whole).max() < 0.03 * whole.max()


def test_a_file_keeps_them(tmp_path):
    both = PsfByDepth(psfs=[BY_DEPTH.psfs, BY_DEPTH.psfs[::-1]], planes=BY_DEPTH.planes)
    save_kernel(tmp_path / "a.tif", both, axes="CZYX", z_step=0.25)
    again = load_kernel(tmp_path / "a.tif", by_depth=True)
    assert again.planes == both.planes
    np.testing.assert_array_equal(again.psfs, both.psfs)
    np.testing.assert_array_equal(load_kernel(tmp_path / "a.tif"), both.at())


def test_a_stored_file_of_version_3_opens():
    stored = load_kernel(Path(__file__).parents[1] / "stored" / "kernel_v3.tif", by_depth=True)
    assert stored.planes == (0, 12.5)
    np.testing.assert_array_equal(stored.psfs, np.arange(90).reshape(2, 5, 3, 3))


def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match="the n planes"):
        PsfByDepth(psfs=BY_DEPTH.psfs, planes=[0, 1])
    with pytest.raises(ValueError, match="rising order"):
        PsfByDepth(psfs=BY_DEPTH.psfs, planes=[2, 1, 0])
    with pytest.raises(ValueError, match="z_axis"):
        deconvolve(STACK, BY_DEPTH)
