import csv
import json
import os
import shutil
import subprocess
import sysconfig
from pathlib import Path

import dask.array as da
import imagecodecs
import imageio.v3 as iio
import numpy as np
import pytest
import scenes
import tifffile
import zarr

from napari_dprior import deblur, deconvolve, drafts, load_kernel, save_kernel
from napari_dprior.batch import outputs, processing
from napari_dprior.io import arrays
from napari_dprior.io.reading import read
from napari_dprior.io.record import for_sharing
from napari_dprior.networks import weight_files

pytestmark = pytest.mark.usefixtures("stand_in")
PLANE = np.uint16(3000 * scenes.shaken(96).clip(0) + 100)
COLOUR = np.uint8(np.stack([PLANE, PLANE * 0.8, PLANE * 0.5], -1) / 16)


@pytest.fixture
def psf(tmp_path):
    save_kernel(tmp_path / "psf.tif", scenes.shake())
    return "--kernel", tmp_path / "psf.tif"


def test_an_imagej_hyperstack_keeps_axes_and_calibration(run, tmp_path):
    stack = np.stack([[PLANE, PLANE.T]] * 2)
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 0.7}
    tifffile.imwrite(
        tmp_path / "Zelle é.TIF", stack, imagej=True, resolution=(4, 5), metadata=metadata
    )
    assert run(tmp_path / "Zelle é.TIF", tmp_path / "out", "--kernel-size", 15, "--residual") == 0
    for part in outputs.PARTS:
        picture = read(tmp_path / "out" / f"Zelle é_{part}.tif")
        assert picture.letters == "ZCYX"
        assert picture.array.dtype == np.float32
        assert [axis.microns for axis in picture.axes] == [0.7, None, 0.2, 0.25]
    note = json.loads((tmp_path / "out" / "Zelle é_deblurred.json").read_text())
    with tifffile.TiffFile(tmp_path / "out" / "Zelle é_deblurred.tif") as file:
        assert json.loads(file.imagej_metadata["Info"])["dprior"] == for_sharing(note)
        np.testing.assert_array_equal(file.asarray(), deblur(stack, **note["options"]).latent)
    assert note["verdict"] == [["deblurred"] * 2] * 2
    assert (note["format_version"], note["model"]["name"]) == (1, "narrow")


def test_ome_tiff_keeps_its_calibration_and_channel_names(run, tmp_path, psf):
    metadata = {
        "axes": "CYX",
        "PhysicalSizeX": 65,
        "PhysicalSizeXUnit": "nm",
        "PhysicalSizeY": 0.065,
    }
    metadata["Channel"] = {"Name": ["DAPI", "GFP"]}
    tifffile.imwrite(tmp_path / "a.ome.tif", np.stack([PLANE] * 2), metadata=metadata)
    assert run(tmp_path / "a.ome.tif", tmp_path / "out", *psf, "--keep-dtype") == 0
    picture = read(tmp_path / "out" / "a_deblurred.ome.tif")
    assert [(axis.step, axis.unit) for axis in picture.axes[1:]] == [(0.065, "µm"), (65, "nm")]
    assert [channel.name for channel in picture.channels] == ["DAPI", "GFP"]
    np.testing.assert_array_equal(picture.array[1], deconvolve(PLANE, scenes.shake()).round())
    assert picture.array.dtype == np.uint16


