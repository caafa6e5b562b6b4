"""A snapshot of a kernel's layer, for use off the GUI thread."""

from typing import Any

import numpy as np

from napari_dprior.formats.channel_rules import channels_to_restore
from napari_dprior.viewer import drawing, kernel_layers, layer_optics, world
from napari_dprior.viewer.source import Source, digest, finest, letters_of


class HeldKernel:
    """The kernel for one source."""

    def __init__(self, layer: Any, source: Source, in_3d: bool, force: bool, dims: Any) -> None:
        if layer.rgb:
            raise ValueError(f"'{layer.name}' is RGB. Choose a grey kernel, or split its channels.")
        self.name, data = layer.name, finest(layer)
        self._source, self._in_3d, self._force = source, in_3d, force
        self._content = data, letters_of(layer), dict(layer.metadata)
        ours = drawing.KERNEL_KEY in layer.metadata
        self._holder = Source.of(layer, dims if ours else None, upright=ours and in_3d)
        position = world.to_data(layer, dims.point, dims).round().clip(0, np.array(data.shape) - 1)
        self._shown = tuple(int(position[axis]) for axis in self._holder.plane_axes)

    def fitted(self) -> Any:
        """Return the kernel as `deconvolve` takes it."""
        kernel = kernel_layers.kernel_in(*self._content)
        channels = layer_optics.described_channels(self._source)
        if any(one.name or one.emission for one in channels) and not (
            "C" in self._source.letters and self._source.partial
        ):
            skipped = channels_to_restore(
                channels, None, in_3d=self._in_3d, force=self._force
            ).left_alone
            needed = [number for number, reason in enumerate(skipped) if not reason]
            kernel = (
                kernel.for_channels(channels, needed, self._force) if kernel.origins else kernel
            )
        if self._in_3d:
            return kernel_layers.fitted_in_3d(kernel, self._holder, self._source)
        return kernel_layers.fitted(kernel, self._holder, self._shown, self._source)

    def digest(self) -> object:
        """Return a value that changes if the kernel is edited."""
        return digest(np.asarray(self._content[0]))
