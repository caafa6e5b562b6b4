"""The Protocol menu: save and load a widget's settings, and copy them as a command or as Python."""

import html
import typing
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from magicgui.widgets import PushButton
from qtpy.QtWidgets import QApplication, QFileDialog, QMenu

from napari_dprior.formats import protocol as protocols
from napari_dprior.formats.protocol import Protocol
from napari_dprior.options import Options
from napari_dprior.reports import commands
from napari_dprior.viewer.job import JobWidget
from napari_dprior.viewer.outcome import ask_for_path
from napari_dprior.viewer.source import Source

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

    def add(self, text: str, action: Callable[[], None]) -> None:
        widget = self._widget
        self.actions[text] = self._menu.addAction(text)
        self.actions[text].triggered.connect(
            lambda: None if widget.busy else widget.guarded(action)
        )

    def save(self, protocol: Protocol) -> None:
        if path := ask_for_path(self._widget, "Save protocol", "protocol", {FILTER: ".json"}):
            protocols.save(path, protocol)
            held = "with its PSF" if protocol.kernel else "and will estimate each image's blur"
            self._widget.announce(f"The protocol is saved for the Batch widget, {held}.")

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


def loaded(wanted: Mapping[str, Any], shown: Mapping[str, Any]) -> str:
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
