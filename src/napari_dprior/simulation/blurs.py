"""Random blurs of every kind that the networks meet."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage, signal

from napari_dprior.psf import objective
from napari_dprior.simulation import kernels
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
    return objective.plane_psf(values[0], values[1:], size).numpy()


def lens_size(lens: NDArray[np.float64], most: int) -> int:
    """Return a side that holds a lens's PSF."""
    return min(most, objective.frame_size(lens[0], float(np.linalg.norm(lens[1:]))))


Rng = np.random.Generator


class Blur(NamedTuple):
    """A kernel with odd sides, of any sum."""

    kind: str
    """What a result should call it."""
    kernel: Array
    cutoff: float = 0.0
    """In cycles a pixel, if it comes from a microscope's lens."""


Draw = Callable[[Rng, int], Blur]


def none(rng: Rng, longest: int) -> Blur:
    """Return the kernel that does not blur."""
    return Blur("none", np.ones((1, 1), np.float32))


def lens(rng: Rng, longest: int) -> Blur:
    """Return the PSF of a lens in focus, defocused or aberrated."""
    drawn = random_lens(rng)
    kernel = lens_kernel(drawn, lens_size(drawn, longest))
    return Blur(fault_of(drawn), kernel, drawn[0])


def oversampled_lens(rng: Rng, longest: int) -> Blur:
    """Return a `lens` whose pixels are much finer than it needs."""
    drawn = random_lens(rng)
    drawn[:2] = log_uniform(rng, 0.11, 0.22), drawn[1] / 2
    kernel = lens_kernel(drawn, lens_size(drawn, longest))
    return Blur(fault_of(drawn), kernel, drawn[0])


def thick_section(rng: Rng, longest: int) -> Blur:
    """Return the mean PSF over the depths and colours of a specimen, which has no zeros."""
    drawn, depth = random_lens(rng), log_uniform(rng, 0.3, 2)
    size = lens_size(drawn + depth * np.eye(7)[1], longest)
    scatter = np.array([0.05 * drawn[0], depth, 0, 0, 0, 0, 0])
    layers = [lens_kernel(drawn + scatter * n, size) for n in (-1, -0.5, 0, 0.4, 0.8)]
    return Blur(fault_of(drawn), np.average(layers, 0, rng.uniform(0.2, 1, 5)), drawn[0])


def confocal(rng: Rng, longest: int) -> Blur:
    """Return a scanner's PSF: the exciting one, times the emitted one through a pinhole."""
    drawn = np.array([log_uniform(rng, 0.08, 0.55), *rng.normal(0, rng.uniform(0, 0.2), 6)])
    psf = lens_kernel(drawn, lens_size(drawn, longest))
    psf *= ndimage.gaussian_filter(psf, log_uniform(rng, 0.15, 1.5) / drawn[0])
    skirt = ndimage.gaussian_filter(psf, rng.uniform(0.5, 1.5) / drawn[0])
    return Blur(fault_of(drawn), psf + rng.uniform(0, 0.6) * skirt, drawn[0])


def disc(rng: Rng, longest: int) -> Blur:
    """Return the defocus of a camera."""
    kernel = np.pad(kernels.defocus_kernel(rng, _size(rng, 5, longest - 6)), 3)
    softness = max(0, rng.uniform(-1.5, 1.5))  # A real lens blurs the rim.
    return Blur("defocus", ndimage.gaussian_filter(kernel, softness))


def gaussian(rng: Rng, longest: int) -> Blur:
    """Return a Gaussian, at times with a broader foot."""
    kernel = np.pad(kernels.gaussian_kernel(rng, _size(rng, 6, min(41, longest - 8))), 4)
    foot = ndimage.gaussian_filter(kernel, len(kernel) / 9) * max(0, rng.uniform(-1.5, 1))
    return Blur("Gaussian", kernel + foot)


def line(rng: Rng, longest: int) -> Blur:
    """Return a stage's straight drift."""
    return Blur("drift", kernels.line_kernel(rng, _size(rng, 5, longest)))


def vibration(rng: Rng, longest: int) -> Blur:
    """Return a short trail."""
    return Blur("irregular", _trail(rng, _size(rng, 5, min(21, longest))))


def shake(rng: Rng, longest: int) -> Blur:
    """Return a trail, often as soft and uneven as a measured one."""
    kernel = _trail(rng, _size(rng, min(11, longest), longest))
    if rng.random() < 0.5:
        kernel = ndimage.gaussian_filter(np.pad(kernel, 2), rng.uniform(0, 0.7))
        kernel *= np.exp(rng.uniform(0, 0.35) * rng.standard_normal(kernel.shape, np.float32))
    return Blur("irregular", kernel)


def stops(rng: Rng, longest: int) -> Blur:
    """Return a doubled or tripled image."""
    return Blur("irregular", kernels.stops_kernel(rng, _size(rng, 6, min(19, longest - 6))))


def soft_trail(rng: Rng, longest: int) -> Blur:
    """Return a trail that is seen through a soft lens."""
    trail = _trail(rng, _size(rng, 7, longest - 10))
    if rng.random() < 0.5:
        return Blur("irregular", signal.convolve(trail, lens(rng, 21).kernel).clip(0))
    return Blur("irregular", ndimage.gaussian_filter(np.pad(trail, 7), rng.uniform(0.8, 2.4)))


def _size(rng: Rng, least: float, most: float) -> int:
    return int(log_uniform(rng, least, max(least, most - 1))) | 1


def _trail(rng: Rng, length: int) -> Array:
    # A real trail is not centred on a pixel.
    return kernels.motion_kernel(rng, length, rng.uniform(-0.5, 0.5, 2) * (rng.random() < 0.6))


OF_SPECIMENS: dict[Draw, float] = {
    none: 0.09,
    lens: 0.31,
    thick_section: 0.08,
    confocal: 0.09,
    disc: 0.07,
    gaussian: 0.07,
    line: 0.03,
    vibration: 0.1,
    shake: 0.125,
    stops: 0.01,
    soft_trail: 0.025,
}
OF_PICTURES: dict[Draw, float] = {
    none: 0.08,
    lens: 0.03,
    disc: 0.07,
    gaussian: 0.04,
    line: 0.04,
    vibration: 0.09,
    shake: 0.58,
    stops: 0.02,
    soft_trail: 0.05,
}
AMBIGUOUS: dict[Draw, float] = {lens: 0.5, oversampled_lens: 0.5}
