"""Lamps that flicker, shutters that fail and dyes that bleach."""

import functools

import dask.array as da
import numpy as np
import pytest
import scenes
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_dprior import deblur, deconvolve, psf_from_optics
from napari_dprior.arrays import blocks
from napari_dprior.sensor.illumination import Illumination, unlit_planes
from napari_dprior.simulation import detectors

PSF = scenes.psf_3d()
SHARP = ndimage.gaussian_filter(np.random.default_rng(0).random((48, 72, 72)) ** 60, 1)
LIGHT = detectors.light_from(SHARP, PSF)[8:-8, 12:-12, 12:-12]
LIGHT *= 2000 / LIGHT.max()
FLICKER = np.exp(np.random.default_rng(1).normal(0, 0.05, len(LIGHT)))


def exposed(gains=1.0):
    lit = LIGHT * np.reshape(gains, (-1, 1, 1))
    return detectors.camera_counts(np.random.default_rng(0), lit)


def restored(stack, **options):
    return deconvolve(stack, PSF, z_axis=0, **options)


@functools.cache
def clean():
    return restored(exposed())


def relative_light(stack):
    return (stack.mean((1, 2)) - 100) / (clean().mean((1, 2)) - 100)


@pytest.mark.parametrize(
    ("planes", "fill", "words"),
    [
        ([31], 0, "Plane 31 is"),
        ([12], None, "Plane 12 is"),
        ([0, 28, 29, 30, 31], None, "0, 28 to 31"),
    ],
    ids=["blank at the end", "shutter", "late start and early stop"],
)
def test_unlit_planes_are_missing_data(planes, fill, words):
    lit = ~np.isin(np.arange(len(LIGHT)), planes)
    stack = exposed(lit)
    if fill is not None:
        stack[~lit] = fill
    with pytest.warns(UserWarning, match=words):
        found = restored(stack)
    np.testing.assert_allclose(found[~lit], stack[~lit], atol=0.01)
    truth = SHARP[8:-8, 12:-12, 12:-12][lit].ravel()
    likeness = [np.corrcoef(volume[lit].ravel(), truth)[0, 1] for volume in (found, clean())]
    assert likeness[0] > likeness[1] - 0.02
    assert relative_light(found)[lit].max() < 1.3


def test_flicker_from_plane_to_plane_does_not_grow():
    assert np.diff(relative_light(restored(exposed(FLICKER)))).std() < np.diff(FLICKER).std()


def test_bricks_along_z_get_the_gains_of_their_own_planes(monkeypatch):
    gains = np.tile(FLICKER, 5)
    light = np.concatenate([LIGHT, LIGHT[::-1]] * 2 + [LIGHT])[:, :32, :32]
    stack = detectors.camera_counts(np.random.default_rng(0), light * gains[:, None, None])
    whole = restored(stack)
    monkeypatch.setitem(blocks.MAX_ELEMENTS, 3, stack.size - 1)
    bricks = restored(da.from_array(stack))
    assert bricks.numblocks[0] > 1
    assert (bricks.mean((1, 2)).compute() / whole.mean((1, 2))).std() < 0.02


@pytest.mark.usefixtures("stand_in")
def test_a_blind_run_reports_the_gains_and_the_dropped_planes():
    gains = FLICKER * np.r_[np.ones(9), 0.5, np.ones(21), 0]
    with pytest.warns(UserWarning, match="Plane 31"):
        found = deblur(exposed(gains), z_axis=0)
    assert "Plane 31 is blank" in found.reason
    assert found.plane_gains[-1] == 0
    assert (found.plane_gains[:-1] / gains[:-1]).std() < FLICKER.std() / 2
    assert found.residual[:31].std() < 1.3


def test_bleaching_stays_unless_it_is_evened_out():
    fading = np.exp(-np.arange(len(LIGHT)) / 50)
    kept, evened = (
        relative_light(restored(exposed(fading), even_bleaching=x)) for x in (False, True)
    )
    assert kept[22:28].mean() / kept[4:10].mean() == pytest.approx(fading[18], rel=0.15)
    assert evened[22:28].mean() / evened[4:10].mean() == pytest.approx(1, abs=0.15)
    with pytest.raises(ValueError, match="Name the z_axis"):
        deconvolve(LIGHT[0], PSF[0], even_bleaching=True)


@given(st.integers(0, 1000), st.floats(0.6, 3), st.integers(4, 40))
def test_the_layers_of_a_sectioned_specimen_are_not_taken_for_illumination(seed, thickness, depth):
    rng = np.random.default_rng(seed)
    heights = np.arange(depth)[:, None, None] - rng.uniform(0, depth) - rng.normal(0, 0.3, (12, 12))
    cells = 200 * rng.random((12, 12)) * np.exp(-((heights / thickness) ** 2) / 2) + 2
    cells += rng.normal(0, 0.3, cells.shape)
    assert not unlit_planes(cells).any()
    np.testing.assert_allclose(Illumination.measure(cells, False).gains, 1, atol=0.02)


@pytest.mark.parametrize("planes", [[30, 31], [0, 1], [14, 15, 16]])
def test_a_few_dim_planes_do_not_disturb_the_others(planes):
    gains = np.where(np.isin(np.arange(len(LIGHT)), planes), 0.6, 1)
    shares = relative_light(restored(exposed(gains)))[gains == 1]
    assert np.abs(shares / np.median(shares) - 1).max() < 0.12


@pytest.mark.parametrize("layer", ["mesh", "even", "alone"])
@pytest.mark.parametrize("z_step", [0.5, 1.0])
def test_a_thin_bright_layer_is_not_flicker(layer, z_step):
    optics = scenes.OPTICS | {"modality": "confocal", "na": 1.4, "z_step": z_step}
    psf, rng = psf_from_optics(optics, shape=(9, 15, 15)), np.random.default_rng(0)
    sharp = ndimage.gaussian_filter(rng.random((24, 64, 64)), (1, 2, 2))
    sharp = 150 + 30 * (sharp - 0.5) / sharp.std() * (layer != "alone")
    mesh = (np.indices((64, 64)) % 12 < 2).any(0) | (layer == "even")
    sharp[12] += 800 * mesh
    stack = detectors.camera_counts(rng, ndimage.convolve(sharp, psf))
    assert deconvolve(stack, psf, z_axis=0)[12].mean() > 0.98 * stack[12].mean()


def test_the_dark_end_of_a_sparse_stack_is_not_unlit():
    rng = np.random.default_rng(0)
    heights = np.arange(24)[:, None, None] - 12
    cells = (0.1 + np.exp(-(heights**2) / 20)) * 100 * rng.random((12, 12)) * (heights > -11)
    cells += rng.normal(110, 0.3, cells.shape)
    assert not unlit_planes(cells).any()
    cells[:2] = 0
    assert unlit_planes(cells).tolist() == [True] * 2 + [False] * 22


def test_a_deep_stack_needs_no_square_matrix():
    rng = np.random.default_rng(0)
    gains = np.exp(rng.normal(0, 0.04, 40_000))
    found = Illumination.measure(gains[:, None, None] * rng.uniform(1, 2, (4, 4)), False).gains
    assert np.std(found / gains) < 0.01


def test_a_first_plane_with_a_tenth_of_the_light_is_unlit():
    with pytest.warns(UserWarning, match="Plane 0 is"):
        restored(np.concatenate([exposed(0.09)[1:2], exposed()[1:]]))
