"""Open the viewer with the widget docked."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

DOCK_NAME = "Deblur (DPrior Deblur)"


def open_viewer(paths: Sequence[Path]) -> Any:
    """Return a viewer that shows the files, or else a sample."""
    import napari

    from napari_dprior.viewer.deblur_widget import DeblurWidget
    from napari_dprior.viewer.reader import get_reader

    viewer = napari.Viewer()
    for path in paths:
        viewer.open(path, plugin="napari-dprior" if get_reader(str(path)) else "napari")
    if not paths:
        viewer.open_sample("napari-dprior", "fluorescence")
    # Under the menu's own name for it, the menu toggles this dock instead of opening another.
    viewer.window.add_dock_widget(DeblurWidget(viewer), name=DOCK_NAME)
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