def test_colour_formats(run, tmp_path):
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
        latent = read(tmp_path / "out" / f"{name}_deblurred.ome.tif")
        assert latent.letters == ("SYX" if name == "planar" else "YXS")
        red = latent.array.take(0, latent.letters.index("S"))
        assert red.mean() == pytest.approx(gain * COLOUR[..., 0].mean(), rel=0.02)
        assert load_kernel(tmp_path / "out" / f"{name}_kernel.tif").shape == (15, 15)


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_large_tiff_is_streamed(run, tmp_path, psf, monkeypatch, compression):
    monkeypatch.setattr(arrays, "MAX_BYTES_AT_ONCE", 10)
    stack = np.stack([PLANE, PLANE.T])
    tifffile.imwrite(
        tmp_path / "a.tif", stack, imagej=True, metadata={"axes": "TYX"}, compression=compression
    )
    restore, runs = processing.run, []
    monkeypatch.setattr(
        processing, "run", lambda *a, **k: runs.append(restore(*a, **k)) or runs[-1]
    )
    compute, sizes = da.Array.compute, []
    monkeypatch.setattr(da.Array, "compute", lambda a, **k: sizes.append(a.size) or compute(a, **k))
    assert run(tmp_path / "a.tif", tmp_path / "out", *psf) == 0
    assert [type(one.result.latent) for one in runs] == [da.Array]
    assert max(sizes, default=0) < stack.size
    written = tifffile.imread(tmp_path / "out" / "a_deblurred.tif")
    np.testing.assert_allclose(written, deconvolve(stack, scenes.shake()), atol=1)


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr(run, tmp_path, version):
    group = zarr.open_group(tmp_path / "a.ome.zarr", mode="w", zarr_format=version)
    group.create_array("0", shape=(2, *PLANE.shape), dtype=PLANE.dtype)[:] = np.stack([PLANE] * 2)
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
    assert len(list((tmp_path / "out").iterdir())) == 7


def test_a_nonuniform_grid_is_written_whole(run, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PLANE)
    assert run(tmp_path / "a.tif", tmp_path / "out", "--mode", "nonuniform") == 0
    grid = load_kernel(tmp_path / "out" / "a_kernel.tif")
    np.testing.assert_array_equal(grid, deblur(PLANE, mode="nonuniform").kernel)


def test_a_corrupt_file_is_reported_and_the_rest_go_on(run, tmp_path, psf):
    tifffile.imwrite(tmp_path / "good.tif", PLANE)
    (tmp_path / "bad.tif").write_bytes((tmp_path / "good.tif").read_bytes()[:3000])
    sources = [tmp_path / name for name in ("bad.tif", "absent.tif", "good.tif")]
    assert run(sources, tmp_path / "out", *psf) == 1
    errors = run.text
    assert "bad.tif: failed" in errors
    assert "absent.tif: failed" in errors
    assert {p.name for p in (tmp_path / "out").iterdir()} == {
        ".dprior_pictures.json",
        "good_deblurred.tif",
        "good_deblurred.json",
        "dprior_report.html",
        "dprior_summary.csv",
    }


def test_inputs_of_one_name_do_not_collide_even_across_runs(run, tmp_path, psf):
    sources = [tmp_path / folder / "x.tif" for folder in "abc"]
    for number, source in enumerate(sources):
        source.parent.mkdir()
        tifffile.imwrite(source, PLANE + 10_000 * number)
    assert (
        run(sources[:2], tmp_path / "out", *psf) == run(sources[:0:-1], tmp_path / "out", *psf) == 0
    )
    means = [tifffile.imread(path).mean() for path in (tmp_path / "out").glob("*.tif")]
    assert sorted(round((mean - PLANE.mean()) / 10_000) for mean in means) == [0, 1, 2]


def test_nothing_is_overwritten_unless_asked(run, tmp_path, psf):
    tifffile.imwrite(tmp_path / "a.tif", PLANE)
    target = tmp_path / "out" / "a_deblurred.tif"
    assert run(tmp_path / "a.tif", target.parent, *psf) == 0
    target.write_bytes(b"edited by the user")
    assert run(tmp_path / "a.tif", target.parent, *psf) == 0
    assert "skipped" in run.text
    assert run(tmp_path / "a.tif", target.parent, *psf, "--smoothness", 2) == 1
    assert target.read_bytes() == b"edited by the user"
    assert run(tmp_path / "a.tif", target.parent, *psf, "--overwrite") == 0
    assert tifffile.imread(target).shape == PLANE.shape


