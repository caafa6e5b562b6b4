"""Finding the centre of a bead, and cutting a box around it."""

from typing import Any

import numpy as np
from scipy import ndimage

from napari_dprior.array_types import Pixels


def around(volume: Pixels, centre: Any, reach: Any) -> Pixels:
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


def stacked(kernels: list[Pixels], least: int = 1) -> Pixels:
    """Stack arrays with odd sides about their middles, in a frame of at least `least`."""
    reach = np.max([kernel.shape for kernel in kernels], 0).clip(least) // 2
    return np.stack([around(kernel, np.array(kernel.shape) // 2, reach) for kernel in kernels])
