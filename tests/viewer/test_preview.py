"""The preview of a large image, in the docked widgets."""

import numpy as np
import pytest
import scenes

from napari_dprior import deconvolve
from napari_dprior.pipeline import analysis
from napari_dprior.viewer.widgets import preview as preview_module

pytestmark = pytest.mark.usefixtures("stand_in")


@pytest.fixture(autouse=True)
def small_windows(monkeypatch):
    monkeypatch.setitem(preview_module.MAX_VALUES, False, 100**2)
    monkeypatch.setitem(preview_module.MAX_VALUES, True, 100**2)


@pytest.fixture
def changed(qtbot, finish):
    """Wait until a layer has new data."""

    def changed(widget, layer, old):
        qtbot.waitUntil(lambda: layer.data is not old, timeout=60_000)
        finish(widget)

    return changed


def under(preview, whole):
    start = np.round(whole.world_to_data(preview.translate)).astype(int)
    return whole.data[tuple(map(slice, start, start + preview.data.shape))]


def test_a_preview_follows_view_and_settings_and_the_whole_takes_its_kernel(
    viewer, dock, press, finish, changed, monkeypatch, qtbot
):
    viewer.add_image(scenes.shaken(96))
    widget = dock()
    assert not widget.preview.form.visible
    image = np.tile(scenes.shaken(128), (2, 2))
    source = viewer.add_image(image, name="a", scale=(2, 2), translate=(10, 0))
    assert "seconds" in widget.preview.duration.value
    viewer.scene.camera.center, viewer.scene.camera.zoom = (400, 120), 6
    qtbot.wait(100)
    widget.preview.switch.native.click()
    finish(widget)
    monkeypatch.setitem(analysis.ESTIMATORS, 2, None)
    preview = viewer.layers["a preview"]
    assert preview.extent.world.mean(0) == pytest.approx((400, 120), abs=12)
    assert preview.data.size < image.size / 5
    assert viewer.layers.selection.active is source
    viewer.scene.camera.center = 200, 300
    changed(widget, preview, preview.data)
    assert preview.extent.world.mean(0) == pytest.approx((200, 300), abs=12)
    first = preview.data
    widget.advanced.finishing.restoration.value = "classic"
    changed(widget, preview, first)
    assert np.abs(preview.data - first).mean() > 0.003
    press(widget)
    assert [layer.name for layer in viewer.layers][2:] == [
        "a deblurred",
        "a kernel",
        "a activation",
    ]
    errors = np.abs(preview.data - under(preview, viewer.layers["a deblurred"]))
    assert errors[24:-24, 24:-24].mean() < 0.003


def test_a_new_setting_of_the_estimate_is_estimated_anew(
    viewer, dock, finish, changed, monkeypatch
):
    sizes, estimator = [], analysis.ESTIMATORS[2]

    def noting(samples, conditions, *more):
        sizes.append(conditions.options.kernel_size)
        return estimator(samples, conditions, *more)

    monkeypatch.setitem(analysis.ESTIMATORS, 2, noting)
    viewer.add_image(np.tile(scenes.shaken(96), (2, 2)), name="a")
    widget = dock()
    widget.preview.switch.native.click()
    finish(widget)
    widget.advanced.kernel_size.value = "21"
    changed(widget, viewer.layers[1], viewer.layers[1].data)
    assert sizes == ["auto", 21]
    widget.preview.switch.native.click()
    assert len(viewer.layers) == 1


def test_apply_kernel_previews_a_stack_in_3d(viewer, dock, finish):
    stack, psf = np.tile(scenes.z_stack()[0], (1, 1, 3)), scenes.psf_3d()
    source = viewer.add_image(stack, name="a", axis_labels=tuple("zyx"))
    widget = dock("Apply kernel")
    widget.kernel.value = viewer.add_image(psf)
    widget.preview.switch.native.click()
    finish(widget)
    preview = viewer.layers["a preview"]
    assert preview.data.shape == (*stack.shape[:2], 96)
    source.data = deconvolve(stack, psf, z_axis=0)
    assert np.corrcoef(preview.data.ravel(), under(preview, source).ravel())[0, 1] > 0.97


def test_a_preview_follows_an_edit_of_the_kernel_and_leaves_with_its_dock(
    viewer, finish, changed, qtbot
):
    viewer.add_image(np.tile(scenes.shaken(96), (2, 2)), name="a")
    frame, widget = viewer.window.add_plugin_dock_widget("napari-dprior", "Apply kernel")
    widget.kernel.value = kernel = viewer.add_image(scenes.disc(1))
    qtbot.wait(300)  # The view settles once the dock has its place.
    widget.preview.switch.native.click()
    finish(widget)
    first = (preview := viewer.layers["a preview"]).data
    kernel.data = scenes.shake()
    changed(widget, preview, first)
    assert np.abs(preview.data - first).mean() > 0.01
    frame.destroyOnClose()
    assert preview not in viewer.layers


def test_a_preview_makes_the_psf_of_the_optics_first(viewer, dock, finish, qtbot):
    metadata = {"dprior_image": {"channels": [{"emission": 520}], "lens": {"na": 1.3}}}
    scale = {"scale": (0.2, 0.08, 0.08), "units": "um", "axis_labels": tuple("zyx")}
    viewer.add_image(scenes.z_stack()[0], name="a", metadata=metadata, **scale)
    widget = dock()
    widget.blur.value = "From the optics"
    widget.preview.switch.native.click()
    qtbot.waitUntil(lambda: "a preview" in viewer.layers, timeout=60_000)
    finish(widget)
    assert [layer.name for layer in viewer.layers] == ["a", "a theoretical PSF", "a preview"]
