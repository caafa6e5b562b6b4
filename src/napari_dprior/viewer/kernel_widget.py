"""The Apply kernel widget: reuse an estimated kernel, or a measured PSF."""

import html
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, PushButton
from napari.layers import Image

from napari_dprior.viewer import drawing, kernel_layers, layers, world
from napari_dprior.viewer.advanced import RestorationControls, gamma_choice
from napari_dprior.viewer.job import JobWidget, Work, form
from napari_dprior.viewer.optics_form import OpticsForm
from napari_dprior.viewer.outcome import Outcome, ask_for_path
from napari_dprior.viewer.scope import Scope
from napari_dprior.viewer.sharing import Share
from napari_dprior.viewer.showcase import Shown
from napari_dprior.viewer.source import Source, digest, finest, letters_of
from napari_dprior.viewer.theoretical_psf import TheoreticalPsf

_MOST_CHANNELS = 8


class _HeldKernel:
    """A snapshot of a kernel's layer, for use off the GUI thread."""

    def __init__(self, layer: Any, sources: list[Source], dims: Any) -> None:
        if str(layer.unique_id) in (source.identity for source in sources):
            raise ValueError(f"'{layer.name}' cannot be its own kernel. Choose another layer.")
        if layer.rgb:
            raise ValueError(f"'{layer.name}' is RGB. Choose a grey kernel, or split its channels.")
        self.name, data = layer.name, finest(layer)
        self._content = data, letters_of(layer), dict(layer.metadata)
        self._holder = Source.of(layer, dims if drawing.KERNEL_KEY in layer.metadata else None)
        position = world.to_data(layer, dims.point, dims).round().clip(0, np.array(data.shape) - 1)
        self._shown = tuple(int(position[axis]) for axis in self._holder.plane_axes)

    def fitted_to(self, source: Source, in_3d: bool) -> tuple[Any, object]:
        """Return the kernel as `deconvolve` takes it, and a value that changes if it is edited."""
        kernel = kernel_layers.kernel_in(*self._content)
        if in_3d:
            return kernel_layers.fitted_in_3d(kernel, self._holder, source), digest(kernel.values)
        return kernel_layers.fitted(kernel, self._holder, self._shown, source), digest(
            kernel.values
        )


