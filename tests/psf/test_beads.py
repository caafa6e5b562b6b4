"""From beads to a PSF, and the checks of a PSF that is given."""

import json

import numpy as np
import pytest
import scenes
import tifffile
import torch
from scipy import ndimage, signal

from napari_dprior import deconvolve, load_kernel, psf_from_beads, psf_from_optics
from napari_dprior.cli.main import main
from napari_dprior.psf import bead_field, zernike
from napari_dprior.psf.geometry import widths
from napari_dprior.psf.microscope import Microscope
from napari_dprior.simulation import detectors

pytestmark = pytest.mark.slow
PLACES = [(14 + (y + x) % 3 - 1, y, x) for y in (20, 53, 84) for x in (19, 50, 85)]


def field_of(psf, extra=(), background=5.0):
    points = np.zeros((28, 104, 104))
    points[*np.transpose([*PLACES, *extra])] = 1
    light = signal.fftconvolve(points, psf / psf.max(), "same").clip(0)
    return np.uint16(np.random.default_rng(0).poisson(1000 * light + background) + 100)


def test_beads_on_a_glow_with_hot_pixels_give_a_psf_as_good_as_the_true_one():
    # The frame holds all the haze that the stacks can show, as a lens has no end.
    psf, (z, _, x) = scenes.psf_3d(spherical=0.4, frame=(45, 97, 97)), np.ogrid[:28, :104, :104]
    field = field_of(psf, background=200 * np.exp(-z / 8) * (1 + x / 104))
    field[3, 10, 70] = 16000
    field[:, 36, 36] += 900
    light = detectors.light_from(sharp := scenes.z_stack()[1], psf)
    stack = detectors.camera_counts(np.random.default_rng(0), 3000 * light / light.max())
    with pytest.warns(UserWarning, match="field of beads, so 9 of them"):
        found = deconvolve(stack, field, z_axis=0)
    true = deconvolve(stack, psf, z_axis=0)
    assert scenes.volume_gain(found, stack, sharp) > scenes.volume_gain(true, stack, sharp) - 1


def test_the_command_measures_large_beads_and_leaves_clumps_out(tmp_path, capsys):
    psf = psf_from_optics(scenes.OPTICS, shape=(27, 49, 49))
    z, y, x = np.mgrid[-7:8, -12:13, -12:13] / 5
    ball = np.hypot(0.2 * z, 0.08 * np.hypot(y, x)) < 0.15
    ball = ball.reshape(3, 5, 5, 5, 5, 5).mean((1, 3, 5))
    field = field_of(ndimage.convolve(psf, ball), [(13, 21, 21), (14, 1, 70)])
    steps = {"resolution": (12.5, 12.5), "metadata": {"axes": "ZYX", "unit": "um", "spacing": 0.2}}
    tifffile.imwrite(tmp_path / "b.tif", field, imagej=True, **steps)
    flags = (
        "--na 1.3 --wavelength 0.52 --refractive-index 1.515 --modality widefield --diameter 0.3"
    )
    command = ["beads", str(tmp_path / "b.tif"), "-o", str(tmp_path), *flags.split()]
    assert main(command) == 0
    (note,) = json.loads((tmp_path / "b_psf.json").read_text())["measured_psf"]
    np.testing.assert_allclose(
        sorted(note["beads"], key=lambda p: np.round(p[1:]).tolist()), PLACES[1:], atol=0.3
    )
    assert len(note["rejected_beads"]) == 2
    np.testing.assert_allclose(note["widths_nm"], note["expected_widths_nm"], rtol=0.08)
    measured = torch.tensor(load_kernel(tmp_path / "b_psf.tif"))
    np.testing.assert_allclose(widths(measured), widths(torch.tensor(psf)), rtol=0.08)
    assert "These optics should give" in capsys.readouterr().out
    assert (tmp_path / "b_psf.png").exists()
    assert main(command) == 2


def test_the_widget_shows_the_beads_the_widths_and_the_aberration(viewer, dock, press):
    field = field_of(scenes.psf_3d(spherical=0.6), [(14, 1, 70)])
    viewer.add_image(field, name="b", scale=(0.2, 0.08, 0.08), units="µm", translate=(0, 5, 0))
    widget = dock("Measure PSF")
    widget.optics.modality.value = "widefield"
    for name in ("na", "wavelength", "refractive_index"):
        widget.optics.fields[name].value = str(scenes.OPTICS[name])
    press(widget)
    points, psf = viewer.layers["b beads"], viewer.layers["b PSF"]
    assert points.features["used"].tolist() == [True] * 9 + [False]
    brightness = [
        field[*np.round(viewer.layers["b"].world_to_data(points.data_to_world(p))).astype(int)]
        for p in points.data
    ]
    assert min(brightness) > 600
    (note,) = psf.metadata["dprior"]["measured_psf"]
    assert note["aberrations"]["spherical"] == pytest.approx(0.6, abs=0.15)
    assert "nm in z" in widget.details.text.value
    assert widget.kernel_picture.visible


@pytest.mark.parametrize("seed", range(4))
def test_the_lobes_of_one_aberrated_bead_are_not_taken_for_more_beads(seed):
    terms = tuple(np.random.default_rng(seed).normal(0, 0.3, len(zernike.NAMES)).tolist())
    psf = Microscope("widefield", 0.35, 0.15, 0.86, aberrations=terms).psf((61, 65, 65)).numpy()
    counts = np.random.default_rng(0).poisson(8000 * psf / psf.max() + 100)
    assert bead_field.Field.of(counts).lone.tolist() == [True]


def test_one_bead_from_a_photon_counter_gives_its_psf():
    psf = scenes.psf_3d("confocal", frame=(21, 33, 33))
    found = psf_from_beads(np.random.default_rng(0).poisson(200 * psf / psf.max() + 0.05) + 1)
    np.testing.assert_allclose(found.widths, widths(torch.tensor(psf)), rtol=0.15)


def test_what_is_no_field_of_beads_says_so():
    noise = np.random.default_rng(0).poisson(5, (16, 64, 64))
    with pytest.raises(ValueError, match="No bead"):
        psf_from_beads(noise)
    with pytest.raises(ValueError, match="give pixel_size and z_step"):
        psf_from_beads(noise, diameter=0.1)
    with pytest.raises(ValueError, match="100 nm is 0"):
        psf_from_beads(noise, diameter=100)
    assert not bead_field.is_field(scenes.psf_3d(spherical=0.8))


def test_a_psf_that_is_forced_upside_down_shows_in_the_residual():
    psf, stack = scenes.psf_3d(spherical=0.8), scenes.z_stack(spherical=0.8, photons=3000)[0]
    _, right = deconvolve(stack, psf, z_axis=0, return_residual=True)
    _, wrong = deconvolve(stack, psf[::-1], z_axis=0, return_residual=True, force=True)
    assert right.shape == stack.shape
    assert 0.7 < right.std() < wrong.std() / 1.2
