"""The PSF that is used is the one that was meant."""

import json

import numpy as np
import pytest
import scenes
import tifffile
from scipy import ndimage

from napari_dprior import Optics, deblur, deconvolve, load_kernel, psf_from_optics, save_kernel
from napari_dprior.cli.main import main
from napari_dprior.io.reading import read
from napari_dprior.psf import theory

OPTICS = {"na": 1.4, "wavelength": 0.52, "pixel_size": 0.065, "z_step": 0.2}
FLAGS = [word for name, x in OPTICS.items() for word in (f"--{name}".replace("_", "-"), str(x))]
SPOTS = scenes.counted(scenes.spots(96, 9)[0], scenes.lens(0.4), 50_000)[0].astype(np.uint16)


def test_a_mirrored_psf_is_turned_and_the_record_says_so(run, tmp_path):
    psf, stack = scenes.psf_3d(spherical=0.8), scenes.z_stack(spherical=0.8)[0]
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    save_kernel(tmp_path / "psf.tif", psf[::-1], axes="ZYX")
    assert run(tmp_path / "a.tif", tmp_path / "out", "--3d", "--kernel", tmp_path / "psf.tif") == 0
    result, right = read(tmp_path / "out/a_deblurred.tif"), deconvolve(stack, psf, z_axis=0)
    assert np.linalg.norm(result.array - right) < 0.01 * np.linalg.norm(right)
    assert result.record["repairs"]["psf_mirrored"]
    assert "was mirrored in z to fit" in (tmp_path / "out/dprior_report.html").read_text("utf-8")
    forced = deconvolve(stack, psf[::-1], z_axis=0, force=True)
    assert np.linalg.norm(forced - right) > 0.1 * np.linalg.norm(right)


@pytest.mark.parametrize("in_3d", [False, True])
def test_a_psf_wider_than_the_finest_features_is_refused(in_3d):
    image, psf = (
        (scenes.z_stack()[0], scenes.psf_3d(wavelength=1.3))
        if in_3d
        else (SPOTS, scenes.lens(0.15))
    )
    options = {"z_axis": 0} if in_3d else {}
    with pytest.raises(ValueError, match=r"is \d\.\d px wide .* are \d\.\d px wide.* force"):
        deconvolve(image, psf, **options)
    assert deconvolve(image, psf, force=True, **options).shape == image.shape


def test_a_protocols_path_means_that_path(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "protocols").mkdir()
    tifffile.imwrite("a.tif", SPOTS)
    save_kernel("psf.tif", scenes.lens(0.4))
    for name, code in (("63x/psf.tif", 2), ("psf.tif", 2), ("..\\psf.tif", 0)):
        (tmp_path / "protocols/p.json").write_text(json.dumps({"kernel": name}))
        assert run("a.tif", "out", "--protocol", "protocols/p.json") == code


def test_a_stated_pixel_size_scales_the_kernel_and_the_result(run, tmp_path):
    wrong = {"imagej": True, "resolution": (20, 20), "metadata": {"unit": "um"}}
    tifffile.imwrite(tmp_path / "a.tif", SPOTS, **wrong)
    save_kernel(kernel := tmp_path / "k.tif", scenes.lens(0.4), pixel_size=0.1)
    assert run(tmp_path / "a.tif", tmp_path / "out", "--kernel", kernel, "--pixel-size", 0.1) == 0
    result = read(tmp_path / "out/a_deblurred.tif")
    np.testing.assert_allclose(result.array, deconvolve(SPOTS, scenes.lens(0.4)), atol=0.5)
    assert result.pixel_size == pytest.approx((0.1, 0.1))


def test_a_pinhole_is_confocal_and_the_assumed_medium_is_named(tmp_path, capsys):
    assert main(["psf", "-o", str(tmp_path / "a.tif"), *FLAGS, "--pinhole", "1"]) == 0
    expected = psf_from_optics(OPTICS | {"modality": "confocal"})
    np.testing.assert_array_equal(load_kernel(tmp_path / "a.tif"), expected)
    assert "in oil, of index 1.515" in capsys.readouterr().out


@pytest.mark.parametrize(("na", "index"), [(0.95, 1), (1.27, 1.333), (1.45, 1.515), (1.49, 1.515)])
def test_an_objective_is_in_the_medium_that_its_na_is_made_for(na, index):
    optics = OPTICS | {"na": na}
    found, stated = (
        psf_from_optics(one, shape=(9, 9, 9))
        for one in (optics, optics | {"refractive_index": index})
    )
    np.testing.assert_array_equal(found, stated)


@pytest.mark.slow
def test_a_blind_run_says_which_medium_it_assumed():
    optics = scenes.OPTICS | {"refractive_index": None}
    found = deblur(scenes.z_stack(side=32)[0], z_axis=0, optics=optics)
    assert found.optics["refractive_index"] == 1.515
    assert "taken to be in oil" in found.reason


@pytest.mark.parametrize(("depth", "most"), [(10, 0.2), (30, 0.3), (60, 0.55)])
def test_a_deep_psf_has_one_focus(depth, most):
    """Gibson and Lanni's integral gives about 0.1, 0.2 and 0.4 this far from the focus."""
    optics = OPTICS | {"refractive_index": 1.515, "sample_index": 1.333}
    axis = psf_from_optics(optics, shape=(81, 17, 17), depth=depth)[:, 8, 8]
    assert max(axis[:26].max(), axis[55:].max()) < most * axis[40]


def test_a_psf_with_far_too_fine_a_z_step_is_refused():
    psf = ndimage.zoom(scenes.psf_3d(), (3, 1, 1), order=1)
    with pytest.raises(ValueError, match="planes deep"):
        deconvolve(scenes.z_stack()[0], psf, z_axis=0)


def test_hot_pixels_that_were_interpolated_refute_no_psf():
    image = scenes.counted(scenes.cells(), psf := scenes.lens(0.2), 300)[0].astype(float)
    image[10::25, 10::25] += 600
    shifted = ndimage.shift(image, 0.5, order=1, mode="nearest")
    assert np.isfinite(deconvolve(shifted, psf)).all()


def test_the_advice_on_sampling_follows_the_modality():
    oil = {"na": 1.4, "wavelength": 0.52, "excitation": 0.488, "pixel_size": 0.14, "z_step": 0.5}
    wide, confocal = (
        theory.describe_undersampling(Optics(**oil, modality=m), in_3d=True)
        for m in ("widefield", "confocal")
    )
    assert "0.093 µm across and 0.28 µm" in wide
    assert "0.044 µm across and 0.13 µm" in confocal
    sheet = Optics(na=0.3, wavelength=0.52, pixel_size=0.4, z_step=8, sheet_thickness=3)
    assert "along z" in theory.describe_undersampling(sheet, in_3d=True)
