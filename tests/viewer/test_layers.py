"""Layers for scripts, with no widget."""

import dask.array as da
import numpy as np
import pytest
import scenes
from napari.components import ViewerModel
from napari.layers import Image, Labels

from napari_dprior import deblur_layer
from napari_dprior.viewer import drawing
from napari_dprior.viewer.drawing import mosaic

pytestmark = pytest.mark.usefixtures("stand_in")


def test_new_layers_overlay_the_source_and_the_kernel_lies_beside_it():
    viewer = ViewerModel()
    source = viewer.add_image(
        scenes.shaken(96),
        scale=(0.5, 0.25),
        translate=(3, -7),
        rotate=20,
        shear=[0.1],
        affine=[[1, 0.2, 5], [0, 1, 1], [0, 0, 1]],
        units="um",
        axis_labels=("y", "x"),
        colormap="green",
        contrast_limits=(0.1, 0.7),
    )
    latent, kernel, activation = (viewer.add_image(d, **k) for d, k, _ in deblur_layer(source))
    for layer in (latent, activation):
        np.testing.assert_allclose(layer.data_to_world((90, 17)), source.data_to_world((90, 17)))
    assert source.world_to_data(kernel.data_to_world((0, 0)))[1] > 96
    assert {(layer.units, layer.axis_labels) for layer in viewer.layers} == {
        (source.units, ("y", "x"))
    }
    assert (latent.colormap.name, latent.contrast_limits) == ("green", source.contrast_limits)
    assert latent.metadata["dprior"]["verdict"] == "deblurred"


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_multiscale_layer_is_done_at_its_finest_level(monkeypatch, on_disk):
    monkeypatch.setattr(drawing, "MAX_BYTES_IN_MEMORY", 0 if on_disk else 2**28)
    monkeypatch.setattr("napari_dprior.io.arrays._COARSEST_SIDE", 100)
    finest = da.from_array(scenes.shaken(), 64)
    (levels, keywords, _), *_ = deblur_layer(Image([finest, finest[::2, ::2]], multiscale=True))
    assert keywords["multiscale"]
    assert [level.shape for level in levels] == [(160, 160), (80, 80)]
    # Slicing must compute nothing.
    monkeypatch.delattr("napari_dprior.pipeline.plans.RestorationPlan.apply")
    assert scenes.gain(np.asarray(levels[0]), scenes.shaken(), scenes.photograph()) > 4


def test_an_rgb_layer_stays_rgb():
    image = np.uint8(255 * np.stack([scenes.shaken(64).clip(0, 1)] * 3, -1))
    layers = [Image(data, **keywords) for data, keywords, _ in deblur_layer(Image(image, rgb=True))]
    assert [(layer.rgb, layer.ndim) for layer in layers] == [(True, 2), (False, 2), (False, 2)]


def test_only_images_are_taken():
    with pytest.raises(ValueError, match="image layer"):
        deblur_layer(Labels(np.ones((32, 32), int)))


def test_local_kernels_are_drawn_where_they_apply():
    grid = np.zeros((2, 2, 3, 3))
    grid[..., 1, 1] = 0.2
    assert np.argwhere(mosaic(grid, (20, 40))).tolist() == [[5, 10], [5, 30], [15, 10], [15, 30]]
