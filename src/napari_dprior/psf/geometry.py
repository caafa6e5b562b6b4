"""A PSF's widths, its centre and its frame."""

from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from napari_dprior.array_types import Pixels


def crop_around(volume: Pixels, centre: Any, reach: Any) -> Pixels:
    """Cut a box about a voxel, with zeros beyond the volume."""
    first, last = np.subtract(centre, reach), np.add(centre, reach) + 1
    inside = volume[tuple(map(slice, first.clip(0), last))]
    return np.pad(inside, np.stack([-first, last - volume.shape], 1).clip(0))


def centre_of(psf: Pixels) -> Any:
    """Return the centre of the brightest core, to a fraction of a voxel."""
    smooth = ndimage.gaussian_filter(psf, 0.7, mode="constant")
    core = (smooth - 0.6 * smooth.max()).clip(0)
    labels = ndimage.label(core)[0]
    return np.array(ndimage.center_of_mass(core, labels, labels.flat[core.argmax()]))


def stack_centred(kernels: list[Pixels], least: int = 1) -> Pixels:
    """Stack arrays with odd sides about their middles, in a frame of at least `least`."""
    reach = np.max([kernel.shape for kernel in kernels], 0).clip(least) // 2
    return np.stack([crop_around(kernel, np.array(kernel.shape) // 2, reach) for kernel in kernels])


def widths(psf: Tensor) -> tuple[float, float, float]:
    """Return the full widths at half maximum through the peak, in voxels, along z, y and x."""
    z, y, x = (int(at) for at in torch.unravel_index(psf.argmax(), psf.shape))
    return _width(psf[:, y, x], z), _width(psf[z, :, x], y), _width(psf[z, y], x)


def _width(line: Tensor, peak: int) -> float:
    values, total = (line / line[peak]).tolist(), 0.0
    for side in ([*values[peak:], 0], [*values[peak::-1], 0]):
        beyond = next(n for n, value in enumerate(side) if value < 0.5)
        total += beyond - (0.5 - side[beyond]) / (side[beyond - 1] - side[beyond])
    return total
