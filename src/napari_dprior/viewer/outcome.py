"""The controls that appear once there is a result: compare it with its source, and save it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, PushButton
from qtpy.QtWidgets import QFileDialog

from napari_dprior.viewer.job import JobWidget
from napari_dprior.viewer.panel import form
from napari_dprior.viewer.showcase import Showcase, Shown
from napari_dprior.viewer.source import Source

_FILTERS = {
    "OME-TIFF (*.ome.tif)": ".ome.tif",
    "OME-Zarr (*.ome.zarr)": ".ome.zarr",
    "PNG (*.png)": ".png",
    "JPEG (*.jpg)": ".jpg",
}


class Outcome:
    """Acts on the results of a widget's last run."""

    def __init__(self, widget: JobWidget, viewer: Any, showcase: Showcase) -> None:
        self._widget, self._viewer, self._showcase = widget, viewer, showcase
        self._results: list[tuple[Source, Shown]] = []
        self.compare_button = PushButton(
            text="Show before",
            name="compare_button",
            tooltip="Switch between the original and the result, usually at one contrast.",
        )
        self.side_by_side = CheckBox(
            text="Side by side", tooltip="Show the original to the left of the result."
        )
        self.save_button = PushButton(
            text="Save result...",
            name="save_result_button",
            tooltip="Write the result with its scale, units and record; channels go in one file.",
        )
        self.sections_button = PushButton(
            text="Sections",
            name="sections_button",
            tooltip="Compare the original and the result in xy, xz and yz, and along a line.",
        )
        self.sections_button.changed.connect(lambda: widget.open_other("Sections"))
        controls = self.compare_button, self.side_by_side, self.sections_button, self.save_button
        self.form = form(*controls, labels=False, visible=False)
        widget.report_parts.append(self.form)
        self.compare_button.changed.connect(self._compare)
        self.side_by_side.changed.connect(self._arrange)
        self.save_button.changed.connect(self._save)

    def offer(self, results: list[tuple[Source, Shown]]) -> None:
        self._results = results
        self.compare_button.text = "Show before"
        self.form.visible = bool(results)
        if self.side_by_side.value:
            self._showcase.side_by_side([source for source, _ in results])

    def _layers(self) -> list[Any]:
        return [self._showcase.find(shown.identity) for _, shown in self._results]

    def _compare(self) -> None:
        results = self._layers()
        if not all(layer and self._showcase.source_of(layer) for layer in results):
            self._widget.status.value = (
                "The original or the result is gone, so there is nothing to compare."
            )
            return
        before = any(layer.visible for layer in results)
        self._showcase.compare(results, before=before)
        self.compare_button.text = "Show after" if before else "Show before"

    def _arrange(self) -> None:
        self._showcase.side_by_side(
            [source for source, _ in self._results] * self.side_by_side.value
        )
        self._viewer.fit_to_view()

    def _save(self) -> None:
        def ask_and_save() -> None:
            if not all(results := self._layers()):
                raise ValueError("The result is gone, so there is nothing to save. Run it again.")
            path = ask_for_path(self._widget, "Save result", results[0].name, _FILTERS)
            if path is not None:
                self._widget.launch(*_saving(self._widget, path, results))

        if not self._widget.busy:
            self._widget.guarded(ask_and_save)


def ask_for_path(widget: JobWidget, title: str, name: str, filters: dict[str, str]) -> Path | None:
    """Return a path that may be written: the dialog has asked about a file that exists."""
    suffixes = list(filters.values())
    stem = "".join("_" if letter in '<>:"/\\|?*' else letter for letter in name)
    text, chosen = QFileDialog.getSaveFileName(
        widget.native, title, stem + suffixes[0], ";;".join(filters)
    )
    suffix = filters.get(chosen, suffixes[0])
    # Fiji would open an OME-TIFF flat under a plain ".tif".
    if suffix == ".ome.tif" and text.endswith(".tif") and not text.endswith(suffix):
        text = text.removesuffix(".tif")
    elif not text or Path(text).suffix:
        return Path(text) if text else None
    if (path := Path(text + suffix)).exists():
        raise ValueError(f"{path} exists. Choose another name, or type it with its whole suffix.")
    return path


def _saving(widget: JobWidget, path: Path, results: list[Any]) -> tuple[Any, Callable[[Any], None]]:
    from napari_dprior.viewer import writer

    layers, report = [layer.as_layer_data_tuple() for layer in results], widget.status.value

    def finish(_: object) -> None:
        widget.status.value = report
        widget.announce("The result is saved.")

    return lambda monitor: writer.write(path, layers, monitor.report), finish
