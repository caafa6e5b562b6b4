"""napari's reader and writer."""

import imageio.v3 as iio
import numpy as np
import pytest
import scenes
import tifffile
import zarr
from napari.components import ViewerModel
from npe2 import PluginManager
from schemas import validate

from napari_dprior import deblur_layer, load_kernel
from napari_dprior.viewer.reader import get_reader
from napari_dprior.viewer.writer import write_layers

pytestmark = pytest.mark.usefixtures("stand_in")
PLUGIN = {"plugin": "napari-dprior"}
both = pytest.mark.parametrize("name", ["a.ome.tif", "a.ome.zarr"])


@pytest.fixture(autouse=True)
def plugins():
    """With no window, napari does not look for plugins by itself."""
    PluginManager.instance().discover()


@pytest.fixture(scope="module")
def results():
    viewer = ViewerModel()
    source = viewer.add_image(
        np.stack([scenes.shaken(96), scenes.shaken(96).T])[None],
        name="cells",
        scale=(30, 0.4, 65, 65),
        translate=(0, 2, -100, 7.5),
        units=("s", "um", "nm", "nm"),
        axis_labels=("t", "z", "row", "x"),
        rotate=10,
        colormap="green",
    )
    return [viewer.add_image(data, **keywords) for data, keywords, _ in deblur_layer(source)]


@both
@pytest.mark.parametrize("part", range(3), ids=["latent", "kernel", "activation"])
def test_a_result_goes_round_trip(results, part, name, tmp_path):
    saved = results[part]
    saved.save(str(tmp_path / name))
    validate(tmp_path / name)
    (layer,) = ViewerModel().open(tmp_path / name, **PLUGIN)
    np.testing.assert_array_equal(layer.data, saved.data)
    for field in ("name", "units", "axis_labels"):
        assert getattr(layer, field) == getattr(saved, field)
    np.testing.assert_allclose(layer.data_to_world((0, 1, 5, 9)), saved.data_to_world((0, 1, 5, 9)))
    np.testing.assert_array_equal(layer.colormap.colors[-1], saved.colormap.colors[-1])
    for key in ("options", "verdict", "model"):
        assert layer.metadata["dprior"][key] == saved.metadata["dprior"][key]
    if part == 1:
        np.testing.assert_array_equal(load_kernel(tmp_path / name), saved.metadata["dprior_kernel"])


@both
def test_a_float_rgba_layer_goes_round_trip(name, tmp_path):
    values = np.random.default_rng(0).random((20, 30, 4), np.float32)
    ViewerModel().add_image(values, rgb=True).save(str(tmp_path / name))
    validate(tmp_path / name)
    (layer,) = ViewerModel().open(tmp_path / name, **PLUGIN)
    assert layer.rgb
    np.testing.assert_array_equal(layer.data, values)


@pytest.mark.parametrize("suffix", [".png", ".jpg"])
@pytest.mark.parametrize("white", [1, 255])
def test_float_rgb_saves_as_a_photograph(suffix, white, tmp_path):
    values = np.stack([scenes.shaken(64)] * 3, -1).astype(np.float32) * 1.2 - 0.05
    layer = ViewerModel().add_image(white * values, rgb=True, contrast_limits=(0, white))
    write_layers(str(tmp_path / f"a{suffix}"), [layer.as_layer_data_tuple()])
    assert np.abs(iio.imread(tmp_path / f"a{suffix}") - 255 * values.clip(0, 1)).mean() < 1.5


def test_a_calibrated_tiff_opens_with_its_channels_and_a_plain_one_opens_too(tmp_path):
    stack = np.arange(3 * 2 * 20 * 30, dtype=np.uint16).reshape(3, 2, 20, 30)
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 0.7}
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, resolution=(4, 5), metadata=metadata)
    tifffile.imwrite(tmp_path / "plain.tif", stack[0, 0])
    layers = ViewerModel().open(tmp_path / "a.tif", **PLUGIN)
    np.testing.assert_array_equal(np.stack([layer.data for layer in layers], 1), stack)
    np.testing.assert_allclose(layers[1].scale, (0.7, 0.2, 0.25))
    assert {str(unit) for unit in layers[1].units} == {"micrometer"}
    (plain,) = ViewerModel().open(tmp_path / "plain.tif", **PLUGIN)
    np.testing.assert_array_equal(plain.data, stack[0, 0])
    assert get_reader(str(tmp_path)) is None


