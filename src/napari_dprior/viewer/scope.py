"""The controls that say how much of a layer one press takes: its planes, and its channels."""

import math
from typing import Any

from magicgui.widgets import CheckBox, RadioButtons

from napari_dprior.viewer.channels import channels_of
from napari_dprior.viewer.source import Source, finest, letters_of

_VOLUME = "3d"


class Scope:
    """Each control is shown only for a layer that gives it a meaning."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self.planes = RadioButtons(
            name="planes",
            choices=[("Current plane", False), ("Whole stack", True), ("3D", _VOLUME)],
            tooltip="The plane on screen; every plane, one at a time; or a z-stack as a whole, "
            "which puts light from other planes back where it came from.",
        )
        self.planes.value = False
        self.times = CheckBox(text="All time points", tooltip="Otherwise, the one on screen.")
        self._stack = False
        self.channels = CheckBox(
            text="All channels", value=True, tooltip="Each channel gets a result of its own."
        )

    @property
    def in_3d(self) -> bool:
        return self._stack and self.planes.value == _VOLUME

    def fit(self, layer: Any) -> None:
        """Show the controls for the chosen layer, if there is one."""
        there = layer is not None and layer in self._viewer.layers
        shape = finest(layer).shape[: layer.ndim] if there else ()
        self._stack = self.planes.visible = math.prod(sorted(shape)[:-2]) > 1
        self.times.visible = self.in_3d and "T" in letters_of(layer)
        self.channels.visible = there and (
            "C" in letters_of(layer) or len(channels_of(layer, self._viewer.layers)) > 1
        )

    def sources(self, layer: Any) -> list[Source]:
        """Return a snapshot of each layer to work on."""
        times = self.times.value if self.in_3d else self.planes.value is True
        depths = self.in_3d or self.planes.value is True
        whole = "T" * times + "ZQ" * depths + "C" * self.channels.value
        return [Source.of(one, self._viewer.dims, whole) for one in self.layers(layer)]

    def layers(self, layer: Any) -> list[Any]:
        """Return the layer, or all the channels of its composite."""
        several = layer is not None and self.channels.value
        return channels_of(layer, self._viewer.layers) if several else [layer]
