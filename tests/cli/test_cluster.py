"""``--scheduler``, on a cluster of processes on this machine."""

import json
import sys
import threading

import dask
import numpy as np
import pytest
import scenes
import tifffile
import zarr
from distributed import LocalCluster

from napari_dprior import CancelledError, save_kernel
from napari_dprior.arrays import blocks
from napari_dprior.batch import cluster, figures, work
from napari_dprior.batch.batch import Batch
from napari_dprior.batch.summary import Listener
from napari_dprior.io import arrays
from napari_dprior.io.protocol import Protocol
from napari_dprior.io.reading import read
from napari_dprior.progress import Monitor

pytestmark = pytest.mark.slow
SMALL = np.uint16(3000 * scenes.shaken(96).clip(0) + 100)
LARGE = np.tile(SMALL, (3, 5))
BYTES, ELEMENTS = 2 * SMALL.nbytes, 60_000
# Each worker takes LARGE for a file beyond its memory, and dies as it writes a block if it finds a
# file that asks for that. A "helper" writes blocks of a file that another worker leads.
PRELOAD = f"""
import contextlib, os, pathlib
from napari_dprior.arrays import blocks
from napari_dprior.batch import work
from napari_dprior.io import arrays

arrays.MAX_BYTES_AT_ONCE, blocks.MAX_ELEMENTS[2] = {BYTES}, {ELEMENTS}
folder = pathlib.Path(FOLDER)

leading = []

def led(*arguments, write=work.Work._write):
    leading.append(True)
    try:
        return write(*arguments)
    finally:
        leading.pop()

work.Work._write = led

def watched(*arguments, write=arrays.MappedTarget.write, **flush):
    role = "leader" if leading else "helper"
    with contextlib.suppress(FileNotFoundError):
        (folder / f"die-{{role}}").unlink()
        os._exit(1)
    write(*arguments, **flush)

arrays.MappedTarget.write = watched
"""


@pytest.fixture(scope="module")
def signs(tmp_path_factory):
    return tmp_path_factory.mktemp("signs")


@pytest.fixture(scope="module")
def workers(signs):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    preload = PRELOAD.replace("FOLDER", repr(str(signs)))
    # On a busy machine, a killed worker needs longer to start again than the cluster would wait.
    patience = dask.config.set({"distributed.deploy.lost-worker-timeout": "10m"})
    with patience, LocalCluster(n_workers=2, preload=preload, **options) as workers:
        yield workers


@pytest.fixture
def address(workers):
    workers.wait_for_workers(2, 180)  # One may have been killed, and be starting again.
    return workers.scheduler_address


@pytest.fixture
def scans(tmp_path, monkeypatch):
    """Paths are relative, which the workers would read from another folder."""
    monkeypatch.setattr(arrays, "MAX_BYTES_AT_ONCE", BYTES)
    monkeypatch.setitem(blocks.MAX_ELEMENTS, 2, ELEMENTS)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scans").mkdir()
    tifffile.imwrite("scans/large.tif", LARGE)
    save_kernel("psf.tif", scenes.shake())
    return tmp_path / "scans"


def assert_same_results(folder, other):
    names = sorted(path.name for path in folder.iterdir())
    assert names == sorted(path.name for path in other.iterdir())
    for name in filter(lambda name: name.endswith((".tif", ".zarr")), names):
        first, second = (np.asarray(read(f / name).array) for f in (folder, other))
        np.testing.assert_allclose(first, second, rtol=0.01, atol=2)


