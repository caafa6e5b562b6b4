"""Dock the Deblur widget, press its buttons, and look at the canvas."""

import subprocess
import sys
import threading

import dask.array as da
import numpy as np
import pytest
import scenes
from conftest import HAS_SCREEN
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog

from napari_dprior import api, deblur
from napari_dprior.pipeline import analysis
from napari_dprior.pipeline.plans import RestorationPlan
from napari_dprior.viewer.widgets import panel

pytestmark = pytest.mark.usefixtures("stand_in")
IMAGE = scenes.shaken(96)
OTHER = scenes.blur(scenes.cells(96), scenes.disc(3))
GREY = {"contrast_limits": (0, 1)}


@pytest.fixture
def endless(monkeypatch, cancelled):
    """Hold the run until it is cancelled, then let the real one see that."""
    real, seen = api.run_job, threading.Event()

    def held(image, options, monitor, **more):
        if cancelled(monitor):
            seen.set()
        return real(image, options, monitor, **more)

    monkeypatch.setattr(api, "run_job", held)
    return seen


def names(viewer):
    return [layer.name for layer in viewer.layers]


def shows(colours, values):
    return np.abs(colours - values.clip(0, 1)).mean() < 0.006


@pytest.mark.real_estimator
def test_one_press_gives_three_layers_and_show_before_works(viewer, dock, press, canvas):
    source = viewer.add_image(IMAGE.copy(), name="a", scale=(300, 300), units="nm", **GREY)
    source.metadata["objective"] = "60x"
    widget = dock()
    assert not any(
        w.visible for w in (widget.advanced.form, widget.scope.planes, widget.outcome.form)
    )
    press(widget)
    assert names(viewer) == ["a", "a deblurred", "a kernel", "a activation"]
    _, latent, kernel, activation = viewer.layers
    assert latent.metadata["objective"] == "60x"
    assert not activation.visible
    assert widget.status.value == "<b>Deblurred.</b>"
    assert not widget.details.text.visible
    widget.details.link.native.linkActivated.emit("#")
    assert widget.details.text.visible
    assert " µm (" in widget.details.text.value
    assert "e+" not in widget.details.text.value
    assert canvas(kernel).max() > 0.9
    assert shows(canvas(source)[..., 0], latent.data)
    assert not shows(canvas(source)[..., 0], IMAGE)
    for expected in (IMAGE, latent.data):
        widget.outcome.compare_button.native.click()
        assert shows(canvas(source)[..., 0], expected)
    widget.outcome.side_by_side.native.click()
    assert shows(canvas(viewer.layers["a before"])[..., 0], IMAGE)
    assert shows(canvas(source)[..., 0], latent.data)
    widget.outcome.side_by_side.native.click()
    assert len(viewer.layers) == 4
    np.testing.assert_array_equal(source.data, IMAGE)


@pytest.mark.parametrize("blending", ["translucent", "additive"])
def test_the_other_planes_of_a_stack_stay_in_view(viewer, dock, press, canvas, blending):
    viewer.add_image(np.zeros((96, 96)), **GREY)
    source = viewer.add_image(np.stack([OTHER, IMAGE]), blending=blending, **GREY)
    viewer.dims.set_current_step(0, 1)
    widget = dock()
    assert widget.scope.planes.visible
    press(widget)
    for _ in range(2):
        widget.outcome.compare_button.native.click()
    assert shows(canvas(source)[..., 0], viewer.layers[2].data[0])
    viewer.dims.set_current_step(0, 0)
    assert shows(canvas(source)[..., 0], OTHER)
    viewer.dims.set_current_step(0, 1)
    del viewer.layers[2]
    assert shows(canvas(source)[..., 0], IMAGE)


@pytest.mark.parametrize("chosen", [[0], [1], [0, 1]])
def test_a_composite_keeps_its_look_with_channels_replaced(
    viewer, dock, press, canvas, chosen, tmp_path, monkeypatch, finish
):
    look = {"colormap": ["red", "green"], "name": ["r", "g"], "contrast_limits": [(0, 1)] * 2}
    sources = viewer.add_image(np.stack([IMAGE, OTHER]), channel_axis=0, **look)
    widget = dock()
    viewer.layers.selection.active = sources[chosen[0]]
    widget.scope.channels.value = len(chosen) > 1
    press(widget)
    for number, source in enumerate(sources):
        expected = viewer.layers[f"{source.name} deblurred"] if number in chosen else source
        assert shows(canvas(source)[..., number], expected.data / expected.contrast_limits[1])
    typed = tmp_path / ("r" if len(chosen) > 1 else "r.tif")
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(typed), ""))
    widget.outcome.save_button.native.click()
    finish(widget)
    for layer, number in zip(
        viewer.open(tmp_path / "r.ome.tif", plugin="napari-dprior"), chosen, strict=True
    ):
        saved = viewer.layers[f"{sources[number].name} deblurred"]
        np.testing.assert_array_equal(layer.data, saved.data)
        assert layer.metadata["dprior"]["source"] == sources[number].name


