"""Apply kernel and Blur map, docked."""

import numpy as np
import pytest
import scenes
from qtpy.QtWidgets import QFileDialog

from napari_dprior import deconvolve, load_kernel
from napari_dprior.viewer.widgets import panel

pytestmark = pytest.mark.usefixtures("stand_in")
CELLS = scenes.cells(96)


@pytest.fixture
def errors(monkeypatch):
    shown = []
    monkeypatch.setattr(panel, "show_error", shown.append)
    return shown


@pytest.mark.parametrize("mode", ["uniform", "nonuniform"])
def test_a_kernel_layer_applies_to_another_layer_and_saves(
    viewer, dock, press, mode, tmp_path, monkeypatch
):
    viewer.add_image(scenes.shaken(), name="a")
    first = dock()
    first.mode.value = mode
    press(first)
    widget, kernel = dock("Apply kernel"), viewer.layers["a kernel"]
    other = viewer.add_image(scenes.blur(scenes.cells(), scenes.shake()), name="b")
    viewer.layers.selection.active = kernel
    press(widget)
    assert scenes.gain(viewer.layers["b deblurred"].data, other.data, scenes.cells()) > 3
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "k.tif"), ""))
    widget.kernels.save_button.native.click()
    np.testing.assert_array_equal(load_kernel(tmp_path / "k.tif"), kernel.metadata["dprior_kernel"])
    (again,) = viewer.open(tmp_path / "k.tif", plugin="napari-dprior")
    np.testing.assert_array_equal(again.data, kernel.data)


def test_an_edit_to_a_kernel_layer_counts(viewer, dock, press):
    viewer.add_image(scenes.shaken(96), name="a")
    press(dock())
    kernel = viewer.layers["a kernel"]
    kernel.data = np.float32(scenes.disc(3))
    blurred = viewer.add_image(scenes.blur(CELLS, scenes.disc(3)), name="b").data
    widget = dock("Apply kernel")
    widget.kernel.value = kernel
    press(widget)
    np.testing.assert_allclose(
        viewer.layers["b deblurred"].data, deconvolve(blurred, scenes.disc(3)), atol=1e-3
    )


def test_a_psf_of_another_pixel_size_is_resampled(viewer, dock, press):
    blurred = scenes.blur(CELLS, scenes.disc(3))
    viewer.add_image(blurred, name="a", scale=(0.1, 0.1), units="um")
    widget = dock("Apply kernel")
    widget.kernel.value = viewer.add_image(scenes.disc(6), scale=(50, 50), units="nm")
    press(widget)
    assert "resampled" in widget.details.text.value
    assert scenes.gain(viewer.layers["a deblurred"].data, blurred, CELLS) > 4
    widget.advanced.finishing.smoothness.value = 2
    press(widget)
    assert len(viewer.layers) == 3


def test_an_image_is_not_its_own_kernel_and_a_3d_psf_is_not_sliced(viewer, dock, press, errors):
    image = viewer.add_image(np.stack([CELLS] * 3))
    widget = dock("Apply kernel")
    widget.kernel.value = image
    press(widget)
    widget.kernel.value = viewer.add_image(np.stack([scenes.disc(r) for r in (4, 2, 4)]))
    press(widget)
    assert "its own kernel" in errors[0]
    assert "3D PSF" in errors[1]
    assert len(viewer.layers) == 2


def test_the_blur_map_finds_the_focus_of_each_channel(viewer, dock, press):
    planes = [scenes.blur(CELLS, scenes.disc(radius)) for radius in (5, 3, 1.5, 0.4, 2.5)]
    series = np.stack([scenes.blur(np.zeros((96, 96)), scenes.disc(1)), *planes])
    dim = 0.2 * series[::-1] + np.random.default_rng(0).normal(0, 0.005, series.shape)
    viewer.add_image(
        np.zeros((1, 1, 32, 32)), scale=(500, 1, 100, 100), units=("nm", "pixel", "nm", "nm")
    )
    viewer.add_image(
        np.stack([series, dim], 1), scale=(0.5, 1, 0.1, 0.1), units=("um", "pixel", "um", "um")
    )
    widget = dock("Blur map")
    press(widget)
    for channel, sharpest in enumerate((4, 1)):
        viewer.dims.set_current_step(1, channel)
        widget.jump_button.native.click()
        assert viewer.dims.current_step[:2] == (sharpest, channel)
    assert widget.scores.shape == (12, 2)
    assert viewer.layers[-1].data.shape == (6, 2, 96, 96)
