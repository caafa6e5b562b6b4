"""A batch loses nothing of the user's, and one bad entry never stops it."""

import contextlib
import csv
import json
import os
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import scenes
import tifffile

from napari_dprior import deconvolve, drafts, save_kernel
from napari_dprior.batch import page, work
from napari_dprior.cli.commands import Console
from napari_dprior.cli.main import main
from napari_dprior.io import arrays, tiff_writing
from napari_dprior.io.reading import read
from napari_dprior.io.record import for_sharing

pytestmark = pytest.mark.usefixtures("stand_in")
PLANE = np.uint16(3000 * scenes.shaken(96).clip(0) + 100)


@pytest.fixture
def source(tmp_path):
    (tmp_path / "in").mkdir()
    tifffile.imwrite(tmp_path / "in" / "a.tif", PLANE)
    return tmp_path / "in"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def rows_of(folder, name="dprior_summary.csv"):
    with (folder / name).open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def names_in(folder):
    return sorted(path.name for path in folder.iterdir() if path.name != page.CACHE)


def refusing(monkeypatch, method, name):
    """Deny access to one path. The tests may run as root, whom no permission stops."""
    real = getattr(Path, method)

    def guarded(path, *arguments, **keywords):
        if name in (path.name, *(getattr(other, "name", "") for other in arguments)):
            raise PermissionError(13, "Permission denied")
        return real(path, *arguments, **keywords)

    monkeypatch.setattr(Path, method, guarded)


@pytest.mark.parametrize("same_input", [True, False])
def test_a_second_run_waits_for_the_first(source, out, identity, tmp_path, monkeypatch, same_input):
    other = source if same_input else tmp_path / "other"
    other.mkdir(exist_ok=True)
    if not same_input:
        tifffile.imwrite(other / "a.tif", PLANE[::-1])
    waiting, codes, written = threading.Event(), [], []
    flags = ["-o", str(out), *map(str, identity)]
    second = threading.Thread(target=lambda: codes.append(main(["deblur", str(other), *flags])))
    write = tiff_writing.write

    def write_while_the_second_starts(*arguments):
        written.append(arguments[0])
        if len(written) == 1:
            second.start()
            assert waiting.wait(60)
        write(*arguments)

    monkeypatch.setattr(tiff_writing, "write", write_while_the_second_starts)
    monkeypatch.setattr(Console, "say", lambda self, line, **_: "waiting" in line and waiting.set())
    monkeypatch.setattr(
        Console, "notices", lambda *_: contextlib.nullcontext([])
    )  # They are global.
    codes.append(main(["deblur", str(source), *flags]))
    second.join()
    assert (codes, len(written), len(rows_of(out))) == ([0, 0], *[2 - same_input] * 2)
    np.testing.assert_array_equal(tifffile.imread(out / "a_deblurred.tif"), PLANE)
    assert not [name for name in names_in(out) if name.startswith(".")]


def test_two_drafts_of_one_file_never_mix(tmp_path):
    with drafts.drafted(tmp_path / "a") as (first,):
        first.write_text("first")
        with drafts.drafted(tmp_path / "a") as (second,):
            second.write_text("second")
    assert (tmp_path / "a").read_text() == "first"


def test_the_drafts_of_a_killed_run_are_removed(run, source, out, identity):
    out.mkdir()
    (out / ".a_deblurred.tif.0123abcd.partial").touch()
    assert run(source, out, *identity) == 0
    assert len(names_in(out)) == 4


@pytest.mark.parametrize("name", ["a_activation.tif", "a_deblurred.json"])
def test_overwrite_spares_a_file_that_no_record_claims(run, source, out, identity, name):
    assert run(source, out, *identity) == 0
    (out / name).write_text('{"mine": 1}')
    assert run(source, out, "--overwrite") == 1
    assert "no record claims it" in run.text
    assert (out / name).read_text() == '{"mine": 1}'


@pytest.mark.parametrize("release", ["this", "earlier"])
def test_overwrite_leaves_no_part_of_the_earlier_run(run, source, out, identity, release):
    assert run(source, out, "--residual") == 0
    if release == "earlier":
        note = json.loads((out / "a_deblurred.json").read_text())
        del note["parts"]
        (out / "a_deblurred.json").write_text(json.dumps(note))
    assert run(source, out, *identity, "--overwrite") == 0
    assert names_in(out) == [
        "a_deblurred.json",
        "a_deblurred.tif",
        "dprior_kernels.safetensors",
        "dprior_report.html",
        "dprior_summary.csv",
    ]


