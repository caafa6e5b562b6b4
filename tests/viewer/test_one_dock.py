"""One dock carries every source of the blur, and fits a laptop's screen."""

import json

import numpy as np
import pytest
import scenes
from qtpy.QtWidgets import QFileDialog

from napari_dprior import blur_map

pytestmark = pytest.mark.usefixtures("stand_in")
IMAGE = scenes.shaken(96)


def test_every_entry_leads_to_the_same_dock_with_its_report(viewer, dock, press, qtbot):
    viewer.add_image(IMAGE)
    press(widget := dock())
    entries = {"Apply kernel": "A kernel layer", "Measure PSF": "From beads", "Deblur": "Estimated"}
    for entry, blur in entries.items():
        assert dock(entry) is widget
        qtbot.waitUntil(lambda: len(viewer.window.dock_widgets) == 1)
        assert widget.blur.value == blur
        assert widget.outcome.compare_button.visible


def test_button_verdict_and_show_before_stay_in_view_on_a_small_screen(viewer, dock, press, qtbot):
    stack = scenes.z_stack(side=32)[0]
    viewer.add_image(np.stack([stack] * 2), channel_axis=0, axis_labels=tuple("zyx"))
    widget = dock()
    viewer.window.resize(1366, 700)  # The rest of 768 is the desktop's.
    widget.show_advanced.value = True
    press(widget)
    widget.details.link.native.linkActivated.emit("#")
    qtbot.wait(200)
    assert widget.native.window().height() == 700
    assert widget.native.width() < 400
    for control in (widget.run_button, widget.status, widget.outcome.compare_button):
        assert control.native.visibleRegion().boundingRect() == control.native.rect()


@pytest.mark.parametrize("blending", ["translucent", "additive"])
def test_the_blur_map_is_that_of_the_image_on_screen(viewer, dock, press, finish, blending):
    viewer.add_image(IMAGE, name="a", blending=blending)
    press(widget := dock())

    def maps():
        return [x.name for x in viewer.layers if x.visible and x.name.endswith("activation")]

    widget.outcome.maps.switch.native.click()
    finish(widget)
    assert maps() == ["a deblurred activation"]
    assert widget.outcome.maps.legend.visible
    assert "Deblurred" in widget.status.value
    after = viewer.layers["a deblurred activation"].data
    np.testing.assert_allclose(after, blur_map(viewer.layers["a deblurred"].data).activation)
    assert after.mean() < viewer.layers["a activation"].data.mean()
    widget.outcome.compare_button.native.click()
    assert maps() == ["a activation"]
    widget.outcome.compare_button.native.click()
    widget.outcome.maps.switch.native.click()
    assert maps() == []
    viewer.layers["a activation"].visible = True
    assert maps() == ["a activation"]
    assert not viewer.layers["a deblurred"].visible


@pytest.mark.slow
def test_the_walk_through_on_the_sample_of_beads(
    viewer, dock, press, finish, monkeypatch, tmp_path
):
    viewer.open_sample("napari-dprior", "beads")
    widget = dock()
    widget.blur.value, widget.beads.stack.value = "From beads", viewer.layers["beads green"]
    assert widget.run_button.text == "Deblur"
    press(widget)
    finish(widget)
    notes = [
        viewer.layers[f"cell {colour} deblurred"].metadata["dprior"] for colour in ("green", "red")
    ]
    assert [note["kernel"] for note in notes] == ["beads green PSF", "beads red PSF"]
    assert all(n["gain"]["along_z"]["result"] < n["gain"]["along_z"]["source"] / 2 for n in notes)
    (measured,) = viewer.layers["beads red PSF"].metadata["dprior"]["measured_psf"]
    assert measured["chromatic_shift_nm"] == pytest.approx([200, 0, 80], abs=25)
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "p.json"), ""))
    widget.protocols.actions["Run on a folder..."].trigger()
    batch = viewer.window.dock_widgets["Batch (DPrior Deblur)"]
    assert json.loads(batch.protocol.value.read_text())["kernel"]["axes"] == "CZYX"
