"""Controls for the settings, made from their model."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, FileEdit, FloatSpinBox, LineEdit, SpinBox

from napari_dprior.options import OF_RESTORATION, Options, about, limits_of, typed_value
from napari_dprior.viewer.panel import form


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
        self.model.changed.connect(self._show_weights)

    def options(self, in_3d: bool) -> dict[str, Any]:
        """Return keywords for `deblur`, all but the region and those of `finishing`."""
        return super().options(in_3d) | {"model": self.model.value or str(self.weights.value)}

    def take(self, options: Options) -> None:
        super().take(options)
        self.finishing.take(options)
        self.region.value, self.residual.value = "", options.residual
        if options.model not in self.model.choices:
            self.model.value, self.weights.value = "", Path(options.model)

    def _show_weights(self) -> None:
        self.weights.visible = not self.model.value
