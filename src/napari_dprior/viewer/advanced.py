"""The controls under Advanced, and the options that they stand for."""

from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, FileEdit, FloatSpinBox, LineEdit, SpinBox

from napari_dprior.options import DEFAULT_MODEL, MAX_ITERATIONS, Options
from napari_dprior.viewer.panel import form


class RestorationControls:
    """How a kernel is removed."""

    def __init__(self) -> None:
        self.restoration = ComboBox(
            name="restoration",
            choices=[("Learned", "learned"), ("Classic (no network)", "classic")],
            tooltip="Classic is Richardson-Lucy: noisier, but no network touches the pixels.",
        )
        self.iterations = SpinBox(
            name="iterations",
            max=MAX_ITERATIONS,
            tooltip="Give a number to treat every sample alike. Otherwise the data decides.",
        )
        self.iterations.native.setSpecialValueText("auto")
        tooltip = "Raise it for less noise and ringing. Lower it for more detail."
        self.smoothness = FloatSpinBox(
            name="smoothness", value=1, min=0.1, max=10, step=0.25, tooltip=tooltip
        )
        self.even_bleaching = CheckBox(
            text="Even out bleaching",
            tooltip="Remove the fading along z. Leave it off if the specimen itself may fade.",
        )
        self.all = self.restoration, self.iterations, self.smoothness, self.even_bleaching
        self.restoration.changed.connect(self.show_iterations)

    def options(self, in_3d: bool) -> dict[str, Any]:
        classic = self.restoration.value == "classic"
        return {
            "smoothness": self.smoothness.value,
            "restoration": self.restoration.value,
            "iterations": self.iterations.value or None if classic else None,
            "even_bleaching": in_3d and self.even_bleaching.value,
        }

    def take(self, options: Options) -> None:
        self.restoration.value, self.iterations.value = options.restoration, options.iterations or 0
        self.smoothness.value, self.even_bleaching.value = (
            options.smoothness,
            options.even_bleaching,
        )

    def show_iterations(self) -> None:
        """Call it once the controls are in a form, which shows them all."""
        self.iterations.visible = self.restoration.value == "classic"


def gamma_choice() -> ComboBox:
    """Return the choice of how the values stand for light."""
    return ComboBox(
        name="gamma",
        choices=[("Auto", "auto"), ("Linear (counts)", 1.0), ("Photograph (2.2)", 2.2)],
        tooltip="How the values stand for light. Auto takes only a JPEG for a photograph.",
    )


def choose(menu: ComboBox, value: object) -> None:
    """Choose a value, if the menu has it."""
    if value in menu.choices:
        menu.value = value


def _pixels(control: LineEdit, automatic: str | None) -> int | str | None:
    text = control.value.strip().lower()
    if text in ("", "auto"):
        return automatic
    if not text.isdecimal():
        raise ValueError(f"The {control.label} is '{text}'. Type a whole number, or auto.")
    return int(text)


class Advanced:
    """A hidden form of the options that most runs leave alone."""

    def __init__(self, region: ComboBox) -> None:
        self.region = region
        self.finishing = RestorationControls()
        """What may be changed after a run, with no new estimate."""
        self.finish = form(*self.finishing.all, visible=False)
        self.finishing.show_iterations()
        self.kernel_size = LineEdit(
            label="kernel size",
            value="auto",
            tooltip="The side, in pixels, of a square that holds the whole blur.",
        )
        self.prior_weight = FloatSpinBox(
            label="prior weight",
            value=1,
            max=10,
            step=0.25,
            tooltip="How much the blur classifier steers the estimate. 0 turns it off.",
        )
        self.focal_length = LineEdit(
            label="focal length",
            value="auto",
            tooltip="For non-uniform mode: the lens's focal length in pixels, if you know it.",
        )
        self.gamma = gamma_choice()
        self.model = ComboBox(
            name="model",
            value=DEFAULT_MODEL,
            choices=[("Narrow (fast)", "narrow"), ("Wide", "wide"), ("From a file", "")],
            tooltip="The classifier that tells blurred from sharp.",
        )
        self.weights = FileEdit(
            name="weights", filter="*.safetensors", tooltip="A file from 'dprior train'."
        )
        self.device = ComboBox(
            name="device",
            choices=["auto", "cpu", "cuda", "mps"],
            tooltip="Where to compute. 'auto' takes a graphics card if there is one.",
        )
        self.shared_kernel = ComboBox(
            label="kernels",
            choices=[("Shared if alike", "auto"), ("One for all", True), ("One for each", False)],
            tooltip="Whether the planes or time points of a channel share one kernel.",
        )
        self.force = CheckBox(
            text="Force",
            tooltip="Restore the image even if it seems sharp, or the kernel unreliable.",
        )
        self.remove_haze = CheckBox(
            text="Remove haze",
            tooltip="Remove a widefield plane's out-of-focus light. Even cytoplasm fades with it.",
        )
        self.use_optics = CheckBox(
            text="Use the optics on planes",
            tooltip="With them, even a plane in focus loses its diffraction blur.",
        )
        self.residual = CheckBox(
            text="Add residual",
            tooltip="Add a layer of where the result, blurred again, disagrees with the input.",
        )
        self.keep_levels = CheckBox(
            text="Add intermediate images",
            tooltip="Add a layer of the solver's working images, from coarse to fine.",
        )
        self.form = form(
            *(self.kernel_size, self.region, self.gamma),
            *(self.prior_weight, self.focal_length, self.model, self.weights, self.device),
            *(self.shared_kernel, self.use_optics, self.remove_haze, self.force),
            *(self.residual, self.keep_levels),
            visible=False,
        )
        self.weights.hide()
        self.model.changed.connect(self._show_weights)

    def options(self) -> dict[str, Any]:
        """Return keywords for `deblur`, all but the region, the haze and those of `finishing`."""
        return {
            "kernel_size": _pixels(self.kernel_size, "auto"),
            "prior_weight": self.prior_weight.value,
            "force": self.force.value,
            "shared_kernel": self.shared_kernel.value,
            "focal_length": _pixels(self.focal_length, None),
            "model": self.model.value or Path(str(self.weights.value)),
            "device": self.device.value,
            "gamma": self.gamma.value,
        }

    def take(self, options: Options) -> None:
        """Show as much of a protocol's options as the controls can."""
        self.finishing.take(options)
        self.kernel_size.value, self.region.value = str(options.kernel_size), ""
        self.focal_length.value = str(round(options.focal_length or 0) or "auto")
        self.prior_weight.value = min(options.prior_weight, self.prior_weight.max)
        self.force.value, self.shared_kernel.value = options.force, options.shared_kernel
        self.remove_haze.value = options.remove_haze
        choose(self.gamma, options.gamma)
        choose(self.device, options.device)
        self.model.value = options.model if options.model in self.model.choices else ""
        if not self.model.value:
            self.weights.value = Path(options.model)

    def _show_weights(self) -> None:
        self.weights.visible = not self.model.value
