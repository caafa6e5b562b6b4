"""Planes side by side, as they run when torch may use several threads."""

import functools
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scenes
import torch

from napari_dprior import CancelledError, blur_map, deblur, deconvolve, parallel
from napari_dprior.pipeline.analysis import Analysis

pytestmark = pytest.mark.skipif(not parallel._OWN_COUNTS, reason="torch has no OpenMP")
STACK = np.stack([scenes.blur(scenes.cells(48, seed), scenes.disc(2)) for seed in range(4)])


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_two_planes_run_at_once_on_a_thread_each_and_leave_torch_as_it_was(monkeypatch):
    assess, together, counts = Analysis.assess, threading.Barrier(2, timeout=20), []

    def meet(*arguments):
        together.wait()
        counts.append(torch.get_num_threads())
        return assess(*arguments)

    monkeypatch.setattr(Analysis, "assess", meet)
    blur_map(STACK)
    assert counts == [1] * 4
    with ThreadPoolExecutor(1) as later:
        assert later.submit(torch.get_num_threads).result() == torch.get_num_threads() == 2


def test_each_plane_gets_the_result_of_one_thread_and_progress_comes_to_the_caller():
    reports = []
    alone = functools.partial(deblur, STACK[:2], shared_kernel=False)
    found = alone(progress=lambda p: reports.append((p, threading.get_ident())))
    restored = deconvolve(STACK, scenes.disc(2))
    assert {thread for _, thread in reports} == {threading.get_ident()}
    fractions = [report.fraction for report, _ in reports]
    assert np.diff(fractions).min() > -1e-9
    assert fractions[-1] == 1
    assert any(report.kernel is not None for report, _ in reports)
    torch.set_num_threads(1)
    np.testing.assert_array_equal(found.latent, alone().latent)
    np.testing.assert_array_equal(restored, deconvolve(STACK, scenes.disc(2)))


@pytest.mark.parametrize("error", [CancelledError, KeyboardInterrupt])
def test_a_stopped_run_starts_no_more_planes_and_leaves_no_thread(error, monkeypatch):
    calibrate, started, cancel = Analysis.calibrate, [], threading.Event()
    monkeypatch.setattr(
        Analysis, "calibrate", lambda *given: started.append(1) or calibrate(*given)
    )

    def progress(report):
        if report.fraction:
            cancel.set()
            if error is KeyboardInterrupt:
                raise error

    with pytest.raises(error):
        deblur(
            STACK,
            shared_kernel=False,
            progress=progress,
            cancel=cancel if error is CancelledError else None,
        )
    assert len(started) <= 2
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("dprior")]