def test_overwrite_keeps_the_kernel_that_it_is_given(run, source, out):
    assert (
        run(source, out) == run(source, out, "--overwrite", "--kernel", out / "a_kernel.tif") == 0
    )
    assert (out / "a_kernel.tif").exists()
    assert not (out / "a_activation.tif").exists()


@pytest.mark.parametrize("lazy", [False, True])
def test_keep_dtype_says_how_much_it_clipped(run, out, tmp_path, monkeypatch, lazy):
    monkeypatch.setattr(arrays, "MAX_BYTES_AT_ONCE", 10 if lazy else 2**28)
    counts = scenes.counted(scenes.spots()[0], scenes.lens(0.4), 3000, 0)[0]
    dim = np.uint8(240 * (counts - counts.min()) / np.ptp(counts))
    tifffile.imwrite(tmp_path / "a.tif", dim)
    save_kernel(tmp_path / "k.tif", scenes.lens(0.4))
    assert run(tmp_path / "a.tif", out, "--kernel", tmp_path / "k.tif", "--keep-dtype") == 0
    full, written = deconvolve(dim, scenes.lens(0.4)).round(), read(out / "a_deblurred.tif")
    lost = 1 - int(written.array.sum()) / full.sum()
    assert lost > 0.02
    assert written.record["clipped"]["light"] == pytest.approx(lost, rel=0.05)
    assert written.record == for_sharing(json.loads((out / "a_deblurred.json").read_text()))
    assert float(rows_of(out)[0]["clipped_light"]) == pytest.approx(lost, rel=0.05)
    assert "% of the light" in run.text
    assert len(names_in(out)) == 4


def test_bad_entries_do_not_stop_the_rest(run, source, out, identity, monkeypatch):
    (source / "0 closed").mkdir()
    refusing(monkeypatch, "iterdir", "0 closed")
    (source / "1 loop.tif").symlink_to("1 loop.tif")
    (source / "2 up").symlink_to(source)
    os.mkfifo(source / "3 pipe.tif")
    source.joinpath(*"d" * 40).mkdir(parents=True)
    assert run(source, out, *identity) == 1
    assert "4 failed, 1 skipped, 1 done" in run.text
    assert all(row["reason"] for row in rows_of(out) if row["verdict"] == "failed")


def test_an_error_without_words_gets_some(run, source, out, identity, monkeypatch):
    def exhaust(*_):
        raise MemoryError

    monkeypatch.setattr(work, "restore", exhaust)
    assert run(source, out, *identity) == 1
    assert "failed. There is not enough memory" in run.text


def test_a_link_is_named_and_typed_by_its_own_name(run, source, out, identity, tmp_path):
    from PIL import Image

    Image.fromarray(PLANE).save(tmp_path / "3fa9", "PNG")
    (source / "cells.png").symlink_to(tmp_path / "3fa9")
    assert run(source, out, *identity) == 0
    np.testing.assert_array_equal(tifffile.imread(out / "cells_deblurred.tif"), PLANE)


@pytest.mark.parametrize("moved", ["all", "inputs"])
def test_a_project_that_has_moved_is_recognised(run, source, identity, tmp_path_factory, moved):
    out = source.parent / "out"
    assert run(source, out, *identity) == 0
    new = tmp_path_factory.mktemp("new")
    shutil.move(source, new / "in")
    out = shutil.move(out, new / "out") if moved == "all" else out
    assert run(new / "in", out, *identity) == 0
    assert "1 already done" in run.text
    assert (len(names_in(out)), len(rows_of(out))) == (4, 1)
    if moved == "all":
        tifffile.imwrite(new / "in" / "a.tif", PLANE[::-1])
        assert run(new / "in", out, *identity) == 1


def test_an_output_that_cannot_be_written_is_refused_before_any_work(run, source, monkeypatch):
    monkeypatch.setattr(work, "restore", pytest.fail)
    assert run(source, source / "a.tif" / "out") == 2
    assert "Results cannot be written" in run.text


def test_a_table_that_is_in_use_fails_nothing(run, source, out, identity, monkeypatch):
    refusing(monkeypatch, "replace", "dprior_summary.csv")
    assert run(source, out, *identity) == 0
    assert "a spreadsheet may have it open" in run.text
    assert len(rows_of(out, "dprior_summary_2.csv")) == 1
