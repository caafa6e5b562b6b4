"""A stack's problem with half as many rows and columns, which gives the solver its start.

The haze is the slowest part of a stack to converge, and it has no fine detail. An iteration on
the binned stack removes as much of it, for a quarter of the cost.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.operators.memory import by_slabs
from napari_dprior.operators.volume import VolumeBlur
from napari_dprior.sensor.observation import Observation

# The blur that `enlarged` and the binning of the stack add to the PSF.
_BINOMIAL = (1 / 16, 4 / 16, 6 / 16, 4 / 16, 1 / 16)


def binned_observation(observed: Observation) -> Observation:
    """Average the measured values in each cell. One saturated value makes its cell a bound."""

    def means(volume: Tensor) -> Tensor:
        return functional.avg_pool2d(volume, 2, ceil_mode=True)

    measured = unsaturated = means(observed.measured)
    if observed.unsaturated is not observed.measured:
        unsaturated = measured * (means(observed.saturated) == 0)
    values = means(observed.values * observed.measured) / measured.clamp(min=1e-3)
    return replace(observed, values=values, unsaturated=unsaturated, measured=measured)


def binned_blur(blur: VolumeBlur) -> VolumeBlur:
    """Return the operator from a binned specimen to the binned stack."""
    psfs = blur.psfs
    for axis in (2, 3):
        lines = psfs.movedim(axis, -1)
        # The padding keeps the middle of the PSF on a sample.
        lines = functional.pad(lines, (4 + lines.shape[-1] // 2 % 2,) * 2)
        psfs = (lines.unfold(-1, 5, 2) @ lines.new_tensor(_BINOMIAL)).movedim(-1, axis)
    stack, frame = ((z, (y + 1) // 2, (x + 1) // 2) for z, y, x in (blur.stack, blur.shape))
    margin = tuple(whole - side for whole, side in zip(frame, stack, strict=True))
    return VolumeBlur(psfs, stack, margin, blur.planes)


def enlarged(specimen: Tensor, blur: VolumeBlur) -> Tensor:
    """Interpolate a binned specimen into the frame of the full blur."""
    neighbours = {}
    for axis in (2, 1):
        side, cells = blur.shape[axis], specimen.shape[axis]
        # The far half of the margin wraps around, so it lies before the first row or column.
        before = (side - blur.stack[axis]) // 2
        places = (torch.arange(side, device=specimen.device) + before) % side - before
        neighbours[axis] = places // 2 % cells, (places // 2 + 2 * (places % 2) - 1) % cells

    def interpolate(_: Tensor, planes: Tensor) -> tuple[Tensor]:
        for axis, (nearest, second) in neighbours.items():
            planes = planes.index_select(axis, nearest).lerp(
                planes.index_select(axis, second), 0.25
            )
        return (planes,)

    return by_slabs(interpolate, [specimen.new_empty(blur.shape)], [specimen])[0]
