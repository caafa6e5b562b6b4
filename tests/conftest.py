import os
import sys

import pytest
import scenes
from hypothesis import settings

from napari_dprior import deblur

HAS_SCREEN = sys.platform != "linux" or bool(
    os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
)
if not HAS_SCREEN:
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def result():
    """The default run on the shaken photograph."""
    return deblur(scenes.shaken())


@pytest.fixture
def viewer(request, qtbot):
    """A real viewer; with no screen there is no OpenGL, so only its model."""
    if HAS_SCREEN:
        return request.getfixturevalue("make_napari_viewer")()
    from napari.components import ViewerModel

    return ViewerModel()


@pytest.fixture
def real_viewer(request):
    if not HAS_SCREEN:
        pytest.skip("needs a screen; run the tests under xvfb-run")
    return request.getfixturevalue("make_napari_viewer")(show=True)
