"""The Deblur widget."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Label, PushButton
from napari.layers import Shapes
from qtpy.QtCore import Qt
from qtpy.QtGui import QImage, QPixmap

from napari_dprior.result import DeblurResult, Progress
from napari_dprior.viewer import layers
from napari_dprior.viewer.advanced import Advanced
from napari_dprior.viewer.job import JobWidget, Work, form
from napari_dprior.viewer.report import describe
from napari_dprior.viewer.source import Source, region_of

_PREVIEW_SIDE = 112


class DeblurWidget(JobWidget):
    """Pick a layer, press Deblur, and get the latent image, the kernel and the activation."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Deblur", "Estimate the blur and remove it.")
        self.mode = ComboBox(
            name="mode",
            choices=[("Uniform", "uniform"), ("Non-uniform", "nonuniform")],
            tooltip="Uniform: the same blur everywhere. Non-uniform: a camera that turned.",
        )
        self.preview = Label(name="preview", visible=False, tooltip="The kernel: the blur's shape.")
        self.preview.native.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.compare_button = PushButton(
            text="Show before",
            name="compare_button",
            visible=False,
            tooltip="Switch between the original and the result, at the same contrast.",
        )
        self.show_advanced = CheckBox(text="Advanced", name="show_advanced")
        tooltip = "Estimate the kernel inside a rectangle of this Shapes layer."
        self.advanced = Advanced(self.layer_choice("region", Shapes, tooltip, "Whole image"))
        self.extend([form(self.layer, self.mode), self.run_button, self.progress])
        self.extend([self.cancel_button, self.preview, self.status, self.compare_button])
        self.extend([self.show_advanced, self.advanced.form])
        self.native.layout().addStretch()
        self.show_advanced.changed.connect(self._toggle_advanced)
        self.compare_button.changed.connect(self._compare)
        self._pair: tuple[weakref.ref[Any], ...] = ()

    def prepare(self) -> tuple[Work, Callable[[Any], None]]:
        layer, dims, advanced = self.layer.value, self._viewer.dims, self.advanced
        source = Source.of(layer, dims, whole_stack=advanced.planes.value)
        options = advanced.options() | {
            "mode": self.mode.value,
            "residual": advanced.residual.value,
        }
        if advanced.region.value != "":
            options["region"] = region_of(advanced.region.value, layer, dims)
        keep_levels, original = advanced.keep_levels.value, weakref.ref(layer)
        self.preview.visible = self.compare_button.visible = False

        def work(progress: Callable[[Progress], None], cancel: Any) -> Any:
            latents: list[Any] = []

            def listen(report: Progress) -> None:
                if keep_levels and report.latent is not None:
                    # A smaller image starts a new pyramid, and only the last one is kept.
                    if latents and report.latent.size < latents[-1].size:
                        latents.clear()
                    latents.append(report.latent)
                progress(report)

            made, result = layers.deblurred(source, **options, progress=listen, cancel=cancel)
            if latents:
                made.append(layers.levels_layer(source, latents))
            return made, result

        def finish(outcome: tuple[list[layers.LayerData], DeblurResult]) -> None:
            made, result = outcome
            latent, *_ = self.add_layers(made)
            self._viewer.layers.selection.active = latent
            self._pair = original, weakref.ref(latent)
            self.compare_button.text = "Show before"
            self.compare_button.visible = True
            self._show_kernel(result.kernel)
            self.status.value = describe(result, source)
            if source.partial:
                self.status.value += "<br>This is one plane. Advanced offers the whole stack."

        return work, finish

    def show_progress(self, report: Progress) -> None:
        super().show_progress(report)
        if report.kernel is not None:
            self._show_kernel(report.kernel)

    def _show_kernel(self, kernel: Any) -> None:
        """Show the middle one of any number of kernels."""
        kernel = kernel[tuple(length // 2 for length in kernel.shape[:-2])]
        grey = np.ascontiguousarray(255 * (kernel / kernel.max()) ** 0.7, np.uint8)
        side = len(grey)
        image = QImage(grey.tobytes(), side, side, side, QImage.Format.Format_Grayscale8).copy()
        self.preview.native.setPixmap(QPixmap.fromImage(image).scaled(_PREVIEW_SIDE, _PREVIEW_SIDE))
        self.preview.visible = True

    def _toggle_advanced(self, shown: bool) -> None:
        self.advanced.form.visible = shown

    def _compare(self) -> None:
        original, latent = (reference() for reference in self._pair)
        if not all(
            any(layer is one for layer in self._viewer.layers) for one in (original, latent)
        ):
            self.status.value = (
                "The original or the result is gone, so there is nothing to compare."
            )
            self.compare_button.visible = False
            return
        assert original is not None
        assert latent is not None
        before = latent.visible
        # Only the result takes on the other's look: the user's layer keeps its settings.
        for name in ("contrast_limits", "gamma", "colormap"):
            setattr(latent, name, getattr(original, name))
        # Results of earlier runs would cover the original.
        for layer in self._viewer.layers:
            if layer is not original and layer.name.startswith(f"{original.name} deblurred"):
                layer.visible = False
        original.visible, latent.visible = before, not before
        self.compare_button.text = "Show after" if before else "Show before"
