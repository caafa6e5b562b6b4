import os
import sys
import time

import numpy as np
import pytest
import scenes
import torch
from hypothesis import settings

from napari_dprior import CancelledError, deblur, save_kernel
from napari_dprior.estimation import description
from napari_dprior.estimation.estimate import Estimate
from napari_dprior.estimation.planes import nonuniform
from napari_dprior.pipeline import analysis
from napari_dprior.viewer.widgets import optics_form

HAS_SCREEN = sys.platform != "linux" or bool(
    os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
)
if not HAS_SCREEN:
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")

# The thresholds were measured on a CPU, and a runner's virtual MPS device may be anything.
torch.mps.is_available = lambda: False

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("quick")


def estimate_stand_in(samples, conditions, networks, monitor):
    """Find the blur of `scenes.shaken` in every plane, and that of `scenes.z_stack` in a volume.

    With a `sample_index`, it finds `scenes.psfs_by_depth`.
    """
    if len(conditions.shape) == 2:
        kernel = torch.tensor(scenes.shake())
        blur = description.describe_kernel("irregular", kernel)
    elif conditions.optics and conditions.optics.sample_index:
        by_depth, blur = scenes.psfs_by_depth(), description.describe_spots((3, 3, 3))
        return Estimate(blur.removed(), torch.tensor(by_depth.at()), blur, by_depth=by_depth)
    else:
        kernel, blur = torch.tensor(scenes.psf_3d()), description.describe_spots((3, 3, 3))
    monitor.report(1, kernel)
    poses = nonuniform.translations(kernel) if conditions.options.mode == "nonuniform" else ()
    return Estimate(blur.removed(), kernel, blur, *poses)


@pytest.fixture
def stand_in(request, monkeypatch):
    """Replace the estimators, except in a test that is marked `real_estimator`."""
    if not request.node.get_closest_marker("real_estimator"):
        for ndim in analysis.ESTIMATORS:
            monkeypatch.setitem(analysis.ESTIMATORS, ndim, estimate_stand_in)
            monkeypatch.setitem(analysis.COMPARISONS, ndim, lambda *_: True)


@pytest.fixture(scope="session")
def result():
    """The default run on the shaken photograph."""
    return deblur(scenes.shaken())


@pytest.fixture
def viewer(request, monkeypatch, tmp_path):
    """A real viewer, on screen, whose widgets remember nothing from another test."""
    monkeypatch.setattr(optics_form, "settings_path", lambda: tmp_path / "settings" / "optics.json")
    if not HAS_SCREEN:
        pytest.skip("needs a screen; run the tests under xvfb-run")
    return request.getfixturevalue("make_napari_viewer")(show=True)


@pytest.fixture
def dock(viewer, qtbot):
    """Open a widget as napari's users do, which hands it a proxy of the viewer."""

    def dock(name="Deblur"):
        widget = viewer.window.add_plugin_dock_widget("napari-dprior", name)[1]
        qtbot.waitUntil(lambda: widget.visible)
        return widget

    return dock


@pytest.fixture
def finish(qtbot):
    """Wait until a widget's run has ended."""
    from napari.qt.threading import WorkerBase
    from qtpy.QtCore import QThreadPool

    def finish(widget):
        qtbot.waitUntil(lambda: not widget.busy, timeout=120_000)
        QThreadPool.globalInstance().waitForDone()
        qtbot.waitUntil(lambda: not WorkerBase._worker_set)

    return finish


@pytest.fixture
def press(finish):
    def press(widget):
        widget.run_button.native.click()
        finish(widget)

    return press


@pytest.fixture
def canvas(viewer, qtbot):
    """Return the colours that the canvas shows at a grid of a layer's pixels."""

    def canvas(layer):
        qtbot.wait(50)
        shot = viewer.screenshot(flash=False)[..., :3] / 255
        shape = layer.data.shape[layer.ndim - 2 : layer.ndim]
        pixels = np.indices(shape).reshape(2, -1).T
        corner = layer.data_to_world([0] * layer.ndim)[-2:]
        offsets = corner + pixels * layer.scale[-2:] - viewer.scene.camera.center[-2:]
        places = (offsets * viewer.scene.camera.zoom + np.array(shot.shape[:2]) / 2).astype(int)
        assert (places >= 0).all()
        return shot[tuple(places.T)].reshape(*shape, 3)

    return canvas


@pytest.fixture
def run(capsys):
    """Call ``dprior deblur``, and return its exit code; what it printed is in `run.text`."""
    from napari_dprior.cli.main import main

    def run(source, out, *flags):
        sources = map(str, np.atleast_1d(source))
        code = main(["deblur", *sources, "-o", str(out), *map(str, flags)])
        run.text = "".join(capsys.readouterr())
        return code

    return run


@pytest.fixture
def identity(tmp_path_factory):
    """The flags for a kernel that changes nothing."""
    path = tmp_path_factory.mktemp("kernel") / "identity.tif"
    save_kernel(path, np.ones((1, 1)))
    return "--kernel", path


@pytest.fixture
def through(run, identity, tmp_path):
    """Pass a file through the command unchanged, and return the path of each result."""

    def through(name, *flags):
        assert run(tmp_path / name, tmp_path / "out", *identity, *flags) == 0, run.text
        return sorted((tmp_path / "out").glob("*_deblurred.[otz]*"))

    return through


@pytest.fixture
def cancelled():
    """Wait until a monitor is cancelled, and tell whether it was."""

    def wait(monitor):
        try:
            for _ in range(2000):
                monitor.check()
                time.sleep(0.01)
        except CancelledError:
            return True
        return False

    return wait
