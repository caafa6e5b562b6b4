"""The Sections widget, docked."""

import numpy as np
import pytest
import scenes
from qtpy.QtCore import QPoint, Qt

from napari_dprior.viewer.widgets.sections_widget import SIDE

pytestmark = pytest.mark.usefixtures("stand_in")
STACK = scenes.z_stack(side=32)[0]


@pytest.fixture
def sections(viewer, dock, press, qtbot):
    viewer.add_image(STACK, name="a", scale=(0.2, 0.1, 0.1), units="um", axis_labels=tuple("zyx"))
    deblur = dock()
    press(deblur)
    deblur.outcome.sections_button.native.click()
    widget = viewer.window.dock_widgets["Sections (DPrior Deblur)"]
    widget.field.value = 16
    viewer.dims.set_point(0, 2.0)
    viewer.cursor.position = (2.0, 1.2, 1.8)
    qtbot.waitUntil(lambda: not widget.busy)
    return widget


def test_sections_and_profiles_of_both_lie_at_the_cursor(viewer, sections, qtbot):
    for column, name in enumerate(("a", "a deblurred")):
        data = viewer.layers[name].data
        cuts = data[10, 4:21, 10:27], data[6:15, 12, 10:27], data[6:15, 4:21, 18]
        for way, expected in zip(("xy", "xz", "yz"), cuts, strict=True):
            np.testing.assert_allclose(sections.views[way, column].values, expected, rtol=1e-6)
        np.testing.assert_allclose(sections.plot.curves[column], data[10, 12, 10:27], rtol=1e-6)
    viewer.add_shapes([[[0.3, 0.5], [2.3, 0.5]]], shape_type="line", units="um")
    sections.profile.value = "line"
    qtbot.waitUntil(lambda: not sections.busy)
    np.testing.assert_allclose(sections.plot.curves[0], STACK[10, 3:24, 5], rtol=1e-4)


def test_a_click_on_a_section_moves_the_others_and_the_slider(viewer, sections, qtbot):
    place = QPoint(round(SIDE * (0.5 + 3 / 17)), round(SIDE * (0.5 - 2 / 9)))
    qtbot.mouseClick(sections.views["xz", 1], Qt.MouseButton.LeftButton, pos=place)
    viewer.cursor.position = (1.6, 0, 0)
    qtbot.waitUntil(lambda: not sections.busy)
    assert "x 21, y 12, z 8" in sections.status.value
    assert viewer.dims.point[0] == pytest.approx(1.6)
    viewer.layers.clear()
    qtbot.waitUntil(lambda: not sections.busy)
    assert "Open an image" in sections.status.value