@pytest.mark.real_estimator
def test_the_widget_follows_the_selection_and_leaves_no_copy_of_a_sharp_image(viewer, dock, press):
    viewer.add_image(IMAGE, name="a")
    widget = dock()
    viewer.add_image(scenes.photograph(), name="b")
    press(widget)
    assert names(viewer) == ["a", "b", "b activation"]
    assert "Already sharp" in widget.status.value
    assert "%" not in widget.details.text.value
    assert widget.layer.value.name == "b"


def test_a_new_finish_updates_the_result_with_no_new_estimate(
    viewer, dock, press, finish, qtbot, monkeypatch
):
    expected = deblur(IMAGE, smoothness=3).latent
    viewer.add_image(IMAGE, name="a")
    widget = dock()
    press(widget)
    monkeypatch.setitem(analysis.ESTIMATORS, 2, None)
    latent = viewer.layers[1]
    widget.advanced.finishing.smoothness.value = 3
    qtbot.waitUntil(lambda: latent.metadata["dprior"]["options"]["smoothness"] == 3, timeout=30_000)
    finish(widget)
    assert len(viewer.layers) == 4
    np.testing.assert_allclose(latent.data, expected, atol=1e-5)
    latent.data[0, 0] = 7
    widget.advanced.finishing.restoration.value = "classic"
    press(widget)
    viewer.layers[2].name = "mine"
    widget.advanced.finishing.smoothness.value = 1
    press(widget)
    assert latent.data[0, 0] == 7
    assert names(viewer)[:4] == ["a", "a deblurred", "mine", "a deblurred [1]"]
    assert viewer.layers["mine"].metadata["dprior"]["options"]["smoothness"] == 3
    assert [layer.visible for layer in viewer.layers[1:4]] == [False, False, True]


def test_an_edited_source_is_estimated_anew(viewer, dock, press):
    source = viewer.add_image(IMAGE.copy(), name="a")
    widget = dock()
    press(widget)
    first = viewer.layers["a kernel"]
    source.data[:] = OTHER
    press(widget)
    assert viewer.layers["a kernel"] is not first
    assert len(viewer.layers) == 4


def test_planes_and_regions_are_found_among_layers_in_other_units(viewer, dock, press, qtbot):
    viewer.add_image(np.zeros((2, 32, 32)), scale=(500, 100, 100), units="nm")
    stack = np.stack([np.zeros_like(IMAGE), IMAGE, np.zeros_like(IMAGE)])
    source = viewer.add_image(stack, scale=(0.5, 0.1, 0.1), translate=(0, 1, 0), units="um")
    corners = np.array([[1500, 800], [9500, 9000]])
    shapes = viewer.add_shapes([corners], shape_type="rectangle", units="nm")
    viewer.layers.selection.active = source
    viewer.dims.set_current_step(0, 1)
    widget = dock()
    widget.advanced.region.value = shapes
    press(widget)
    note = viewer.layers[2].metadata["dprior"]
    assert (note["origin"], note["options"]["region"]) == ([1, 0, 0], (5, 8, 85, 90))
    widget.scope.planes.value = True
    press(widget)
    assert widget.verdicts["verdict"] == ["unreliable", "deblurred", "unreliable"]
    table = widget.verdicts.native
    middle = table.visualItemRect(table.item(2, 0)).center()
    qtbot.mouseClick(table.viewport(), Qt.MouseButton.LeftButton, pos=middle)
    assert viewer.dims.point[0] == pytest.approx(1000)


@pytest.mark.parametrize("kind", ["polygon", "rectangle"])
def test_a_turned_shape_gives_a_region_inside_it(viewer, dock, press, kind):
    viewer.add_image(IMAGE)
    diamond = np.array([[0, 48], [48, 96], [96, 48], [48, 0]])
    shapes = viewer.add_shapes([diamond], shape_type=kind)
    widget = dock()
    widget.advanced.region.value = shapes
    press(widget)
    region = viewer.layers[-1].metadata["dprior"]["options"]["region"]
    np.testing.assert_allclose(region, (24, 24, 72, 72), atol=1)


