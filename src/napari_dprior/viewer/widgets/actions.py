"""The buttons beside the main one: compare and save a result, and protocols."""

import html
import typing
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, PushButton
from qtpy.QtWidgets import QApplication, QFileDialog, QMenu

from napari_dprior.io import protocol as protocols
from napari_dprior.io.protocol import Protocol
from napari_dprior.options import Options
from napari_dprior.reports import commands
from napari_dprior.viewer.showcase import Shown
from napari_dprior.viewer.source import Source
from napari_dprior.viewer.widgets.blur_maps import BlurMaps
from napari_dprior.viewer.widgets.panel import JobWidget, form, row

_FILTERS = {
    "OME-TIFF (*.ome.tif)": ".ome.tif",
    "OME-Zarr (*.ome.zarr)": ".ome.zarr",
    "PNG (*.png)": ".png",
    "JPEG (*.jpg)": ".jpg",
}


class ResultButtons:
    """Acts on the results of a widget's last run."""

    def __init__(self, widget: JobWidget) -> None:
        self._widget, self._viewer, self._showcase = widget, widget.viewer, widget.showcase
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
        self.maps = BlurMaps(widget, self.show_before)
        top = row(self.compare_button, self.maps.switch)
        self.form = form(top, self.maps.legend, labels=False, visible=False)
        """What stays in view. The others scroll with the report."""
        buttons = row(self.sections_button, self.save_button)
        self.more = form(self.side_by_side, buttons, labels=False, visible=False)
        self.maps.legend.hide()
        widget.report_parts += [self.form, self.more]
        self.compare_button.changed.connect(self._compare)
        self.side_by_side.changed.connect(self._arrange)
        self.save_button.changed.connect(self._save)

    def offer(self, results: list[tuple[Source, Shown]], maps: Sequence[Shown] = ()) -> None:
        """Take a run's results, and any blur maps of its sources."""
        self._results = results
        self.compare_button.text = "Show before"
        self.form.visible = self.more.visible = bool(results)
        self.maps.offer(results, maps)
        if self.side_by_side.value:
            self._showcase.side_by_side([source for source, _ in results])

    def is_of(self, layer: Any) -> bool:
        """Tell whether a layer was in the last run, and a result of that is still there."""
        sources = (self._showcase.find(source.identity) for source, _ in self._results)
        return any(source is layer for source in sources) and any(self._layers())

    def _layers(self) -> list[Any]:
        return [self._showcase.find(shown.identity) for _, shown in self._results]

    def _compare(self) -> None:
        self.show_before(any(layer and layer.visible for layer in self._layers()))

    def show_before(self, before: bool) -> None:
        """Show the sources, or else the results."""
        results = self._layers()
        if not all(layer and self._showcase.source_of(layer) for layer in results):
            self._widget.status.value = (
                "The original or the result is gone, so there is nothing to compare."
            )
            return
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
                self._widget.launch_aside(*_saving(self._widget, path, results))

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

    layers = [layer.as_layer_data_tuple() for layer in results]

    def finish(_: object) -> None:
        widget.announce("The result is saved.")

    return lambda monitor: writer.write(path, layers, monitor.report), finish


FILTER = "Protocol or record (*.json)"


class HasProtocol(typing.Protocol):
    """What the menu needs from its widget."""

    def protocol(self, *, for_command: bool = False) -> Protocol:
        """Return what the controls say."""

    def take(self, protocol: Protocol, name: str) -> None:
        """Set the controls, and say so in the status."""

    def calls(self) -> list[tuple[Source, Mapping[str, Any], str | None]]:
        """Return each source with its options, and with code for its kernel if one is given."""


class ProtocolMenu:
    """A button with a menu. Its `actions` go by their text."""

    def __init__(self, widget: JobWidget, controls: HasProtocol) -> None:
        self._widget, self._controls = widget, controls
        self.button = PushButton(
            text="Protocol",
            name="protocol_button",
            tooltip="Save these settings for a batch, load others, or copy them as code.",
        )
        self._menu = QMenu(self.button.native)
        self.button.native.setMenu(self._menu)
        self.actions: dict[str, Any] = {}
        self.add("Load...", self._load)
        self.add("Copy as a command", self._copy_command)
        self.add("Copy as Python", self._copy_python)
        self.add("Save...", lambda: self.save(controls.protocol()))

    def add(self, text: str, action: Callable[[], object]) -> None:
        widget = self._widget
        self.actions[text] = self._menu.addAction(text)
        self.actions[text].triggered.connect(
            lambda: None if widget.busy else widget.guarded(action)
        )

    def save(self, protocol: Protocol) -> Path | None:
        """Ask for a file, write the protocol, and return the path."""
        if path := ask_for_path(self._widget, "Save protocol", "protocol", {FILTER: ".json"}):
            protocols.save(path, protocol)
            held = "with its PSF" if protocol.kernel else "and will estimate each image's blur"
            self._widget.announce(f"The protocol is saved for a batch, {held}.")
        return path

    def run_folder(self, protocol: Protocol) -> None:
        """Save a protocol, and bring up the Batch tab with it and the layer's folder."""
        if path := self.save(protocol):
            batch = self._widget.open_other("Batch")
            batch.protocol.value = path
            if source := self._widget.layer.value.source.path:
                batch.folder.value = Path(source).parent

    def _load(self) -> None:
        text, _ = QFileDialog.getOpenFileName(self._widget.native, "Load protocol", "", FILTER)
        if text:
            self._controls.take(protocols.load(Path(text)), Path(text).stem)

    def _copy_command(self) -> None:
        protocol = self._controls.protocol(for_command=True)
        self._copy(commands.command(protocol, self._widget.layer.value.source.path or "INPUT"))

    def _copy_python(self) -> None:
        calls = [(_code(source), *rest) for source, *rest in self._controls.calls()]
        self._copy(commands.python(calls))  # type: ignore[arg-type]

    def _copy(self, text: str) -> None:
        QApplication.clipboard().setText(text)
        self._widget.announce("It is copied to the clipboard.")


def describe_loaded(wanted: Mapping[str, Any], shown: Mapping[str, Any]) -> str:
    """Say that a protocol's settings are loaded, and name those that the controls cannot show."""
    usual = Options().settings
    if left := [
        name
        for name, value in wanted.items()
        if shown.get(name, usual[name]) != value
        and not (name == "3d" and "auto" in (value, shown[name]))
    ]:
        return (
            f"<b>Loaded</b>, except for {html.escape(', '.join(left))}, which this widget cannot "
            "set for this layer. The Batch widget applies all of it."
        )
    return "<b>Loaded.</b>"


def _code(source: Source) -> str:
    """Return an expression for a source's data, in napari's console."""
    code = f"viewer.layers[{source.name!r}].data{'[0]' * source.multiscale}"
    if source.partial:
        cuts = [":"] * (max(source.plane_axes) + 1)
        for axis, length in zip(source.plane_axes, source.planes, strict=True):
            if length < source.whole[axis]:
                cuts[axis] = f"{source.origin[axis]}:{source.origin[axis] + length}"
        code += f"[{', '.join(cuts)}]"
    order = [*source.plane_axes, *source.axes, *[len(source.origin)] * source.rgb]
    return code if order == sorted(order) else f"{code}.transpose{tuple(order)}"
