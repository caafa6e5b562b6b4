"""Press the real buttons."""

import subprocess
import sys
import threading

import dask.array as da
import numpy as np
import pytest
import scenes
from conftest import HAS_SCREEN
from napari.qt.threading import WorkerBase
from qtpy.QtCore import QThreadPool
from qtpy.QtWidgets import QFileDialog

from napari_dprior import api, load_kernel
from napari_dprior.viewer import job
from napari_dprior.viewer.blur_map_widget import BlurMapWidget
from napari_dprior.viewer.deblur_widget import DeblurWidget
from napari_dprior.viewer.kernel_widget import KernelWidget

IMAGE = scenes.shaken(96)


@pytest.fixture
def make(viewer, qtbot):
    def make(kind=DeblurWidget):
        widget = kind(viewer)
        qtbot.addWidget(widget.native)
        return widget

    return make


@pytest.fixture
def press(qtbot):
    def press(widget):
        widget.run_button.native.click()
        qtbot.waitUntil(lambda: not widget.busy, timeout=60_000)
        settle(qtbot)

    return press


@pytest.fixture
def endless(monkeypatch):
    """Hold the run until it is cancelled, then let the real one see that."""
    real, cancelled = api.deblur, threading.Event()

    def held(*arguments, cancel, **keywords):
        if cancel.wait(20):
            cancelled.set()
        return real(*arguments, cancel=cancel, **keywords)

    monkeypatch.setattr(api, "deblur", held)
    return cancelled


def settle(qtbot):
    QThreadPool.globalInstance().waitForDone()
    qtbot.waitUntil(lambda: not WorkerBase._worker_set)


def test_the_docked_widget_deblurs_a_sample(real_viewer, press):
    real_viewer.open_sample("napari-dprior", "text")
    _, widget = real_viewer.window.add_plugin_dock_widget("napari-dprior", "Deblur")
    assert not widget.advanced.form.visible
    press(widget)
    names = [layer.name for layer in real_viewer.layers]
    assert names == [f"shaken page{end}" for end in ("", " deblurred", " kernel", " activation")]
    assert "Deblurred" in widget.status.value
    assert widget.preview.visible
    widget.show_advanced.value = True
    assert widget.native.minimumSizeHint().width() < 320


def test_a_second_run_overwrites_nothing_and_results_compare(viewer, make, press):
    source = viewer.add_image(IMAGE.copy(), scale=(0.5, 0.5), units="um")
    widget = make()
    press(widget)
    widget.advanced.keep_levels.value = True
    press(widget)
    assert len(viewer.layers) == 8
    assert viewer.layers[-1].data.shape[0] > 2
    assert "µm" in widget.status.value.replace("μ", "µ")
    np.testing.assert_array_equal(source.data, IMAGE)
    source.contrast_limits = (0.2, 0.6)
    widget.compare_button.native.click()
    assert [layer.visible for layer in (source, viewer.layers[1], viewer.layers[4])] == [
        True,
        False,
        False,
    ]
    widget.compare_button.native.click()
    assert viewer.layers[4].visible
    assert viewer.layers[4].contrast_limits == source.contrast_limits


def test_an_error_is_a_notification_and_the_widget_goes_on(viewer, make, press, monkeypatch):
    shown = []
    monkeypatch.setattr(job, "show_error", shown.append)
    widget = make()
    press(widget)
    viewer.add_image(IMAGE)
    widget.reset_choices()
    widget.advanced.kernel_size.value = "201"
    press(widget)
    assert "Open an image" in shown[0]
    assert "too large" in shown[1]
    widget.advanced.kernel_size.value = "15"
    press(widget)
    assert len(viewer.layers) == 4


def test_cancel(viewer, make, qtbot, endless):
    viewer.add_image(IMAGE)
    widget = make()
    widget.run_button.native.click()
    assert not widget.run_button.enabled
    widget.cancel_button.native.click()
    qtbot.waitUntil(lambda: not widget.busy, timeout=20_000)
    settle(qtbot)
    assert endless.is_set()
    assert (widget.status.value, len(viewer.layers), widget.run_button.enabled) == (
        "Cancelled.",
        1,
        True,
    )


@pytest.mark.parametrize("remove", [True, False])
def test_the_source_may_go_or_be_renamed_during_a_run(viewer, make, qtbot, remove):
    source = viewer.add_image(IMAGE, name="first")
    widget = make()
    widget.run_button.native.click()
    if remove:
        viewer.layers.remove(source)
    else:
        source.name = "second"
    qtbot.waitUntil(lambda: not widget.busy, timeout=60_000)
    settle(qtbot)
    widget.compare_button.native.click()
    assert viewer.layers["first deblurred"].visible == remove


