"""The button that turns the optics into a PSF layer, with no fit."""

from collections.abc import Callable
from typing import Any

from magicgui.widgets import FloatSpinBox, PushButton

from napari_dprior import api
from napari_dprior.formats import record
from napari_dprior.optics import Optics
from napari_dprior.viewer import drawing
from napari_dprior.viewer.job import JobWidget
from napari_dprior.viewer.optics_form import OpticsForm
from napari_dprior.viewer.panel import form
from napari_dprior.viewer.report import IN_WIDGET
from napari_dprior.viewer.scope import Scope
from napari_dprior.viewer.showcase import Showcase
from napari_dprior.wording import in_words


class TheoreticalPsf:
    """Adds a PSF for each chosen channel. `made` is called with the first one's layer."""

    def __init__(
        self,
        widget: JobWidget,
        scope: Scope,
        optics: OpticsForm,
        showcase: Showcase,
        made: Callable[[Any], None] = lambda _: None,
    ) -> None:
        self._widget, self._scope, self._optics = widget, scope, optics
        self._showcase, self._made = showcase, made
        self.depth = FloatSpinBox(
            name="depth",
            label="depth, µm",
            max=2000,
            tooltip="For the theoretical PSF: how far the focus is from the coverslip.",
        )
        self.button = PushButton(
            text="Add theoretical PSF",
            name="theoretical_psf_button",
            tooltip="The PSF of these optics, with no fit. Apply it to treat all samples alike.",
        )
        self.form = form(self.depth, self.button, visible=False)
        self.button.changed.connect(lambda: None if widget.busy else widget.guarded(self._start))

    def _start(self) -> None:
        sources = self._scope.sources(self._widget.layer.value)
        settings, depth = self._optics.by_source(sources, in_3d=True), self.depth.value

        def finish(psfs: list[Any]) -> None:
            from napari_dprior.psf import theory

            below, shown = 0, []
            for source, optics, psf in zip(sources, settings, psfs, strict=True):
                note = record.record(theoretical_psf={"optics": optics, "depth": depth})
                data, keywords, kind = drawing.psf_layer(
                    source, psf, source.depth_axis(), note, below
                )
                named = data, keywords | {"name": f"{source.name} theoretical PSF"}, kind
                shown.append(self._showcase.show(named, None))
                below += psf.shape[-2] + drawing.gap_beside(source)
            self._made(self._showcase.find(shown[0].identity))
            self._widget.status.value = "The PSF is added. Use it with Apply kernel, in 3D. " + (
                in_words(theory.assumptions(Optics(**settings[0])), names=IN_WIDGET)
            )

        self._widget.launch(
            lambda _: [api.psf_from_optics(optics, depth=depth) for optics in settings], finish
        )
