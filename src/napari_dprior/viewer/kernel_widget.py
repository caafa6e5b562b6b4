"""The Apply kernel widget: reuse an estimated kernel, or a measured PSF."""

from collections.abc import Callable
from typing import Any

import numpy as np
from magicgui.widgets import PushButton
from napari.layers import Image
from qtpy.QtWidgets import QFileDialog

from napari_dprior.formats import record
from napari_dprior.formats.kernel_file import save_kernel
from napari_dprior.images.stack import as_array
from napari_dprior.viewer import layers
from napari_dprior.viewer.advanced import restoration_choice, smoothness_control
from napari_dprior.viewer.job import JobWidget, Work, form, planes_choice
from napari_dprior.viewer.source import Source


class KernelWidget(JobWidget):
    """Deconvolve one layer with the kernel in another, or save that kernel."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Apply kernel", "Remove the blur that the kernel shows.")
        tooltip = "A kernel layer from Deblur, or a PSF with the image's pixel size."
        self.kernel = self.layer_choice("kernel", Image, tooltip, "Choose a layer")
        self.planes, self.smoothness = planes_choice(), smoothness_control()
        self.restoration = restoration_choice()
        self.save_button = PushButton(
            text="Save kernel...", name="save_button", tooltip="Write the kernel as a float TIFF."
        )
        rows = form(self.layer, self.kernel, self.planes, self.restoration, self.smoothness)
        self.extend([rows, self.run_button])
        self.extend([self.progress, self.cancel_button, self.status, self.save_button])
        self.native.layout().addStretch()
        self.save_button.changed.connect(self._save)

    def prepare(self) -> tuple[Work, Callable[[Any], None]]:
        source = Source.of(self.layer.value, self._viewer.dims, whole_stack=self.planes.value)
        kernel, name = self._kernel_for(source), self.kernel.value.name
        options = {"smoothness": self.smoothness.value, "restoration": self.restoration.value}

        def work(progress: Any, cancel: Any) -> layers.LayerData:
            return layers.deconvolved(
                source, kernel, name, **options, progress=progress, cancel=cancel
            )

        def finish(latent: layers.LayerData) -> None:
            self.add_layers([latent])
            self.status.value = "<b>Done.</b> The kernel was applied as given, with no verdict."

        return work, finish

    def _whole_kernel(self) -> Any:
        layer = self.kernel.value
        if layer == "":
            raise ValueError("No kernel is chosen. Choose a kernel layer, or open a PSF first.")
        if layers.KERNEL_KEY in layer.metadata:
            return layer.metadata[layers.KERNEL_KEY]
        return as_array(layer.data[0] if layer.multiscale else layer.data)

    def _kernel_for(self, source: Source) -> Any:
        """Match a stack of kernels to the planes, or else take the one that is on screen."""
        kernel, layer = self._whole_kernel(), self.kernel.value
        note = layer.metadata.get(record.KEY, {})
        grid = (
            note["options"]["mode"] == "nonuniform"
            if layers.KERNEL_KEY in layer.metadata
            else False
        )
        planes = kernel.shape[: -4 if grid else -2]
        if planes == source.planes or (len(planes) == 2 and not note):
            return kernel
        axes = note.get("image_axes", [layer.ndim - 2, layer.ndim - 1])
        point = np.delete(layer.world_to_data(self._viewer.dims.point), axes).round().astype(int)
        return kernel[tuple(min(max(at, 0), n - 1) for at, n in zip(point, planes, strict=False))]

    def _save(self) -> None:
        def ask_and_save() -> None:
            kernel = self._whole_kernel()
            suggestion = f"{self.kernel.value.name}.tif"
            path, _ = QFileDialog.getSaveFileName(self.native, "Save kernel", suggestion, "*.tif")
            if path:  # The dialog has asked before naming a file that exists.
                save_kernel(path, kernel, overwrite=True)
                self.status.value = "The kernel is saved."

        self.guarded(ask_and_save)