def test_closing_the_dock_during_a_run_cancels_it(real_viewer, qtbot, endless):
    real_viewer.add_image(IMAGE)
    dock, widget = real_viewer.window.add_plugin_dock_widget("napari-dprior", "Deblur")
    widget.run_button.native.click()
    real_viewer.window.remove_dock_widget(dock)
    qtbot.waitUntil(endless.is_set, timeout=20_000)
    settle(qtbot)
    qtbot.wait(200)
    assert len(real_viewer.layers) == 1


@pytest.mark.skipif(not HAS_SCREEN, reason="needs a screen; run the tests under xvfb-run")
def test_closing_the_viewer_during_a_run_cancels_it():
    script = """
import time
from qtpy.QtCore import QThreadPool
from qtpy.QtWidgets import QApplication
from napari_dprior.viewer.launch import open_viewer

viewer = open_viewer([])
widget = viewer.window.add_plugin_dock_widget("napari-dprior", "Deblur")[1]
widget.run_button.native.click()
cancel = widget._cancel
viewer.close()
QThreadPool.globalInstance().waitForDone()
time.sleep(0.2)
QApplication.processEvents()
assert cancel.is_set() and not viewer.layers
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr


def test_the_current_plane_follows_the_displayed_axes(viewer, make, press):
    stack = np.stack([np.zeros_like(IMAGE), IMAGE, np.zeros_like(IMAGE)], 1)
    source = viewer.add_image(stack, scale=(1, 5, 1), translate=(0, 2, 0))
    viewer.dims.order = (1, 0, 2)
    viewer.dims.set_point(1, 7)
    widget = make()
    press(widget)
    latent = viewer.layers[1]
    assert scenes.gain(latent.data[:, 0], IMAGE, scenes.photograph(96)) > 2
    assert latent.data_to_world((4, 0, 9)) == source.data_to_world((4, 1, 9))
    widget.advanced.planes.value = True
    press(widget)
    assert [layer.data.shape[1] for layer in viewer.layers[1:]] == [1, 1, 1, 3, 3, 3]


def test_a_lazy_layer_is_computed_off_the_gui_thread(viewer, make, press, monkeypatch):
    from napari_dprior.images import recipe

    threads, restore = set(), recipe.Deconvolution
    monkeypatch.setattr(
        recipe,
        "Deconvolution",
        lambda *a, **k: threads.add(threading.current_thread()) or restore(*a, **k),
    )
    viewer.add_image(da.from_array(IMAGE, 48))
    press(make())
    assert len(viewer.layers) == 4
    assert threads
    assert threading.main_thread() not in threads


def test_a_rectangle_is_read_in_the_layers_pixels(viewer, make, press):
    viewer.add_image(scenes.shaken(), scale=(2, 2), translate=(10, 0))
    shapes = viewer.add_shapes([np.array([[30, 40], [230, 280]])], shape_type="rectangle")
    widget = make()
    widget.advanced.region.value = shapes
    press(widget)
    assert viewer.layers[2].metadata["dprior"]["options"]["region"] == (10, 20, 110, 140)


@pytest.mark.parametrize("mode", ["uniform", "nonuniform"])
def test_a_kernel_layer_applies_to_another_layer_and_saves(
    viewer, make, press, mode, tmp_path, monkeypatch
):
    viewer.add_image(scenes.shaken())
    first = make()
    first.mode.value = mode
    press(first)
    other = viewer.add_image(scenes.blur(scenes.cells(), scenes.shake()))
    widget = make(KernelWidget)
    widget.kernel.value = viewer.layers[2]
    press(widget)
    assert scenes.gain(viewer.layers[-1].data, other.data, scenes.cells()) > 3
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "k.tif"), ""))
    widget.save_button.native.click()
    assert load_kernel(tmp_path / "k.tif").ndim == (2 if mode == "uniform" else 4)


def test_the_blur_map_jumps_to_the_sharpest_plane(viewer, make, press):
    planes = [
        scenes.blur(scenes.cells(96), scenes.disc(radius)) for radius in (5, 3, 1.5, 0.4, 2.5)
    ]
    viewer.add_image(
        np.stack([scenes.blur(np.zeros((96, 96)), scenes.disc(1)), *planes]), scale=(0.5, 1, 1)
    )
    widget = make(BlurMapWidget)
    press(widget)
    widget.jump_button.native.click()
    assert viewer.dims.current_step[0] == 4
    assert widget.scores.shape == (6, 2)
    assert viewer.layers[1].data.shape == (6, 96, 96)
