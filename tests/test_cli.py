import json

import imagecodecs
import imageio.v3 as iio
import numpy as np
import pytest
import scenes
import tifffile
import zarr

from napari_dprior import deblur, deconvolve, load_kernel, save_kernel
from napari_dprior.cli import outputs
from napari_dprior.cli.main import main
from napari_dprior.formats import tiff
from napari_dprior.formats.reading import read

PLANE = np.uint16(3000 * scenes.shaken(96).clip(0) + 100)
COLOUR = np.uint8(np.stack([PLANE, PLANE * 0.8, PLANE * 0.5], -1) / 16)


def run(source, out, *flags):
    return main(["deblur", *map(str, np.atleast_1d(source)), "-o", str(out), *map(str, flags)])


@pytest.fixture
def psf(tmp_path):
    save_kernel(tmp_path / "psf.tif", scenes.shake())
    return "--kernel", tmp_path / "psf.tif"


def test_an_imagej_hyperstack_keeps_axes_and_calibration(tmp_path):
    stack = np.stack([[PLANE, PLANE.T]] * 2)
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 0.7}
    tifffile.imwrite(
        tmp_path / "Zelle é.TIF", stack, imagej=True, resolution=(4, 5), metadata=metadata
    )
    assert run(tmp_path / "Zelle é.TIF", tmp_path / "out", "--kernel-size", 15, "--residual") == 0
    for part in outputs.PARTS:
        picture = read(tmp_path / "out" / f"Zelle é_{part}.tif")
        assert picture.axes == "ZCYX"
        assert picture.array.dtype == np.float32
        assert picture.steps == {"X": (0.25, "um"), "Y": (0.2, "um"), "Z": (0.7, "um")}
    note = json.loads((tmp_path / "out" / "Zelle é_deblurred.json").read_text())
    with tifffile.TiffFile(tmp_path / "out" / "Zelle é_deblurred.tif") as file:
        assert json.loads(file.imagej_metadata["Info"])["dprior"] == note
        np.testing.assert_array_equal(file.asarray(), deblur(stack, **note["options"]).latent)
    assert note["verdict"] == [["deblurred"] * 2] * 2
    assert (note["format_version"], note["model"]["name"]) == (1, "narrow")


def test_ome_tiff_keeps_its_calibration_and_channel_names(tmp_path, psf):
    metadata = {
        "axes": "CYX",
        "PhysicalSizeX": 65,
        "PhysicalSizeXUnit": "nm",
        "PhysicalSizeY": 0.065,
    }
    metadata["Channel"] = {"Name": ["DAPI", "GFP"]}
    tifffile.imwrite(tmp_path / "a.ome.tif", np.stack([PLANE] * 2), metadata=metadata)
    assert run(tmp_path / "a.ome.tif", tmp_path / "out", *psf, "--keep-dtype") == 0
    picture = read(tmp_path / "out" / "a_deblurred.tif")
    assert picture.steps == {"X": (65, "nm"), "Y": (0.065, "µm")}
    assert picture.extras == {"Channel": {"Name": ["DAPI", "GFP"]}}
    np.testing.assert_array_equal(picture.array[1], deconvolve(PLANE, scenes.shake()).round())
    assert picture.array.dtype == np.uint16


