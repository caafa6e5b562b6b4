"""3D from the command line."""

import json

import numpy as np
import pytest
import scenes
import tifffile

from napari_dprior import deconvolve, save_kernel
from napari_dprior.formats import kernel_file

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
    latent = tifffile.imread(tmp_path / "out/a_deblurred.tif")
    assert latent.shape == both.shape
    assert latent.max() > 3 * both.max()
    kernel = kernel_file.read_kernel(tmp_path / "out/a_kernel.tif")
    assert (kernel.axes, kernel.z_step) == ("CZYX", pytest.approx(0.2))
    assert run(source, tmp_path / "out", *flags) == 0
    assert "already done" in run.text
    assert run(source, tmp_path / "again", "--3d", "--kernel", tmp_path / "out/a_kernel.tif") == 0
    again = tifffile.imread(tmp_path / "again/a_deblurred.tif")
    assert np.corrcoef(again.ravel(), latent.ravel())[0, 1] > 0.98


def test_a_stack_run_by_planes_gets_a_hint_and_a_plane_run_in_3d_an_error(tmp_path, run, identity):
    assert run(write_stack(tmp_path / "a.ome.tif", STACK, "ZYX"), tmp_path / "out", *identity) == 0
    assert run.text.count("Add --3d") == 1
    tifffile.imwrite(tmp_path / "b.tif", STACK[0])
    assert run(tmp_path / "b.tif", tmp_path / "out", "--3d") == 1
    assert "Leave --3d out" in run.text
    assert run(tmp_path / "b.tif", tmp_path / "out", "--wavelength", 520) == 2
    assert "520 nm is 0.52" in run.text


def test_a_3d_psf_needs_the_flag_and_is_resampled_to_the_stack(tmp_path, run):
    source = write_stack(tmp_path / "a.ome.tif", STACK, "ZYX")
    tifffile.imwrite(tmp_path / "plain.tif", PSF)
    save_kernel(
        tmp_path / "fine.tif", PSF.repeat(3, 0), axes="ZYX", pixel_size=0.08, z_step=0.2 / 3
    )
    expected = deconvolve(STACK, PSF, z_axis=0)
    for name in ("plain", "fine"):
        flags = "--kernel", tmp_path / f"{name}.tif"
        assert run(source, tmp_path / name, *flags) == 1
        assert "--3d" in run.text
        assert run(source, tmp_path / name, *flags, "--3d") == 0
        assert ("resampled" in run.text) == (name == "fine")
        latent = tifffile.imread(tmp_path / name / "a_deblurred.tif")
        assert np.std(latent - expected) < 0.03 * expected.std()