def test_several_files_open_as_a_stack(tmp_path):
    planes = np.arange(3 * 20 * 30, dtype=np.uint16).reshape(3, 20, 30)
    paths = [str(tmp_path / f"{number}.tif") for number in range(3)]
    for path, plane in zip(paths, planes, strict=True):
        tifffile.imwrite(path, plane)
    (layer,) = ViewerModel().open(paths, stack=True, **PLUGIN)
    np.testing.assert_array_equal(layer.data, planes)


def test_the_writer_replaces_no_folder(tmp_path):
    (tmp_path / "mine.zarr").mkdir()
    (tmp_path / "mine.zarr" / "notes.txt").write_text("keep")
    layer = ViewerModel().add_image(scenes.shaken(64))
    with (
        pytest.warns(UserWarning, match="was not saved"),
        pytest.raises(ValueError, match="no zarr store"),
    ):
        write_layers(str(tmp_path / "mine.zarr"), [layer.as_layer_data_tuple()])
    assert (tmp_path / "mine.zarr" / "notes.txt").exists()


@pytest.mark.parametrize("suffix", [".tif", ".tiff", ".png", ".jpg"])
def test_napari_keeps_its_own_formats(suffix):
    writer, _ = PluginManager.instance().get_writer(f"a{suffix}", ["image"], "napari-dprior")
    assert writer is None


@pytest.mark.parametrize(("dtype", "top"), [("f4", 3.5), ("u2", 900), ("f4", 1e-3)])
def test_a_png_shows_what_the_screen_shows(dtype, top, tmp_path):
    ramp = np.linspace(0, 1, 32 * 32).reshape(32, 32)
    look = {"contrast_limits": (0.2 * top, 0.8 * top), "gamma": 0.7, "colormap": "green"}
    layer = ViewerModel().add_image((top * ramp).astype(dtype), **look)
    write_layers(str(tmp_path / "a.png"), [layer.as_layer_data_tuple()])
    saved = iio.imread(tmp_path / "a.png")
    assert np.abs(saved[..., 1] - 255 * ((ramp - 0.2) / 0.6).clip(0, 1) ** 0.7).mean() < 1
    assert not saved[..., ::2].any()


@pytest.mark.parametrize("other", ["labels", "tables"])
def test_a_store_is_replaced_only_if_it_holds_nothing_else(other, tmp_path):
    layer, path = ViewerModel().add_image(scenes.shaken(32)), tmp_path / "a.ome.zarr"
    for _ in range(2):
        assert layer.save(str(path), **PLUGIN)
    zarr.open_group(path).create_group(other).create_array("cells", data=np.ones((32, 32), "u1"))
    with pytest.raises(ValueError, match=f"also holds {other}"), pytest.warns(match="not saved"):
        write_layers(str(path), [layer.as_layer_data_tuple()])
    assert zarr.open_group(path)[other]["cells"][:].all()


def test_a_result_is_not_deconvolved_again_unless_forced(tmp_path):
    viewer = ViewerModel()
    data, keywords, _ = deblur_layer(viewer.add_image(scenes.shaken(64)))[0]
    viewer.add_image(data, **keywords).save(str(tmp_path / "a.ome.tif"))
    (opened,) = viewer.open(tmp_path / "a.ome.tif", **PLUGIN)
    again, keywords, _ = deblur_layer(opened)[0]
    np.testing.assert_array_equal(again, data)
    assert keywords["metadata"]["dprior"]["verdict"] == "already sharp"
    assert not np.allclose(deblur_layer(opened, force=True)[0][0], data, atol=0.01)
