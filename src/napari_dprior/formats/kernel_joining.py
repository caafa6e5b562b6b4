"""One kernel from several, each of one channel."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_dprior.formats import kernel_file, kernel_matching
from napari_dprior.formats.kernel_file import Kernel


def read(paths: Sequence[Path], axes: str | None, in_3d: bool | None) -> Kernel:
    """Read one file, or one for each channel. If `in_3d` is None, their shape decides."""
    kernels = list(map(kernel_file.read_kernel, paths))
    if axes:
        kernels = [replace(k, axes=kernel_file.checked_axes(axes, k.values.shape)) for k in kernels]
    in_3d = kernels[0].values.squeeze().ndim == 3 if in_3d is None else in_3d
    return joined(list(zip(map(str, paths), kernels, strict=True)), in_3d)


def joined(named: Sequence[tuple[str, Kernel]], in_3d: bool) -> Kernel:
    """Join kernels as channels, at the first one's scale. Their names are for the errors."""
    from napari_dprior.psf import boxes
    from napari_dprior.psf.beads import ready

    kernels, ndim = [kernel for _, kernel in named], 3 if in_3d else 2
    if len(kernels) == 1:
        return kernels[0]
    for name, kernel in named:
        if kernel.values.squeeze().ndim != ndim:
            raise ValueError(
                f"With a kernel for each channel, each must be one {ndim}D PSF, and {name} has "
                f"shape {kernel.values.shape}. Check --3d, or join them with save_kernel."
            )
    first = kernels[0]

    def at(kernel: Kernel, plane: float | None) -> Any:
        values = kernel.values
        if plane is not None and (by_depth := kernel.by_depth):
            values = by_depth.at(plane * kernel_matching.step_ratio(first.z_step, kernel.z_step))
        scaled = kernel_matching.at_scale(
            values.squeeze(), *(k.steps[-ndim:] for k in (kernel, first))
        )
        return ready(scaled, ndim)

    planes = {
        p * kernel_matching.step_ratio(k.z_step, first.z_step) for k in kernels for p, _ in k.depths
    }
    each = [at(kernel, plane) for plane in (None, *sorted(planes)) for kernel in kernels]
    values, *by_depth = np.split(boxes.stacked(each), 1 + len(planes))
    depths = tuple(zip(sorted(planes), by_depth, strict=True))
    origins = tuple((*kernel.origins, {})[0] for kernel in kernels)
    axes = "CZYX" if in_3d else "CYX"
    return replace(first, values=values, axes=axes, depths=depths, origins=origins * any(origins))
