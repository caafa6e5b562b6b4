"""Make the screenshots in docs/images from the bundled samples. Needs a screen, or xvfb-run."""

import time
from pathlib import Path
from typing import Any

import imageio.v3 as iio
import numpy as np
from matplotlib.figure import Figure
from qtpy.QtWidgets import QApplication

from napari_dprior import deblur
from napari_dprior.cli.commands import DOCK_NAME, open_viewer
from napari_dprior.viewer import samples

FOLDER = Path(__file__).parents[1] / "docs" / "images"


def press(widget: Any) -> None:
    """Press a widget's main button, and wait until its layers are drawn."""
    widget.run_button.native.click()
    wait_for(widget)


def wait_for(widget: Any) -> None:
    """Let the viewer run until a widget has been idle for a moment."""
    idle = 0
    while idle < 20:
        QApplication.processEvents()
        time.sleep(0.03)
        idle = 0 if widget.busy else idle + 1


def screenshots() -> None:
    """Show the viewer after one press of Deblur, and the sections of the z-stack sample."""
    viewer = open_viewer([])
    viewer.window.resize(1366, 768)

    def save(name: str) -> None:
        picture = viewer.screenshot(canvas_only=False, flash=False)
        iio.imwrite(FOLDER / name, picture[..., :3], quality=90)

    press(widget := viewer.window.dock_widgets[DOCK_NAME])
    save("viewer.jpg")
    viewer.layers.clear()
    viewer.open_sample("napari-dprior", "stack")
    press(widget)
    sections = widget.open_other("Sections")
    result, plane = viewer.layers["z-stack deblurred"], viewer.dims.current_step[0]
    brightest = np.unravel_index(result.data[plane].argmax(), result.data.shape[1:])
    viewer.cursor.position = result.data_to_world((plane, *brightest))
    wait_for(sections)
    save("sections.jpg")
    viewer.close()


def gallery() -> None:
    """Show a crop of four samples, before and after."""
    columns = []
    corners = {
        samples.photograph: (40, 110),
        samples.micrograph: (60, 80),
        samples.text: (0, 140),
        samples.clock: (50, 90),
    }
    for sample, (top, left) in corners.items():
        ((image, keywords, _),) = sample()
        latent = deblur(image, channel_axis=-1 if keywords.get("rgb") else None).latent
        pair = np.atleast_3d(
            np.vstack([x[top : top + 190, left : left + 240] for x in (image, latent)])
        )
        columns.append(np.broadcast_to((pair / image.max()).clip(0, 1), (*pair.shape[:2], 3)))
    iio.imwrite(FOLDER / "samples.jpg", np.uint8(255 * np.hstack(columns)), quality=92)


def sections() -> None:
    """Show the z-stack sample in xy and xz, before and after, each at its own contrast."""
    ((stack, keywords, _),) = samples.stack()
    depth = keywords["scale"][0] / keywords["scale"][1]
    figure = Figure(figsize=(7.4, 5.5))
    panels = figure.subplots(2, 2, height_ratios=(stack.shape[1], depth * len(stack)))
    volumes = {"as recorded": stack, "deblurred, with no PSF given": deblur(stack, z_axis=0).latent}
    for (above, below), (title, volume) in zip(panels.T, volumes.items(), strict=True):
        look = {"cmap": "gray", "vmin": 100, "vmax": np.percentile(volume, 99.95)}
        above.imshow(volume[len(volume) // 2], **look)
        below.imshow(volume[:, volume.shape[1] // 2], aspect=depth, **look)
        above.set_title(title)
        for panel, name in ((above, "xy"), (below, "xz")):
            panel.text(0.02, 0.97, name, color="white", va="top", transform=panel.transAxes)
            panel.set_axis_off()
    figure.tight_layout(pad=0.4)
    figure.savefig(FOLDER / "stack.png", dpi=100)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    gallery()
    sections()
    screenshots()
