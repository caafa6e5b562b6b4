"""What the Deblur widget chooses by itself, what it remembers, and what it says."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scenes

from napari_dprior import measure_gain
from napari_dprior.io import record
from napari_dprior.viewer.source import Source
from napari_dprior.viewer.widgets import optics_form

pytestmark = pytest.mark.usefixtures("stand_in")
STACK, IMAGE = scenes.z_stack(side=32)[0], scenes.shaken(96)
SCALE = {"scale": (0.2, 0.08, 0.08), "units": "um", "axis_labels": tuple("zyx")}


def lens(**settings):
    return {record.IMAGE_KEY: {"lens": settings}}


@pytest.mark.parametrize("labels", [tuple("zyx"), ("-3", "-2", "-1")])
def test_depth_does_not_depend_on_the_view(viewer, dock, press, labels):
    viewer.add_image(STACK, name="a", metadata=lens(na=1.3), **SCALE | {"axis_labels": labels})
    widget = dock()
    assert widget.scope.in_3d == (labels[0] == "z")
    widget.scope.planes.value = "3d"
    assert not widget.mode.visible
    press(widget)
    upright = viewer.layers["a deblurred"]
    upright.name = "upright"
    viewer.dims.order = (1, 0, 2)
    viewer.layers.selection.active = viewer.layers["a"]
    press(widget)
    turned = viewer.layers["a deblurred"]
    np.testing.assert_array_equal(turned.data, upright.data)
    optics = turned.metadata["dprior"]["options"]["optics"]
    assert optics == pytest.approx({"na": 1.3, "pixel_size": 0.08, "z_step": 0.2})


@pytest.mark.parametrize("channels", [1, 2])
def test_a_movie_gets_one_kernel_for_each_channel(viewer, dock, press, channels):
    viewer.add_image(np.tile(IMAGE, (3, channels, 1, 1)), name="a", axis_labels=tuple("tcyx"))
    widget = dock()
    press(widget)
    results = [layer for layer in viewer.layers if "deblurred" in layer.name]
    assert [layer.data.shape[:2] for layer in results] == [(3, channels)]
    assert results[0].metadata["dprior"]["pooled"] == [[3] * channels] * 3
    assert widget.details.text.value.count("All 3 share one kernel") == channels


def test_typed_optics_stay_for_other_files_and_widgets(viewer, dock):
    viewer.add_image(STACK, metadata=lens(na=1.0), **SCALE)
    form = dock().optics
    form.fields["na"].value, form.fields["wavelength"].value = "1.3", "0.52"
    for own, shown in (({}, "1.3"), ({"na": 1.0}, "1.3"), ({"na": 0.8}, "0.8")):
        viewer.add_image(STACK, metadata=lens(**own), **SCALE)
        assert (form.fields["na"].value, form.fields["wavelength"].value) == (shown, "0.52")
    assert "emission" in form.kept.value
    assert form.kept.visible
    other = optics_form.OpticsForm()
    other.fill([Source.of(viewer.layers[-1])])
    assert other.fields["wavelength"].value == "0.52"
    form.kept.native.linkActivated.emit("#")
    assert (form.fields["na"].value, form.fields["wavelength"].value) == ("0.8", "")


@pytest.mark.parametrize("is_damaged", [False, True])
def test_stored_optics_open_and_damaged_ones_do_no_harm(viewer, dock, is_damaged):
    optics_form.settings_path().parent.mkdir()
    shutil.copy(
        Path(__file__).parents[1] / "stored" / "typed_optics_v1.json", optics_form.settings_path()
    )
    if is_damaged:
        optics_form.settings_path().write_text('{"format_version": 1, "typed": [')
    viewer.add_image(STACK, **SCALE)
    form = dock().optics
    expected = ("", "") if is_damaged else ("1.3", "confocal")
    assert (form.fields["na"].value, form.modality.value) == expected


def test_a_second_run_replaces_the_first_and_the_report_stays_with_its_layer(viewer, dock, press):
    first, _ = viewer.add_image(np.stack([IMAGE, IMAGE.T]), channel_axis=0, name=["r", "g"])
    widget = dock()
    for size in ("15", "17"):
        widget.advanced.kernel_size.value = size
        press(widget)
        assert len(viewer.layers) == 8
    assert viewer.layers["g deblurred"].metadata["dprior"]["options"]["kernel_size"] == 17
    report = widget.status.value
    parts = widget.details.form, widget.verdicts, widget.outcome.form, widget.kernel_picture
    viewer.add_image(scenes.cells(64))
    assert widget.status.value == ""
    assert not any(part.visible for part in parts)
    viewer.layers.selection.active = first
    assert widget.status.value == report
    assert all(part.visible for part in parts)


@pytest.mark.real_estimator
def test_each_channels_reason_and_remedy_are_in_sight(viewer, dock, press):
    noise = np.random.default_rng(0).normal(size=scenes.photograph().shape)
    viewer.add_image(np.stack([scenes.photograph(), noise]), channel_axis=0, name=["r", "g"])
    widget = dock()
    press(widget)
    for words in ("r:</b> The image is as sharp", "g:</b> The image is nearly all noise"):
        assert words in widget.details.text.value
    assert widget.details.text.visible
    assert "Use the optics on planes" in widget.details.text.value
    assert "One for all" not in widget.details.text.value


def test_apply_kernel_reports_the_gain_and_uncovers_the_result(viewer, dock, press, canvas):
    stack = scenes.z_stack()[0]
    source = viewer.add_image(stack, name="a", **SCALE)
    widget = dock("Apply kernel")
    widget.kernel.value = psf = viewer.add_image(scenes.psf_3d(), **SCALE)
    press(widget)
    result = viewer.layers["a deblurred"]
    gain = measure_gain(stack, result.data, z_axis=0, optics={"pixel_size": 0.08, "z_step": 0.2})
    assert gain.across.result < gain.across.source
    assert str(gain) in widget.details.text.value
    assert result.metadata["dprior"]["gain"]["along_z"]["unit"] == "µm"
    assert not psf.visible
    assert result.contrast_limits[1] > source.contrast_limits[1]
