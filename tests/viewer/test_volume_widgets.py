"""3D in the docked widgets."""

import numpy as np
import pytest
import scenes

from napari_dprior import deconvolve, load_kernel, psf_from_optics
from napari_dprior.io import kernel_file, record

pytestmark = pytest.mark.usefixtures("stand_in")
STACK = scenes.z_stack(side=32)[0]
PSF = scenes.psf_3d()
SCALE = {"scale": (0.2, 0.08, 0.08), "units": "um", "axis_labels": tuple("zyx")}


def choose_3d(widget):
    button = next(
        b for b in widget.scope.planes.native.children() if getattr(b, "text", str)() == "3D"
    )
    assert button.isVisible()
    button.click()


@pytest.mark.real_estimator
def test_the_widget_offers_3d_with_the_layers_optics(viewer, dock, press, finish, qtbot, tmp_path):
    described = {"channels": [{"emission": 520}], "lens": {"na": 1.3, "modality": "widefield"}}
    viewer.add_image(STACK, name="a", metadata={record.IMAGE_KEY: described}, **SCALE)
    steps, widget = viewer.dims.nsteps[0], dock()
    choose_3d(widget)
    assert widget.optics.form.visible
    shown = [field.value for field in widget.optics.fields.values() if field.visible]
    assert shown == ["1.3", "", "", "0.52", "0.08", "0.2"]
    widget.optics.fields["refractive_index"].value = "1,515"
    press(widget)
    latent, psf = viewer.layers["a deblurred"], viewer.layers["a kernel"]
    assert latent.metadata["dprior"]["options"]["optics"] == pytest.approx(scenes.OPTICS)
    assert "widefield PSF" in widget.details.text.value
    assert "planes) deep" in widget.details.text.value
    assert (
        widget.kernel_picture.native.pixmap().width()
        > 2 * widget.kernel_picture.native.pixmap().height()
    )
    assert psf.world_to_data(viewer.dims.point)[0] == pytest.approx(len(psf.data) // 2)
    assert viewer.dims.nsteps[0] == steps
    for _ in range(2):
        widget.outcome.compare_button.native.click()
    assert (latent.data > latent.contrast_limits[1]).mean() < 0.001
    first = latent.data
    widget.advanced.finishing.restoration.value = "classic"
    qtbot.waitUntil(lambda: latent.data is not first, timeout=60_000)
    finish(widget)
    assert len(viewer.layers) == 4
    psf.save(str(tmp_path / "psf.ome.tif"), plugin="napari-dprior")
    whole = psf.metadata["dprior_kernel"]
    assert len(whole) > len(STACK) >= len(psf.data)
    np.testing.assert_array_equal(load_kernel(tmp_path / "psf.ome.tif"), whole)
    assert kernel_file.read_kernel(tmp_path / "psf.ome.tif").axes == "ZYX"


def test_apply_kernel_takes_a_3d_psf_for_the_time_point_on_screen(viewer, dock, press):
    movie = viewer.add_image(np.stack([0 * STACK, STACK]), name="a", axis_labels=tuple("tzyx"))
    psf = viewer.add_image(PSF, name="psf")
    viewer.dims.set_point(0, 1)
    widget = dock("Apply kernel")
    widget.layer.value, widget.kernel.value = movie, psf
    choose_3d(widget)
    assert widget.scope.times.visible
    press(widget)
    result = viewer.layers["a deblurred"]
    np.testing.assert_allclose(result.data[0], deconvolve(STACK, PSF, z_axis=0), rtol=1e-4)
    assert result.translate[0] == 1


def test_the_optics_give_a_psf_and_classic_counts_iterations(viewer, dock, press):
    viewer.add_image(STACK, name="a", **SCALE)
    widget = dock("Apply kernel")
    choose_3d(widget)
    widget.blur.value = "From the optics"
    fields = widget.optics.fields
    assert not fields["pinhole"].visible
    widget.optics.modality.value = "confocal"
    assert fields["pinhole"].visible
    fields["na"].value, fields["wavelength"].value, fields["pinhole"].value = "1.3", "0.52", "2"
    psf = psf_from_optics(scenes.OPTICS | {"modality": "confocal", "pinhole": 2})
    widget.show_advanced.value = True
    assert not widget.advanced.finishing.iterations.visible
    widget.advanced.finishing.restoration.value, widget.advanced.finishing.iterations.value = (
        "classic",
        6,
    )
    assert widget.advanced.finishing.iterations.visible
    press(widget)
    np.testing.assert_allclose(viewer.layers["a theoretical PSF"].data, psf, atol=1e-7)
    result = viewer.layers["a deblurred"]
    assert result.metadata["dprior"]["iterations"] == 6
    expected = deconvolve(STACK, psf, z_axis=0, restoration="classic", iterations=6)
    np.testing.assert_allclose(result.data, expected, rtol=1e-3)


def test_psfs_by_depth_go_from_deblur_through_a_file_to_apply_kernel(viewer, dock, press, tmp_path):
    stack, by_depth = scenes.deep_stack(32)[0], scenes.psfs_by_depth()
    source = viewer.add_image(stack, name="a", **SCALE)
    widget = dock()
    choose_3d(widget)
    widget.optics.fields["sample_index"].value = "1.33"
    press(widget)
    viewer.layers["a kernel"].save(str(tmp_path / "psf.ome.tif"), plugin="napari-dprior")
    (opened,) = viewer.open(tmp_path / "psf.ome.tif", plugin="napari-dprior")
    np.testing.assert_array_equal(opened.data, by_depth.at())
    widget = dock("Apply kernel")
    widget.layer.value, widget.kernel.value = source, opened
    choose_3d(widget)
    for kernel in (by_depth, 2 * by_depth.at()):  # An edited layer stands for every depth.
        press(widget)
        expected = deconvolve(stack, kernel, z_axis=0)
        np.testing.assert_allclose(widget.outcome._layers()[0].data, expected, rtol=1e-3)
        opened.data = 2 * by_depth.at()


def test_apply_kernel_takes_a_layer_for_each_channel(viewer, dock, press):
    psfs = PSF, scenes.psf_3d("confocal")
    channels = viewer.add_image(np.stack([STACK] * 2), channel_axis=0, name=["a", "b"])
    layers = [viewer.add_image(psf) for psf in psfs]
    widget = dock("Apply kernel")
    widget.layer.value, widget.kernel.value = channels[0], layers[0]
    choose_3d(widget)
    widget.scope.channels.value = widget.advanced.residual.value = True
    assert [menu.label for menu in widget.kernels.by_channel if menu.visible] == ["for a", "for b"]
    widget.kernels.by_channel[1].value = layers[1]
    press(widget)
    for name, psf in zip("ab", psfs, strict=True):
        expected = deconvolve(STACK, psf, z_axis=0, return_residual=True)
        for part, values in zip(("deblurred", "residual"), expected, strict=True):
            np.testing.assert_allclose(viewer.layers[f"{name} {part}"].data, values, atol=0.01)
