"""Open the viewer with the widget docked."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any


def open_viewer(paths: Sequence[Path]) -> Any:
    """Return a viewer that shows the files, or else a sample."""
    import napari

    viewer = napari.Viewer()
    for path in paths:
        viewer.open(path)
    if not paths:
        viewer.open_sample("napari-dprior", "photograph")
    viewer.window.add_plugin_dock_widget("napari-dprior", "Deblur")
    return viewer


def view(paths: Sequence[Path]) -> None:
    """Run the viewer until it is closed."""
    import napari

    try:
        import qtpy  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "The viewer needs Qt. Install it with: pip install 'napari[all]'"
        ) from error
    open_viewer(paths)
    napari.run()
