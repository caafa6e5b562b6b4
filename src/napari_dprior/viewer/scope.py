"""The controls that say how much of a layer one press takes: its planes, and its channels."""

import math
from typing import Any

from magicgui.widgets import CheckBox, ComboBox

from napari_dprior.viewer.channels import channels_of
from napari_dprior.viewer.source import Source, finest, letters_of


class Scope:
    """Each control is shown only for a layer that gives it a meaning."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self.planes = ComboBox(
            name="planes",
            choices=[("Current plane", False), ("Whole stack", True)],
            tooltip="Only the plane on screen, or every plane, one at a time.",
        )
        self.channels = CheckBox(
            text="All channels", value=True, tooltip="Each channel gets a result of its own."
        )

    def fit(self, layer: Any) -> None:
        """Show the controls for the chosen layer, if there is one."""
        there = layer is not None and layer in self._viewer.layers
        shape = finest(layer).shape[: layer.ndim] if there else ()
        self.planes.visible = math.prod(sorted(shape)[:-2]) > 1
        self.channels.visible = there and (
            "C" in letters_of(layer) or len(channels_of(layer, self._viewer.layers)) > 1
        )

    def sources(self, layer: Any) -> list[Source]:
        """Return a snapshot of each layer to work on."""
        whole = "TZQ" * self.planes.value + "C" * self.channels.value
        several = layer is not None and self.channels.value
        chosen = channels_of(layer, self._viewer.layers) if several else [layer]
        return [Source.of(one, self._viewer.dims, whole) for one in chosen]