class KernelWidget(JobWidget):
    """Deconvolve one layer with the kernel in another, or save that kernel."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Apply kernel", "Remove the blur that the kernel shows.")
        self._before: Any = None
        self._shown: dict[tuple[object, ...], Shown] = {}
        tooltip = "A kernel layer from Deblur, or a measured PSF."
        self.kernel = self.layer_choice("kernel", Image, tooltip, "Choose a layer")
        tooltip = "This channel's own PSF."
        self.channel_kernels = [
            self.layer_choice(f"kernel_{n}", Image, tooltip, "The kernel above")
            for n in range(_MOST_CHANNELS)
        ]
        self.residual = CheckBox(
            text="Add residual",
            tooltip="Add a layer of where the result, blurred again, disagrees with the input.",
        )
        self.scope = Scope(self._viewer)
        self.scope.channels.value = False  # Each channel has a PSF of its own.
        self.finishing, self.gamma = RestorationControls(), gamma_choice()
        self.from_optics = CheckBox(
            text="Make a PSF from the optics", tooltip="For a z-stack, if no bead was measured."
        )
        self.optics = OpticsForm("default")
        self.theory = TheoreticalPsf(self, self.scope, self.optics, self._showcase, self.select)
        self.outcome = Outcome(self, self._viewer, self._showcase)
        self.save_button = PushButton(
            text="Save kernel...", name="save_button", tooltip="Write the kernel as a float TIFF."
        )
        chosen = self.layer, self.kernel, self.scope.planes, self.scope.times, self.scope.channels
        self.lay_out(
            form(*chosen, *self.channel_kernels, *self.finishing.all, self.gamma, self.residual),
            *(self.from_optics, self.optics.form, self.theory.form),
            *(self.run_button, self.progress, self.cancel_button, self.status),
            *(self.outcome.form, self.save_button),
        )
        self.save_button.changed.connect(self._save)
        self.finishing.show_iterations()
        for choice in (self.scope.planes, self.scope.channels, self.from_optics):
            choice.changed.connect(self.layer_changed)
        self.kernel.changed.connect(self._kernel_chosen)

    def layer_changed(self) -> None:
        self.scope.fit(layer := self.layer.value)
        self.from_optics.visible = self.finishing.even_bleaching.visible = self.scope.in_3d
        there = layer is not None and layer in self._viewer.layers
        channels = self.scope.layers(layer) if there else []
        for number, menu in enumerate(self.channel_kernels):
            menu.visible = number < len(channels) > 1
            if number < len(channels):
                menu.label = f"for {channels[number].name[-14:]}"
        wanted = self.scope.in_3d and self.from_optics.value
        self.optics.form.visible = self.theory.form.visible = wanted
        if wanted:
            self.optics.follow(self.scope, layer)

    def select(self, layer: Any) -> None:
        if drawing.KERNEL_KEY in layer.metadata:
            self.kernel.value = layer
        elif layer is not self.kernel.value:
            earlier = self.layer.value
            super().select(layer)
            if earlier is not None and earlier is not self.layer.value:
                self._before = str(earlier.unique_id)

    def _kernel_chosen(self) -> None:
        """Go back to the image that was chosen before, since opening a PSF selects it."""
        if self.kernel.value is self.layer.value and (earlier := self._showcase.find(self._before)):
            self.layer.value = earlier

    def prepare(self) -> tuple[Work, Callable[[Any], None]]:
        sources, in_3d = self.scope.sources(self.layer.value), self.scope.in_3d
        menus = self.channel_kernels if len(sources) > 1 else []
        own = [*(menu.value for menu in menus), *[""] * len(sources)][: len(sources)]
        chosen = [self._kernel_layer() if layer == "" else layer for layer in own]
        held = [_HeldKernel(layer, sources, self._viewer.dims) for layer in chosen]
        options = self.finishing.options(in_3d) | {"gamma": self.gamma.value}
        with_residual = self.residual.value

        def work(share: Share) -> Any:
            made = []
            with warnings.catch_warnings(record=True) as notices:
                warnings.simplefilter("always", UserWarning)
                for number, (source, kernel) in enumerate(zip(sources, held, strict=True)):
                    values, identity = kernel.fitted_to(source, in_3d)
                    own = options | ({"z_axis": source.depth_axis()} if in_3d else {})
                    part = share.part(number, len(sources))
                    parts = layers.deconvolved(
                        source, values, kernel.name, own, with_residual, part
                    )
                    basis = source.identity, source.origin, source.planes, source.axes, in_3d
                    made.append((source, (*basis, identity), parts))
            return made, dict.fromkeys(str(notice.message) for notice in notices)

        def finish(outcome: Any) -> None:
            made, notices = outcome
            for _, basis, parts in made:
                for part, layer in parts.items():
                    self._shown[basis, part] = self._showcase.show(
                        layer, self._shown.get((basis, part))
                    )
            self.outcome.offer(
                [(source, self._shown[basis, "deblurred"]) for source, basis, _ in made]
            )
            lines = ["<b>Done.</b> The kernel was applied, with no verdict."]
            self.status.value = "<br>".join(lines + [html.escape(x, quote=False) for x in notices])

        return work, finish

    def _kernel_layer(self) -> Any:
        if self.kernel.value == "":
            raise ValueError("No kernel is chosen. Choose a kernel layer, or open a PSF first.")
        return self.kernel.value

    def _save(self) -> None:
        def ask_and_save() -> None:
            from napari_dprior.viewer import writer

            layer = self._kernel_layer()
            if path := ask_for_path(self, "Save kernel", layer.name, {"TIFF (*.tif)": ".tif"}):
                writer.write_kernel(path, layer.as_layer_data_tuple())
                self.status.value = "The kernel is saved."

        self.guarded(ask_and_save)