def test_colour_formats(tmp_path):
    source = tmp_path / "in"
    source.mkdir()
    planar = {"planarconfig": "separate", "photometric": "rgb", "tile": (32, 32)}
    tifffile.imwrite(source / "planar.tif", np.moveaxis(COLOUR, -1, 0), compression="lzw", **planar)
    colours = np.uint16(np.outer([257, 200, 100], np.arange(256)))
    tifffile.imwrite(
        source / "palette.tif", COLOUR[..., 0], colormap=colours, photometric="palette"
    )
    (source / "deep.png").write_bytes(imagecodecs.png_encode(np.uint16(COLOUR) * 200))
    iio.imwrite(source / "photo.JPG", COLOUR, extension=".jpg", quality=98)
    assert run(source, tmp_path / "out", "--kernel-size", 15) == 0
    for name, gain in {"planar": 1, "palette": 1, "deep": 200, "photo": 1}.items():
        latent = read(tmp_path / "out" / f"{name}_deblurred.tif")
        assert latent.axes == ("SYX" if name == "planar" else "YXS")
        red = latent.array.take(0, latent.axes.index("S"))
        assert red.mean() == pytest.approx(gain * COLOUR[..., 0].mean(), rel=0.02)
        assert load_kernel(tmp_path / "out" / f"{name}_kernel.tif").shape == (15, 15)


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_large_tiff_is_streamed(tmp_path, psf, monkeypatch, compression):
    monkeypatch.setattr(tiff, "MOST_BYTES_AT_ONCE", 10)
    stack = np.stack([PLANE, PLANE.T])
    tifffile.imwrite(
        tmp_path / "a.tif", stack, imagej=True, metadata={"axes": "TYX"}, compression=compression
    )
    assert run(tmp_path / "a.tif", tmp_path / "out", *psf) == 0
    written = tifffile.imread(tmp_path / "out" / "a_deblurred.tif")
    np.testing.assert_allclose(written, deconvolve(stack, scenes.shake()), atol=1)


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr(tmp_path, version):
    group = zarr.open_group(tmp_path / "a.ome.zarr", mode="w", zarr_format=version)
    group.create_array("0", data=np.stack([PLANE] * 2))
    moves = [
        {"type": "scale", "scale": [2, 0.5, 0.5]},
        {"type": "translation", "translation": [0, 3, 4]},
    ]
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    ome = {
        "multiscales": [
            {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": moves}]}
        ]
    }
    group.attrs.update(ome if version == 2 else {"ome": ome})
    for flags in ((), ("--overwrite",)):
        assert run(tmp_path, tmp_path / "out", "--shared-kernel", *flags) == 0
    written = zarr.open_group(tmp_path / "out" / "a_deblurred.zarr", mode="r")
    scales = written.attrs.get("ome", written.attrs)["multiscales"][0]
    assert (scales["axes"], scales["datasets"]) == (axes, ome["multiscales"][0]["datasets"])
    assert scenes.gain((written["0"][1] - 100) / 3000, scenes.shaken(96), scenes.photograph(96)) > 2
    assert len(list((tmp_path / "out").iterdir())) == 4


def test_a_nonuniform_grid_is_written_whole(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PLANE)
    assert run(tmp_path / "a.tif", tmp_path / "out", "--mode", "nonuniform") == 0
    grid = load_kernel(tmp_path / "out" / "a_kernel.tif")
    np.testing.assert_array_equal(grid, deblur(PLANE, mode="nonuniform").kernel)


def test_a_corrupt_file_is_reported_and_the_rest_go_on(tmp_path, psf, capsys):
    tifffile.imwrite(tmp_path / "good.tif", PLANE)
    (tmp_path / "bad.tif").write_bytes((tmp_path / "good.tif").read_bytes()[:3000])
    sources = [tmp_path / name for name in ("bad.tif", "absent.tif", "good.tif")]
    assert run(sources, tmp_path / "out", *psf) == 1
    errors = capsys.readouterr().err
    assert "bad.tif: failed" in errors
    assert "absent.tif: failed" in errors
    assert {p.name for p in (tmp_path / "out").iterdir()} == {
        "good_deblurred.tif",
        "good_deblurred.json",
    }


def test_inputs_of_one_name_do_not_collide_even_across_runs(tmp_path, psf):
    sources = [tmp_path / folder / "x.tif" for folder in "abc"]
    for number, source in enumerate(sources):
        source.parent.mkdir()
        tifffile.imwrite(source, PLANE + 10_000 * number)
    assert (
        run(sources[:2], tmp_path / "out", *psf) == run(sources[:0:-1], tmp_path / "out", *psf) == 0
    )
    means = [tifffile.imread(path).mean() for path in (tmp_path / "out").glob("*.tif")]
    assert sorted(round((mean - PLANE.mean()) / 10_000) for mean in means) == [0, 1, 2]


def test_nothing_is_overwritten_unless_asked(tmp_path, psf, capsys):
    tifffile.imwrite(tmp_path / "a.tif", PLANE)
    target = tmp_path / "out" / "a_deblurred.tif"
    assert run(tmp_path / "a.tif", target.parent, *psf) == 0
    target.write_bytes(b"edited by the user")
    assert run(tmp_path / "a.tif", target.parent, *psf) == 0
    assert "skipped" in capsys.readouterr().out
    assert run(tmp_path / "a.tif", target.parent, *psf, "--smoothness", 2) == 1
    assert target.read_bytes() == b"edited by the user"
    assert run(tmp_path / "a.tif", target.parent, *psf, "--overwrite") == 0
    assert tifffile.imread(target).shape == PLANE.shape


def test_an_interrupted_run_leaves_no_half_files_and_is_finished_by_a_rerun(tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "a.tif", PLANE)
    publish = outputs.publish

    def interrupted(path):
        if "kernel" in path.name:
            raise KeyboardInterrupt
        publish(path)

    with monkeypatch.context() as patch:
        patch.setattr(outputs, "publish", interrupted)
        assert run(tmp_path, tmp_path) == 130
    assert len(list(tmp_path.iterdir())) == 3
    assert run(tmp_path, tmp_path) == 0
    assert len(list(tmp_path.iterdir())) == 5
