"""3D from the command line."""

import json

import numpy as np
import pytest
import scenes
import tifffile

from napari_dprior import deconvolve, load_kernel, psf_from_optics, save_kernel
from napari_dprior.cli.main import main
from napari_dprior.io import kernel_file

pytestmark = pytest.mark.usefixtures("stand_in")
STACK = scenes.z_stack(side=32)[0]
PSF = scenes.psf_3d()


def write_stack(path, array, axes, **more):
    sizes = {"PhysicalSizeX": 0.08, "PhysicalSizeY": 0.08, "PhysicalSizeZ": 0.2}
    tifffile.imwrite(path, array, ome=True, metadata={"axes": axes, **sizes, **more})
    return path


def test_the_command_takes_optics_from_the_file_and_the_flags(tmp_path, run):
    waves = {"EmissionWavelength": [520, 700], "EmissionWavelengthUnit": ["nm"] * 2}
    both = np.stack([STACK, scenes.z_stack(wavelength=0.7, side=32)[0]], 1)
    source = write_stack(tmp_path / "a.ome.tif", both, "ZCYX", Channel=waves)
    flags = "--3d", "--na", 1.3, "--modality", "widefield"
    assert run(source, tmp_path / "out", *flags) == 0
    note = json.loads((tmp_path / "out/a_deblurred.json").read_text())
    assert note["verdict"] == ["deblurred"] * 2
    given = {"na": 1.3, "modality": "widefield", "pixel_size": 0.08, "z_step": 0.2}
    assert note["options"]["optics"] == [given | {"wavelength": wave} for wave in (0.52, 0.7)]
    latent = tifffile.imread(tmp_path / "out/a_deblurred.ome.tif")
    assert latent.shape == both.shape
    assert latent.max() > 3 * both.max()
    kernel = kernel_file.read_kernel(tmp_path / "out/a_kernel.ome.tif")
    assert (kernel.axes, kernel.z_step) == ("CZYX", pytest.approx(0.2))
    assert run(source, tmp_path / "out", *flags) == 0
    assert "already done" in run.text
    assert (
        run(source, tmp_path / "again", "--3d", "--kernel", tmp_path / "out/a_kernel.ome.tif") == 0
    )
    again = tifffile.imread(tmp_path / "again/a_deblurred.ome.tif")
    assert np.corrcoef(again.ravel(), latent.ravel())[0, 1] > 0.98


def test_a_stack_run_by_planes_gets_a_hint_and_a_plane_run_in_3d_an_error(tmp_path, run, identity):
    assert run(write_stack(tmp_path / "a.ome.tif", STACK, "ZYX"), tmp_path / "out", *identity) == 0
    assert run.text.count("Add --3d") == 1
    tifffile.imwrite(tmp_path / "b.tif", STACK[0])
    assert run(tmp_path / "b.tif", tmp_path / "out", "--3d") == 1
    assert "Leave --3d out" in run.text
    assert run(tmp_path / "b.tif", tmp_path / "out", "--wavelength", 520) == 2
    assert "520 nm is 0.52" in run.text


def test_a_3d_psf_takes_a_stack_into_3d_and_is_resampled_to_the_stack(tmp_path, run):
    source = write_stack(tmp_path / "a.ome.tif", STACK, "ZYX")
    tifffile.imwrite(tmp_path / "plain.tif", PSF)
    save_kernel(
        tmp_path / "fine.tif", PSF.repeat(3, 0), axes="ZYX", pixel_size=0.08, z_step=0.2 / 3
    )
    expected = deconvolve(STACK, PSF, z_axis=0)
    for name in ("plain", "fine"):
        flags = "--kernel", tmp_path / f"{name}.tif"
        assert run(source, tmp_path / name, *flags, "--no-3d") == 1
        assert "--3d" in run.text
        assert run(source, tmp_path / name, *flags) == 0
        assert ("resampled" in run.text) == (name == "fine")
        latent = tifffile.imread(tmp_path / name / "a_deblurred.ome.tif")
        assert np.std(latent - expected) < 0.03 * expected.std()


