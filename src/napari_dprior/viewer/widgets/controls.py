"""Controls for the settings, made from their model, and for how much of a layer one press takes."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from magicgui.widgets import (
    CheckBox,
    ComboBox,
    FileEdit,
    FloatSpinBox,
    LineEdit,
    RadioButtons,
    SpinBox,
)

from napari_dprior.io.stack import goes_in_3d
from napari_dprior.options import OF_RESTORATION, Options, about, limits_of, typed_value
from napari_dprior.viewer.showcase import channels_of
from napari_dprior.viewer.source import Source, finest, letters_of
from napari_dprior.viewer.widgets.panel import form


class Controls:
    """A control for each of some settings, as an attribute of the same name."""

    def __init__(self, *names: str) -> None:
        self._controls = {name: _control(name) for name in names}
        if "iterations" in names:
            self.restoration.changed.connect(self.show_iterations)

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["_controls"][name]
        except KeyError:
            raise AttributeError(name) from None

    def __iter__(self) -> Iterator[Any]:
        return iter(self._controls.values())

    def options(self, in_3d: bool) -> dict[str, Any]:
        """Return the settings. One whose control is hidden for having no meaning is left out."""
        values = {name: _value(name, control) for name, control in self._controls.items()}
        unused = {"remove_haze", "method"} if in_3d else {"even_bleaching"}
        unused |= {"iterations"} if values.get("restoration") != "classic" else set()
        return {name: value for name, value in values.items() if name not in unused}

    def take(self, options: Options) -> None:
        """Show as much of a protocol's options as the controls can."""
        for name, control in self._controls.items():
            value = getattr(options, name)
            if isinstance(control, LineEdit):
                control.value = f"{value:g}" if isinstance(value, float) else str(value or "auto")
            elif not isinstance(control, ComboBox):
                control.value = value or 0
            elif value in control.choices:
                control.value = value

    def show_iterations(self) -> None:
        """Call it once the controls are in a form, which shows them all."""
        self.iterations.visible = self.restoration.value == "classic"


def _control(name: str) -> Any:
    told, default = about(name), Options.model_fields[name].default
    label = told.label or name.replace("_", " ")
    common: dict[str, Any] = {"name": name, "tooltip": told.help}
    if told.choices:
        return ComboBox(label=label, choices=list(told.choices.items()), **common)
    if isinstance(default, bool):
        return CheckBox(text=label.capitalize(), **common)
    if isinstance(default, float):
        least, most = limits_of(name)
        return FloatSpinBox(label=label, value=default, min=least, max=most, step=0.25, **common)
    if name != "iterations":
        return LineEdit(label=label, value="auto", **common)
    box = SpinBox(max=int(limits_of(name)[1]), **common)
    box.native.setSpecialValueText("auto")
    return box


def _value(name: str, control: Any) -> Any:
    value, default = control.value, Options.model_fields[name].default
    if isinstance(control, LineEdit):
        return default if (text := value.strip().lower()) in ("", "auto") else typed_value(text)
    return value or None if default is None else value


_FOR_ANY_KERNEL = ("gamma", "force", "device")


class Advanced(Controls):
    """A hidden form of the options that most runs leave alone."""

    def __init__(self, region: ComboBox) -> None:
        super().__init__(
            *("kernel_size", "gamma", "method", "prior_weight", "focal_length", "device"),
            *("shared_kernel", "remove_haze", "force", "model"),
        )
        self.region, self.residual = region, Controls("residual").residual
        self.finishing = Controls(*OF_RESTORATION)
        """What may be changed after a run, with no new estimate."""
        self.finish = form(*self.finishing, visible=False)
        self.finishing.show_iterations()
        self.weights = FileEdit(
            name="weights", filter="*.safetensors", tooltip="A file from 'dprior train'."
        )
        self.use_optics = CheckBox(
            text="Use the optics on planes",
            tooltip="With them, even a plane in focus loses its diffraction blur.",
        )
        self.keep_levels = CheckBox(
            text="Add intermediate images",
            tooltip="Add a layer of the solver's working images, from coarse to fine.",
        )
        more = self.weights, self.use_optics, self.residual, self.keep_levels
        self.form = form(region, *self, *more, visible=False)
        self.weights.hide()

    def options(self, in_3d: bool) -> dict[str, Any]:
        """Return keywords for `deblur`, all but the region and those of `finishing`."""
        return super().options(in_3d) | {"model": self.model.value or str(self.weights.value)}

    def for_given_kernel(self) -> dict[str, Any]:
        """Return those of the settings that matter when nothing is estimated."""
        every = self.options(in_3d=True) | {"residual": self.residual.value}
        return {name: every[name] for name in (*_FOR_ANY_KERNEL, "residual")}

    def fit(self, is_estimated: bool, in_3d: bool) -> None:
        """Show the controls that have a meaning."""
        for control in (self.region, *self, self.use_optics, self.keep_levels):
            control.visible = is_estimated or control.name in _FOR_ANY_KERNEL
        self.remove_haze.visible = self.method.visible = is_estimated and not in_3d
        self.finishing.even_bleaching.visible = in_3d
        self.weights.visible = is_estimated and not self.model.value

    def take(self, options: Options) -> None:
        super().take(options)
        self.finishing.take(options)
        self.region.value, self.residual.value = "", options.residual
        if options.model not in self.model.choices:
            self.model.value, self.weights.value = "", Path(options.model)


VOLUME = "3d"


class Scope:
    """Each control is shown only for a layer that gives it a meaning."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self.whole_movies = True
        """Whether all time points are the default. An estimate pools them."""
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
            self.is_movie and self.whole_movies,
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
