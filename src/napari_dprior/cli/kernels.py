"""``--kernel``: one file, or one for each channel."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from napari_dprior.cli import console
from napari_dprior.formats import kernel_file, kernel_matching
from napari_dprior.formats.kernel_file import Kernel
from napari_dprior.pipeline.given_kernels import ready
from napari_dprior.psf import boxes


def read(paths: Sequence[Path], axes: str | None, in_3d: bool) -> Kernel:
    """Read the files, and join several as channels, at the first one's scale."""
    kernels, ndim = [_one(path, axes) for path in paths], 3 if in_3d else 2
    if len(kernels) == 1:
        return kernels[0]
    steps = [(kernel.z_step, *(kernel.pixel_size or (None, None)))[-ndim:] for kernel in kernels]
    channels = []
    for path, kernel, own in zip(paths, kernels, steps, strict=True):
        if (values := kernel.values.squeeze()).ndim != ndim or kernel.depths:
            raise ValueError(
                f"With several --kernel, each file must hold one {ndim}D PSF, and {path} has shape "
                f"{kernel.values.shape}{' at several depths' if kernel.depths else ''}. "
                "Check --3d, or join them in one file with save_kernel."
            )
        with console.notices(path):
            channels.append(ready(kernel_matching.at_scale(values, own, steps[0]), ndim))
    return replace(kernels[0], values=boxes.stacked(channels), axes="CZYX" if in_3d else "CYX")


def _one(path: Path, axes: str | None) -> Kernel:
    with console.notices(path):
        kernel = kernel_file.read_kernel(path)
    return (
        replace(kernel, axes=kernel_file.checked_axes(axes, kernel.values.shape))
        if axes
        else kernel
    )
