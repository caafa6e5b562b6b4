"""Random point spread functions of a microscope."""

import numpy as np
import torch
from numpy.typing import NDArray

from napari_dprior.psf import pupil
from napari_dprior.simulation.kernels import Array, log_uniform


def random_lens(rng: np.random.Generator) -> NDArray[np.float64]:
    """Return a cut-off and six aberrations: a lens in focus, defocused, aberrated, or both."""
    cutoff = log_uniform(rng, 0.2, 0.75) if rng.random() < 0.85 else log_uniform(rng, 0.09, 0.2)
    aberrations = rng.normal(0, 0.04, 6) * (rng.random() < 0.5)
    kind = rng.random()
    if 0.3 < kind < 0.7:
        aberrations[0] += rng.uniform(0.4, 2.4 if rng.random() < 0.8 else 4) * min(1, 3 * cutoff)
    if kind > 0.6:
        aberrations += rng.normal(0, rng.uniform(0.15, 0.5), 6) * [1, 1, 1, 0.8, 0.8, 0.6]
    return np.array([cutoff, *aberrations])


def fault_of(lens: NDArray[np.float64]) -> str:
    """Name the largest fault of a lens from `random_lens`."""
    defocus, others = abs(lens[1]), float(np.linalg.norm(lens[2:]))
    if max(defocus, others) < 0.25:
        return "diffraction"
    return "defocus" if defocus > 1.5 * others else "aberration"


def lens_kernel(lens: NDArray[np.float64], size: int) -> Array:
    """Return the PSF of a lens from `random_lens`."""
    values = torch.from_numpy(lens).float()
    return pupil.plane_psf(values[0], values[1:], size).numpy()


def lens_size(lens: NDArray[np.float64], most: int) -> int:
    """Return a side that holds a lens's PSF."""
    return min(most, pupil.frame_size(lens[0], float(np.linalg.norm(lens[1:]))))
