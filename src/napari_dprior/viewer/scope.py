"""The controls that say how much of a layer one press takes: its planes, and its channels."""

import math
from typing import Any

from magicgui.widgets import CheckBox, RadioButtons

from napari_dprior.formats.channel_rules import goes_in_3d
from napari_dprior.viewer.channels import channels_of
from napari_dprior.viewer.source import Source, finest, letters_of

VOLUME = "3d"


class Scope:
    """Each control is shown only for a layer that gives it a meaning."""

    def __init__(self, viewer: Any, *, whole_movies: bool = False) -> None:
        self._viewer, self._whole_movies = viewer, whole_movies
        self._kind: tuple[bool, bool] | None = None
        self.is_movie = False
        """Whether the layer has several time points."""
        self.planes = RadioButtons(
            name="planes",
            choices=[("Current plane", False), ("Each plane", True), ("3D", VOLUME)],
            tooltip="The plane on screen; every plane, one at a time; or a z-stack as a whole, "
            "which puts light from other planes back where it came from.",
        )
        self.planes.value = False
        self.times = CheckBox(text="All time points", tooltip="Otherwise, the one on screen.")
        self._stack = False
        self.channels = CheckBox(
            text="All channels", value=True, tooltip="Each channel gets a result of its own."
        )

        self.controls = self.planes, self.times, self.channels

    @property
    def in_3d(self) -> bool:
        return self._stack and self.planes.value == VOLUME

    def fit(self, layer: Any) -> None:
        """Show the controls for a layer, or None. A choice holds for layers of the same kind."""
        shape = () if layer is None else finest(layer).shape[: layer.ndim]
        lengths = {} if layer is None else dict(zip(letters_of(layer), shape, strict=True))
        self._stack = self.planes.visible = math.prod(sorted(shape)[:-2]) > 1
        self.is_movie = lengths.get("T", 1) > 1
        kind = (
            lengths.get("Z", 1) > 1 and self._goes_in_3d(layer),
            self.is_movie and self._whole_movies,
        )
        if self._stack and kind != self._kind:
            self._kind, self.times.value = kind, kind[1]
            self.planes.value = VOLUME if kind[0] else kind[1]
        self.times.visible = self.in_3d and self.is_movie
        self.channels.visible = layer is not None and (
            "C" in lengths or len(channels_of(layer, self._viewer.layers)) > 1
        )

    def _goes_in_3d(self, layer: Any) -> bool:
        channels = channels_of(layer, self._viewer.layers)
        return any(goes_in_3d(Source.of(one, upright=True).image) for one in channels)

    @property
    def takes_a_movie(self) -> bool:
        """Whether a press takes all the time points of a layer that has several."""
        return self.is_movie and bool(self.times.value if self.in_3d else self.planes.value)

    def sources(self, layer: Any, *, upright: bool = False) -> list[Source]:
        """Return a snapshot of each layer to work on. In 3D it is always `upright`."""
        whole = "T" * self.takes_a_movie + "C" * self.channels.value
        whole += "ZQ" * (self.planes.value is True or self.in_3d)
        dims = self._viewer.dims
        return [Source.of(one, dims, whole, upright or self.in_3d) for one in self.layers(layer)]

    def take(self, in_3d: bool) -> None:
        """Choose what a batch does: all of a stack, in 3D or plane by plane."""
        self.planes.value, self.times.value = VOLUME if in_3d else True, True

    def layers(self, layer: Any) -> list[Any]:
        """Return the layer, or all the channels of its composite."""
        several = layer is not None and self.channels.value
        return channels_of(layer, self._viewer.layers) if several else [layer]