def test_a_theoretical_psf_and_a_number_of_iterations_treat_samples_alike(tmp_path, run, capsys):
    waves = {"EmissionWavelength": [520, 700], "EmissionWavelengthUnit": ["nm"] * 2}
    source = write_stack(tmp_path / "a.ome.tif", np.stack([STACK] * 2, 1), "ZCYX", Channel=waves)
    command = ["psf", "-o", str(path := tmp_path / "psf.tif"), "--like", str(source)]
    assert main(command) == 2
    assert "needs na" in capsys.readouterr().err
    command += ["--na", "1.3", "--modality", "confocal", "--pinhole", "1", "2"]
    assert main(command) == 0
    optics = scenes.OPTICS | {"modality": "confocal", "wavelength": [0.52, 0.7], "pinhole": [1, 2]}
    np.testing.assert_allclose(load_kernel(path), psf_from_optics(optics), atol=1e-7)
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err
    flags = "--3d", "--kernel", path, "--restoration", "classic"
    assert run(source, tmp_path / "out", *flags, "--iterations", 4) == 0
    note = json.loads((tmp_path / "out/a_deblurred.json").read_text())
    assert note["iterations"] == [4, 4]
    assert run(source, tmp_path / "out", *flags, "--iterations", 5) == 1
    assert "other options" in run.text


def test_psfs_by_depth_go_through_the_kernel_file(tmp_path, run):
    stack, by_depth = scenes.deep_stack(32)[0], scenes.psfs_by_depth()
    source = write_stack(tmp_path / "a.ome.tif", np.stack([stack] * 2, 1), "ZCYX")
    assert run(source, tmp_path / "out", "--3d", "--sample-index", 1.33) == 0
    note = json.loads((tmp_path / "out/a_deblurred.json").read_text())
    assert note["psf_planes"] == list(by_depth.planes)
    (path,) = tmp_path.glob("out/a_kernel*.tif")
    np.testing.assert_array_equal(load_kernel(path)[1], by_depth.at())
    np.testing.assert_array_equal(load_kernel(path, by_depth=True).psfs[1], by_depth.psfs)
    assert run(source, tmp_path / "again", "--3d", "--kernel", path) == 0
    again = tifffile.imread(tmp_path / "again/a_deblurred.ome.tif")
    np.testing.assert_allclose(again[:, 1], deconvolve(stack, by_depth, z_axis=0), rtol=1e-3)


def test_each_channel_takes_a_kernel_of_its_own_and_gives_a_residual(tmp_path, run):
    stack, psfs = scenes.z_stack(side=32)[0], [scenes.psf_3d(), scenes.psf_3d("confocal")[2:-2]]
    both = np.stack([stack] * 2, 1)
    tifffile.imwrite(tmp_path / "a.tif", both, imagej=True, metadata={"axes": "ZCYX"})
    flags = ["--3d", "--residual"]
    for number, psf in enumerate(psfs):
        tifffile.imwrite(tmp_path / f"k{number}.tif", np.float32(psf))
        flags += ["--kernel", tmp_path / f"k{number}.tif"]
    assert run(tmp_path / "a.tif", tmp_path / "out", *flags) == 0
    found = tifffile.imread(tmp_path / "out" / "a_deblurred.tif")
    np.testing.assert_allclose(found[:, 0], deconvolve(stack, psfs[0], z_axis=0), rtol=0.01)
    assert np.abs(found[:, 0] - found[:, 1]).max() > 100
    assert tifffile.imread(tmp_path / "out" / "a_residual.tif")[:, 0].std() == pytest.approx(
        1, abs=0.3
    )
    assert run(tmp_path / "a.tif", tmp_path / "more", *flags, *flags[-2:]) == 1
    assert "3 channels" in run.text