def test_an_rgba_result_keeps_its_alpha_and_has_a_thumbnail(viewer, dock, press):
    rgba = np.uint8(255 * np.stack([IMAGE.clip(0, 1)] * 3 + [np.full_like(IMAGE, 0.5)], -1))
    source = viewer.add_image(rgba, rgb=True)
    press(dock())
    np.testing.assert_array_equal(viewer.layers[1].data[..., 3], rgba[..., 3])
    assert abs(viewer.layers[1].thumbnail.mean() - source.thumbnail.mean()) < 4


@pytest.mark.real_estimator
def test_the_extra_layers_turn_with_the_source(viewer, dock, press):
    source = viewer.add_image(IMAGE, name="a", rotate=30, scale=(2, 1), shear=[0.2])
    widget = dock()
    widget.advanced.keep_levels.value = widget.advanced.residual.value = True
    press(widget)
    levels = viewer.layers["a levels"]
    assert len(levels.data) == 2  # The image, and its half.
    np.testing.assert_allclose(
        levels.data_to_world((0, 5, 40))[1:], source.data_to_world((5 + 1.02 * 96, 40))
    )
    assert viewer.layers["a residual"].data.std() == pytest.approx(1, abs=0.4)


def test_the_current_plane_follows_the_displayed_axes(viewer, dock, press):
    stack = np.stack([np.zeros_like(IMAGE), IMAGE, np.zeros_like(IMAGE)], 1)
    source = viewer.add_image(stack, scale=(1, 5, 1), translate=(0, 2, 0))
    viewer.dims.order = (1, 0, 2)
    viewer.dims.set_point(1, 7)
    press(dock())
    latent = viewer.layers[1]
    assert scenes.gain(latent.data[:, 0], IMAGE, scenes.photograph(96)) > 2
    assert latent.data_to_world((4, 0, 9)) == source.data_to_world((4, 1, 9))


def test_a_lazy_layer_is_computed_off_the_gui_thread(viewer, dock, press, monkeypatch):
    threads, restore = set(), RestorationPlan.apply
    monkeypatch.setattr(
        RestorationPlan,
        "apply",
        lambda *a, **k: threads.add(threading.current_thread()) or restore(*a, **k),
    )
    viewer.add_image(da.from_array(IMAGE, 48))
    press(dock())
    assert len(viewer.layers) == 4
    assert threads
    assert threading.main_thread() not in threads


def test_an_error_is_a_notification_and_the_widget_goes_on(viewer, dock, press, monkeypatch):
    shown = []
    monkeypatch.setattr(panel, "show_error", shown.append)
    widget = dock()
    press(widget)
    viewer.add_image(IMAGE)
    widget.advanced.kernel_size.value = "201"
    press(widget)
    assert "Open an image" in shown[0]
    assert "too large" in shown[1]
    widget.advanced.kernel_size.value = "15"
    press(widget)
    assert len(viewer.layers) == 4


def test_cancel(viewer, dock, finish, endless):
    viewer.add_image(IMAGE)
    widget = dock()
    widget.run_button.native.click()
    assert not widget.run_button.enabled
    widget.cancel_button.native.click()
    finish(widget)
    assert endless.is_set()
    assert (widget.status.value, len(viewer.layers)) == ("Cancelled.", 1)
    assert widget.run_button.enabled


@pytest.mark.parametrize("remove", [True, False])
def test_the_source_may_go_or_be_renamed_during_a_run(viewer, dock, finish, remove):
    source = viewer.add_image(IMAGE, name="first")
    widget = dock()
    widget.run_button.native.click()
    if remove:
        viewer.layers.remove(source)
    else:
        source.name = "second"
    finish(widget)
    widget.outcome.compare_button.native.click()
    assert viewer.layers["first deblurred"].visible == remove


def test_closing_the_dock_during_a_run_cancels_it(viewer, qtbot, finish, endless):
    viewer.add_image(IMAGE)
    frame, widget = viewer.window.add_plugin_dock_widget("napari-dprior", "Deblur")
    widget.run_button.native.click()
    viewer.window.remove_dock_widget(frame)
    qtbot.waitUntil(endless.is_set, timeout=20_000)
    finish(widget)
    viewer.add_image(OTHER)
    assert len(viewer.layers) == 2


@pytest.mark.skipif(not HAS_SCREEN, reason="needs a screen; run the tests under xvfb-run")
@pytest.mark.slow
def test_the_command_docks_the_menus_own_widget_and_closing_cancels_its_run():
    script = """
import time
from app_model import Application
from qtpy.QtCore import QThreadPool
from qtpy.QtWidgets import QApplication
from napari_dprior.cli.commands import open_viewer

viewer = open_viewer([])
assert [layer.name for layer in viewer.layers] == ["microtubules", "vesicles"]
for _ in range(2):
    Application.get_app("napari").commands.execute_command("napari-dprior.deblur").result()
(widget,) = viewer.window.dock_widgets.values()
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
