"""What a write may replace, what it is called, and what it gives away."""

import csv
import errno
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scenes
import tifffile
import zarr
from vendor_files import write_dv

from napari_dprior import drafts, load_kernel, save_kernel
from napari_dprior.cli.main import main
from napari_dprior.io import ome_zarr, record, tiff_writing
from napari_dprior.io.image import Image, plain_axes
from napari_dprior.io.reading import read

pytestmark = pytest.mark.usefixtures("stand_in")
PLANE = np.uint16(3000 * scenes.shaken(64).clip(0) + 100)
PSF_FLAGS = ["--na", "1.4", "--wavelength", "0.52", "--pixel-size", "0.065", "--z-step", "0.2"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (folder := tmp_path / "J Doe" / "patient 17").mkdir(parents=True)
    monkeypatch.chdir(folder)
    Path("in/day2").mkdir(parents=True)
    tifffile.imwrite("in/a.tif", PLANE)
    tifffile.imwrite("in/day2/b.ome.tif", PLANE, metadata={"Name": f"{folder}/b.czi"})
    return folder


def rows():
    with Path("out/dprior_summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir())


@pytest.mark.parametrize("target", ["in", "in/a.tif"])
@pytest.mark.parametrize("command", [["psf", *PSF_FLAGS], ["train", "in", "--steps", "1"]])
def test_no_command_replaces_a_folder_or_a_raw_image(command, target, capsys):
    for more in ([], ["--overwrite"]):
        assert main([*command, "-o", target, *more]) == 2
        assert "--overwrite" not in capsys.readouterr().err
    np.testing.assert_array_equal(tifffile.imread("in/a.tif"), PLANE)


def test_a_kernel_does_not_replace_a_folder():
    with pytest.raises(ValueError, match="is a folder"):
        save_kernel("in", np.ones((3, 3)), overwrite=True)
    assert names("in") == ["a.tif", "day2"]


def test_overwrite_keeps_what_was_added_to_a_result(run, identity):
    ome_zarr.write(Path("in/c.zarr"), Image(PLANE, plain_axes("YX")))
    assert run("in", "out", *identity) == 0
    zarr.open_group("out/c_deblurred.zarr").create_group("labels")
    Path("out/a_deblurred.tif").unlink()
    shutil.copytree("in/day2", "out/a_deblurred.tif")
    assert run("in", "out", *identity, "--overwrite") == 1
    assert "also holds labels" in run.text
    assert "labels" in names("out/c_deblurred.zarr")
    assert names("out/a_deblurred.tif") == ["b.ome.tif"]


def test_a_refused_rerun_keeps_the_table_and_the_report(run, identity):
    assert run("in", "out", *identity) == 0
    before = rows(), Path("out/dprior_report.html").read_bytes()
    assert run("in", "out", *identity, "--smoothness", 2) == 1
    assert (rows(), Path("out/dprior_report.html").read_bytes()) == before
    assert run("in", "out", *identity, "--smoothness", 2, "--overwrite") == 0
    assert len(rows()) == 2


def test_a_full_disk_is_named(run, identity, monkeypatch):
    def write(path, *_):
        raise OSError(errno.ENOSPC, "No space left on device", str(path))

    monkeypatch.setattr(tiff_writing, "write", write)
    assert run("in/a.tif", "out", *identity) == 1
    assert "cannot be written (No space left on device). Free some space" in rows()[0]["reason"]


def test_images_and_the_report_name_no_folder(run, folder):
    save_kernel("k.tif", scenes.shake())
    Path("out").mkdir()
    for name in ("in/c.tif", "out/c_deblurred.tif"):  # This one fails, for a reason with a path.
        shutil.copy("in/a.tif", name)
    assert run(folder / "in", folder / "out", "--kernel", folder / "k.tif") == 1
    for path in Path("out").rglob("*"):
        if path.suffix in (".tif", ".html"):
            assert folder.name.encode() not in path.read_bytes(), path
    assert read(Path("out/day2/b_deblurred.ome.tif")).record["source"] == "day2/b.ome.tif"
    assert "day2/b.ome.tif →" in Path("out/dprior_report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("text", "left"),
    [
        ("/home/J Doe/a.tif is in the way of /mnt/b.", "a.tif is in the way of b."),
        (r"Location=C:\Users\J Doe\a.czi", "Location=a.czi"),
        (r"'\\server\share\a.tif'", "'a.tif'"),
        ("63x/1.4 Oil, day2/a.tif, http://a.org/b/c", "63x/1.4 Oil, day2/a.tif, http://a.org/b/c"),
    ],
)
def test_only_absolute_paths_lose_their_folders(text, left):
    assert record.without_folders(text) == left


def test_an_ome_tiff_is_named_so_and_an_earlier_name_is_recognised(run):
    assert run("in", "out") == 0
    for path in Path("out").rglob("*.tif"):
        with tifffile.TiffFile(path) as file:
            assert file.is_ome == path.name.endswith(".ome.tif")
    for path in list(Path("out/day2").glob("*.ome.tif")):
        path.rename(path.with_name(path.name.replace(".ome", "")))
    note = json.loads((path := Path("out/day2/b_deblurred.json")).read_text())
    del note["files"]
    path.write_text(json.dumps(note))
    assert run("in", "out") == 0
    assert "2 already done" in run.text
    assert run("in", "out", "--overwrite") == 0
    assert [name.partition(".")[2] for name in names("out/day2")].count("ome.tif") == 3
    assert len(names("out/day2")) == 4


def test_psfs_for_imagej_are_read_back_in_their_own_order():
    psfs = np.random.default_rng(0).random((2, 5, 17, 17), np.float32)
    picture = Image(psfs, plain_axes("CZYX"))
    tiff_writing.write_for_imagej(Path("psf.tif"), picture)
    with tifffile.TiffFile("psf.tif") as file:
        assert (file.is_imagej, file.is_ome) == (True, False)
    np.testing.assert_array_equal(load_kernel("psf.tif"), psfs)


@pytest.mark.parametrize("given", [False, True])
def test_what_was_deconvolved_is_already_sharp_unless_forced(run, given):
    save_kernel("k.tif", scenes.shake())
    flags = ["--kernel", "k.tif"] * given
    assert run("in/a.tif", "first", *flags) == 0
    write_dv(path := Path("b.dv"), PLANE[None])
    content = bytearray(path.read_bytes())
    content[304:314] = b"  DECON3D:"
    path.write_bytes(content)
    assert run(["first/a_deblurred.tif", path], "out", *flags) == 0
    assert [row["verdict"] for row in rows()] == ["already sharp"] * 2
    assert "by softWoRx" in rows()[1]["reason"]
    np.testing.assert_array_equal(tifffile.imread("out/b_deblurred.ome.tif").squeeze(), PLANE)
    assert run(["first/a_deblurred.tif", path], "out", *flags, "--force", "--overwrite") == 0
    assert "already sharp" not in [row["verdict"] for row in rows()]


@pytest.mark.parametrize(
    ("header", "is_marked"),
    [
        ("Series004_Lng", True),
        ("cell_cmle", True),
        ("cell 3 - Deconvolved 20 iterations", True),
        ("for deconvolution", False),
        ("not deconvolved", False),
        ("Deconvolved = false", False),
        ("Location = /data/deconvolved/raw.czi", False),
    ],
)
def test_only_a_programs_mark_says_deconvolved(header, is_marked):
    assert bool(record.find_deconvolver(header)) == is_marked


def test_a_long_name_and_a_disk_without_locks_still_work(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(drafts.filelock.FileLock, "acquire", refuse)
    with drafts.locked(path := tmp_path / ("a" * 250)), drafts.drafted(path) as (draft,):
        draft.write_text("done")
    assert [one.read_text() for one in tmp_path.iterdir() if one.is_file()] == ["done"]
