"""Large files stay on disk, and what is read from them is always theirs."""

import pickle
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices
from napari.components import ViewerModel
from npe2 import PluginManager
from vendor_files import lif_image, write_czi, write_dv, write_lif

from napari_dprior.io import arrays, ome_zarr
from napari_dprior.io.image import Image, plain_axes
from napari_dprior.io.reading import read
from napari_dprior.io.vendors import zeiss

STACK = np.random.default_rng(0).integers(10, 240, (40, 20, 24)).astype(np.uint8)
PLUGIN = {"plugin": "napari-dprior"}
WRITERS = {
    "raw.ome.tif": lambda path, a: tifffile.imwrite(path, a, metadata={"axes": "ZYX"}),
    "zip.ome.tif": lambda path, a: tifffile.imwrite(
        path, a, compression="zlib", tile=(16, 16), metadata={"axes": "ZYX"}
    ),
    "a.lif": lambda path, a: write_lif(path, lif_image(a.transpose(1, 0, 2), "YZX")),
    "a.czi": lambda path, a: write_czi(path, [(p, {"Z": z}, 0) for z, p in enumerate(a)]),
    "a.dv": write_dv,
    "a.zarr": lambda path, a: ome_zarr.write(path, Image(a, plain_axes("ZYX"))),
}
INDICES = basic_indices(STACK.shape, allow_newaxis=True) | st.just((3, [9, 2, 4]))


@pytest.fixture(autouse=True, scope="module")
def _lazy():
    PluginManager.instance().discover()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arrays, "MAX_BYTES_AT_ONCE", 10)
        yield


def opened(folder, name):
    WRITERS[name](folder / name, STACK)
    array = read(folder / name).array
    assert isinstance(array, da.Array)
    return array


@settings(max_examples=60)
@given(st.sampled_from(list(WRITERS)), INDICES)
def test_any_window_is_exact_under_threads_and_after_pickling(name, index):
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        array = opened(Path(folder), name)
        for copy in (array, pickle.loads(pickle.dumps(array))):
            found = copy[index].compute(scheduler="threads", num_workers=8)
            np.testing.assert_array_equal(found, STACK[index])


def test_only_the_window_is_read_of_a_czi(tmp_path, monkeypatch):
    asked, real = [], zeiss._Scene.__call__
    monkeypatch.setattr(zeiss._Scene, "__call__", lambda *a: asked.append(real(*a)) or asked[-1])
    opened(tmp_path, "a.czi")[3, 2:6, 4:9].compute()
    assert [values.shape for values in asked] == [(4, 5, 1)]


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_written_anew_is_never_misread(tmp_path, name):
    array = opened(tmp_path, name)
    copy = pickle.dumps(array)
    WRITERS[name](tmp_path / name, STACK[:30, ::-1].copy())
    with pytest.raises(ValueError, match="has changed since it was opened"):
        pickle.loads(copy).compute()
    try:
        np.testing.assert_array_equal(array.compute(), STACK)
    except ValueError as error:
        assert "has changed" in str(error)  # noqa: PT017


@pytest.mark.parametrize("name", ["raw.ome.tif", "zip.ome.tif"])
def test_a_layer_survives_being_saved_over_its_own_file(tmp_path, name):
    WRITERS[name](path := tmp_path / name, STACK)
    (layer,) = ViewerModel().open(path, **PLUGIN)
    for _ in range(2):
        layer.save(str(path), **PLUGIN)
        np.testing.assert_array_equal(layer.data, STACK)
        np.testing.assert_array_equal(tifffile.imread(path), STACK)


@pytest.mark.parametrize("ours", [True, False])
def test_a_store_is_not_replaced_by_a_layer_that_lives_in_it(tmp_path, ours):
    WRITERS["a.zarr"](path := tmp_path / "a.zarr", STACK)
    viewer = ViewerModel()
    layer = viewer.open(path, **PLUGIN)[0] if ours else viewer.add_image(zarr.open(path)["0"])
    with pytest.raises(FileExistsError, match="Choose another name"):
        layer.save(str(path), **PLUGIN)
    np.testing.assert_array_equal(read(path).array, STACK)


def test_a_tiff_pyramid_opens_as_multiscale(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(STACK[0], subifds=1, tile=(16, 16), metadata=None)
        file.write(STACK[0, ::2, ::2], subfiletype=1, tile=(16, 16), metadata=None)
    (layer,) = ViewerModel().open(tmp_path / "a.tif", **PLUGIN)
    assert layer.multiscale
    np.testing.assert_array_equal(layer.data[1], STACK[0, ::2, ::2])


def test_a_series_that_cannot_be_read_does_not_cost_napari_the_others(tmp_path):
    write_lif(tmp_path / "a.lif", lif_image(STACK[0], "ZX"), lif_image(STACK, "ZYX"))
    with pytest.warns(UserWarning, match="series1. is skipped"):
        (layer,) = ViewerModel().open(tmp_path / "a.lif", **PLUGIN)
    np.testing.assert_array_equal(layer.data, STACK)