def test_a_folder_comes_out_as_on_one_machine(address, scans, run, tmp_path, monkeypatch):
    tifffile.imwrite(scans / "small.tif", np.uint8(SMALL // 12))
    zarr.create_array(scans / "store.zarr", data=LARGE, chunks=(100, 100))
    (scans / "broken.tif").write_bytes((scans / "large.tif").read_bytes()[:5000])
    flags = "--kernel", "psf.tif", "--keep-dtype"
    assert run("scans", "here", *flags) == 1
    said = run.text
    monkeypatch.setattr(work, "restore", pytest.fail)
    monkeypatch.setattr(figures, "_figures", pytest.fail)
    monkeypatch.setattr(arrays.MappedTarget, "__setitem__", pytest.fail)
    assert run("scans", "there", *flags, "--scheduler", address) == 1
    assert "1 failed" in run.text
    assert "It is incomplete" in said
    assert run.text.count("It is incomplete") == 1
    assert run.text.count("warning") == said.count("warning") > 0
    assert_same_results(tmp_path / "there", tmp_path / "here")
    record = json.loads((tmp_path / "there" / "large_deblurred.json").read_text())
    assert record["kernel"] == str(tmp_path / "psf.tif")
    pages = [(tmp_path / name / "dprior_report.html").read_text() for name in ("here", "there")]
    assert pages[1].count("data:image/webp") == pages[0].count("data:image/webp") > 0
    run("scans", "here", *flags, "--scheduler", address)
    assert "3 already done" in run.text


def test_a_plane_to_a_file_is_joined_on_the_workers(address, scans, run, tmp_path):
    (tmp_path / "export").mkdir()
    for time_point in range(3):
        tifffile.imwrite(f"export/cell_t{time_point}.tif", SMALL)
    assert run("export", "there", "--kernel", "psf.tif", "--scheduler", address) == 0, run.text
    assert read(tmp_path / "there" / "cell_deblurred.tif").array.shape == (3, *SMALL.shape)


def test_a_stack_is_deblurred_blindly_in_3d(address, scans, run, tmp_path):
    stack = scenes.z_stack()[0]
    tifffile.imwrite("stack.tif", np.uint16(stack), imagej=True, metadata={"axes": "ZYX"})
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in scenes.OPTICS.items()]
    assert run("stack.tif", "there", "--3d", *flags, "--scheduler", address) == 0, run.text
    latent = np.asarray(read(tmp_path / "there" / "stack_deblurred.tif").array)
    assert scenes.volume_gain(latent) > 3


@pytest.mark.parametrize("role", ["helper", "leader"])
def test_a_killed_worker_loses_nothing(address, signs, scans, run, tmp_path, role):
    assert run("scans", "here", "--kernel", "psf.tif") == 0
    (signs / f"die-{role}").touch()
    assert run("scans", "there", "--kernel", "psf.tif", "--scheduler", address) == 0, run.text
    assert not (signs / f"die-{role}").exists()
    assert_same_results(tmp_path / "there", tmp_path / "here")


def test_progress_rises_and_a_cancel_leaves_no_part_behind(address, scans, tmp_path):
    tifffile.imwrite(scans / "large.tif", np.tile(LARGE, (4, 2)))
    heard, cancel = [], threading.Event()

    def listen(report):
        heard.append(report.fraction)
        if report.fraction * count > 0.32:  # Blocks are being written.
            cancel.set()

    count = len(list(scans.iterdir()))
    protocol = Protocol().with_kernels((tmp_path / "psf.tif",), None)
    with pytest.raises(CancelledError):
        Batch(tmp_path / "out", protocol, False, Listener(), address).run(
            [scans], Monitor.of(listen, cancel)
        )
    assert heard == sorted(heard)
    assert 0.32 < heard[-1] * count < 0.9
    assert not list((tmp_path / "out").glob("*large*"))


def test_what_is_missing_is_named(scans, run, monkeypatch):
    assert run("scans", "out", "--scheduler", "scheduler.json") == 2
    assert "No dask scheduler answers at scheduler.json" in run.text
    assert run("scans", "out", "--scheduler", "tls://127.0.0.1:1") == 2
    assert "needs a key" in run.text
    monkeypatch.delitem(sys.modules, cluster.__name__)
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert run("scans", "out", "--scheduler", "scheduler.json") == 2
    assert 'pip install "napari-dprior[cluster]"' in run.text


def test_the_loss_of_the_last_worker_is_said(scans, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **options) as few:

        class Leaving(Listener):
            cancel, said = threading.Event(), []

            def say(self, line, **_):
                self.said.append(line)
                self.cancel.set()

        monitor = Monitor.of(lambda _: few.scale(0), Leaving.cancel)
        with pytest.raises(CancelledError):
            Batch(tmp_path / "out", Protocol(), False, Leaving(), few.scheduler_address).run(
                [scans], monitor
            )
    assert "waiting for a worker to join" in Leaving.said[0]
