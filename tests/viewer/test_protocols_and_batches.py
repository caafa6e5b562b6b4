"""From one stack in the viewer to a finished folder."""

import json
import shlex

import numpy as np
import pytest
import scenes
import tifffile
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_dprior import deconvolve
from napari_dprior.batch import work
from napari_dprior.cli.main import main

pytestmark = pytest.mark.usefixtures("stand_in")
STACK = scenes.z_stack(side=32)[0].astype(np.float32)
PAIR = np.stack([STACK, STACK[:, ::-1]], 1)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 0.2}
    for name, data in (("a", PAIR), ("b", 2 * PAIR)):
        path = tmp_path / "in" / f"{name}.tif"
        tifffile.imwrite(path, data, imagej=True, resolution=(12.5, 12.5), metadata=metadata)
    return tmp_path / "in"


@pytest.fixture
def choose(monkeypatch, tmp_path):
    """Choose an entry of a widget's Protocol menu, and then a file in its dialog."""

    def choose(widget, text, name="protocol.json"):
        for dialog in ("getSaveFileName", "getOpenFileName"):
            monkeypatch.setattr(QFileDialog, dialog, lambda *_: (str(tmp_path / name), ""))
        widget.protocols.actions[text].trigger()
        assert "Failed" not in widget.status.value
        return tmp_path / name

    return choose


@pytest.fixture
def tuned(viewer, dock, folder):
    viewer.open(folder / "a.tif", plugin="napari-dprior")
    widget = dock()
    widget.optics.fields["na"].value, widget.optics.fields["wavelength"].value = "1.3", "0.52; 0.6"
    widget.advanced.finishing.restoration.value = "classic"
    widget.advanced.finishing.iterations.value = 4
    return widget


def results(viewer):
    return np.stack([x.data for x in viewer.layers if x.name.endswith("deblurred")], 1)


def test_a_saved_protocol_loads_and_runs_on_a_folder(
    viewer, dock, press, tuned, choose, folder, qtbot
):
    press(tuned)
    expected, protocol = results(viewer), choose(tuned, "Save...")
    tuned.optics.forget()
    tuned.scope.planes.value, tuned.advanced.finishing.iterations.value = False, 9
    choose(tuned, "Load...")
    assert tuned.status.value == "<b>Loaded.</b>"
    assert tuned.scope.in_3d
    assert tuned.optics.fields["wavelength"].value == "0.52; 0.6"
    assert tuned.advanced.finishing.iterations.value == 4
    viewer.layers.clear()
    (folder / "c.tif").write_text("damaged")
    widget = dock("Batch")
    widget.folder.value, widget.protocol.value = folder, protocol
    press(widget)
    assert widget.rows["verdict"] == ["failed", "2 deblurred", "2 deblurred"]
    assert widget.report_button.visible
    note = json.loads((folder / "results" / "a_deblurred.json").read_text())
    assert note["options"]["optics"][1] == pytest.approx(
        {"na": 1.3, "wavelength": 0.6, "pixel_size": 0.08, "z_step": 0.2}
    )
    table = widget.rows.native
    for row in (2, 1):
        middle = table.visualItemRect(table.item(row, 0)).center()
        qtbot.mouseClick(table.viewport(), Qt.MouseButton.LeftButton, pos=middle)
    assert [x.name for x in viewer.layers] == ["a 0", "a 0 deblurred", "a 1", "a 1 deblurred"]
    np.testing.assert_allclose(results(viewer), expected, rtol=1e-4)


def test_a_protocol_with_psfs_chooses_them_as_kernel_layers(viewer, dock, press, tuned, choose):
    press(tuned)
    first = choose(tuned, "Save with this PSF...")
    del viewer.layers[3:], viewer.layers[1]
    choose(tuned, "Load...")
    assert tuned.blur.value == "A kernel layer"
    press(tuned)
    psf = scenes.psf_3d()
    expected = deconvolve(PAIR, psf, z_axis=0, restoration="classic", iterations=4)
    np.testing.assert_allclose(results(viewer), expected, rtol=1e-3)
    second = choose(tuned, "Save...", "second.json")
    kernels = [json.loads(path.read_text())["kernel"] for path in (first, second)]
    assert kernels[0]["axes"] == kernels[1]["axes"] == "CZYX"
    assert kernels[1]["z_step"] == pytest.approx(0.2)


@pytest.mark.parametrize("name", ["Deblur", "Apply kernel"])
def test_copied_code_repeats_the_run(
    viewer, dock, press, tuned, choose, name, monkeypatch, tmp_path
):
    widget = dock(name)
    if name == "Apply kernel":
        widget.kernel.value = viewer.add_image(scenes.psf_3d())
        widget.scope.channels.value = True
    press(widget)
    choose(widget, "Copy as Python", "psf.tif")
    names = {"viewer": viewer}
    exec(QApplication.clipboard().text(), names)
    latent = getattr(names["result_2"], "latent", names["result_2"])
    np.testing.assert_allclose(latent, results(viewer)[:, 1], rtol=1e-4)
    choose(widget, "Copy as a command")
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split(QApplication.clipboard().text())[1:]) == 0
    np.testing.assert_allclose(
        tifffile.imread("results/a_deblurred.tif"), results(viewer), rtol=1e-4
    )


def test_a_cancelled_batch_keeps_what_is_done(
    dock, finish, folder, identity, monkeypatch, qtbot, cancelled
):
    restore = work.restore

    def held(job, *more):
        if job.stack.array.max() > PAIR.max():
            assert cancelled(more[-1])
        return restore(job, *more)

    monkeypatch.setattr(work, "restore", held)
    (protocol := folder.parent / "p.json").write_text(json.dumps({"kernel": str(identity[1])}))
    widget = dock("Batch")
    widget.folder.value, widget.protocol.value = folder, protocol
    widget.run_button.native.click()
    qtbot.waitUntil(lambda: widget.rows.visible, timeout=60_000)
    assert widget.progress.value == 50
    widget.cancel_button.native.click()
    finish(widget)
    assert (widget.status.value, widget.rows["input"]) == ("Cancelled.", ["a.tif"])
    assert [path.name for path in (folder / "results").glob("*.tif")] == ["a_deblurred.tif"]
    assert widget.report_button.visible


def test_a_protocol_holds_only_the_optics_that_were_typed(viewer, dock, choose, tmp_path):
    channel = {"EmissionWavelength": [450.0], "EmissionWavelengthUnit": ["nm"]}
    tifffile.imwrite(tmp_path / "dapi.ome.tif", STACK, metadata={"axes": "ZYX", "Channel": channel})
    viewer.open(tmp_path / "dapi.ome.tif", plugin="napari-dprior")
    widget = dock()
    widget.optics.fields["na"].value = "1.3"
    assert widget.optics.fields["wavelength"].value == "0.45"
    assert json.loads(choose(widget, "Save...").read_text())["optics"] == {"na": 1.3}
