"""Runs that overlap keep their own warnings, and take turns on a GPU."""

import logging
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

from napari_dprior.arrays import devices
from napari_dprior.notices import warn, warnings_to
from napari_dprior.parallel import side_by_side
from napari_dprior.progress import Monitor


def test_overlapping_runs_keep_their_own_warnings():
    together = threading.Barrier(2)

    def run(name):
        heard = []
        with warnings_to(heard.append):
            together.wait()
            warn("the same")
            warnings.warn(f"{name} from a library", stacklevel=1)
            logging.getLogger("library").warning("%s logged", name)
            side_by_side(lambda *_: warn(f"{name} in a worker"), [0, 1], Monitor(), 2)
            together.wait()
        return heard

    with ThreadPoolExecutor(2) as pool:
        for name, heard in zip("ab", pool.map(run, "ab"), strict=True):
            own = "from a library", "logged", "in a worker", "in a worker"
            assert heard == ["the same", *(f"{name} {words}" for words in own)]


def test_one_thread_at_a_time_is_on_a_gpu():
    inside = []

    def work(device):
        inside.append(device)
        time.sleep(0.02)
        count = len(inside)
        inside.pop()
        return count

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(lambda name: devices.run_on(name, work), ["mps", "mps:0"] * 2)) == {1}