def test_an_interrupted_run_leaves_no_half_files_and_is_finished_by_a_rerun(
    run, tmp_path, monkeypatch
):
    tifffile.imwrite(tmp_path / "a.tif", PLANE)
    publish = drafts.publish

    def interrupted(draft, path):
        if "_kernel." in path.name:
            raise KeyboardInterrupt
        publish(draft, path)

    with monkeypatch.context() as patch:
        patch.setattr(drafts, "publish", interrupted)
        assert run(tmp_path, tmp_path) == 130
    assert len(list(tmp_path.iterdir())) == 4
    assert run(tmp_path, tmp_path) == 0
    assert len(list(tmp_path.iterdir())) == 9


@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
def test_a_rerun_notices_changed_pixels_and_not_a_mere_copy(run, tmp_path, identity, name):
    def write(plane):
        if name == "a.zarr":
            zarr.create_array(tmp_path / name, data=plane, overwrite=True)
        else:
            tifffile.imwrite(tmp_path / name, plane)
            os.utime(tmp_path / name, (1e9, 1e9))
        return run(tmp_path / name, tmp_path / "out", *identity)

    assert write(PLANE) == write(PLANE) == 0
    assert "already done" in run.text
    assert write(PLANE[::-1]) == 1
    assert "from other data" in run.text


def test_a_rerun_notices_new_weights_at_the_same_path(run, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PLANE * 0)
    for code, model in enumerate(("narrow", "wide")):
        shutil.copy(weight_files.classifier_path(model), tmp_path / "mine")
        assert run(tmp_path / "a.tif", tmp_path / "out", "--model", tmp_path / "mine") == code
    assert "from other weights" in run.text


def test_what_the_first_release_finished_is_skipped_unless_its_size_is_wrong(run, tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "stored" / "batch_v1", tmp_path / "batch")
    note = json.loads((folder / "a_deblurred.json").read_text())
    (folder / "a_deblurred.json").write_text(json.dumps(note | {"source": str(folder / "a.tif")}))
    assert run(folder, folder, "--kernel-size", 5) == 0
    assert "1 already done" in run.text
    assert read(folder / "a_deblurred.tif").record == note
    tifffile.imwrite(folder / "a_deblurred.tif", np.float32(PLANE))
    assert run(folder, folder, "--kernel-size", 5) == 1


def test_the_summary_has_a_row_for_each_plane_and_names_what_was_passed_over(run, tmp_path):
    (source := tmp_path / "in").mkdir()
    tifffile.imwrite(source / "=1E5.tif", np.stack([PLANE, 0 * PLANE]), imagej=True)
    (source / "notes.txt").touch()
    (source / "bad.png").touch()
    assert run(source, tmp_path / "out", "--kernel-size", 15) == 1
    assert "notes.txt: skipped" in run.text
    assert "Planes: 1 deblurred, 1 unreliable." in run.text
    tifffile.imwrite(tmp_path / "later.tif", 0 * PLANE)
    assert run(tmp_path / "later.tif", tmp_path / "out") == 0
    with (tmp_path / "out" / "dprior_summary.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [(Path(row["source"]).name, row["plane"], row["verdict"]) for row in rows] == [
        ("notes.txt", "", "skipped"),
        ("=1E5.tif", "C=0", "deblurred"),
        ("=1E5.tif", "C=1", "unreliable"),
        ("bad.png", "", "failed"),
        ("later.tif", "", "unreliable"),
    ]
    assert rows[1]["result"] == "./=1E5_deblurred.tif"


def test_the_installed_command_keeps_warnings_off_the_progress_bar(run, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PLANE)
    save_kernel(tmp_path / "k.tif", np.roll(scenes.disc(2), 4, 0))
    command = Path(sysconfig.get_path("scripts")) / "dprior"
    flags = "deblur", "a.tif", "-o", "out", "--kernel", "k.tif", "--restoration", "classic"
    done = subprocess.run([command, *flags], cwd=tmp_path, capture_output=True, text=True)
    (line,) = (line for line in done.stderr.splitlines() if "warning" in line.lower())
    assert line.startswith(str(tmp_path.resolve() / "a.tif"))
    note = json.loads((tmp_path / "out" / "a_deblurred.json").read_text())
    assert (done.returncode, note["options"]["restoration"]) == (0, "classic")
