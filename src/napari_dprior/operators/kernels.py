"""Square kernels with odd sides: measuring, moving, resizing and pruning them."""

import functools
import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from napari_dprior.operators.fourier import frequencies, irfft, rfft, shape_of, shifted_spectrum

LEVEL_RATIO = math.sqrt(2)
"""Magnification from one level of the pyramid to the next."""
_TELLING_FREQUENCY, _CENTRING_STEPS = 0.5, 60
_NARROWING_STEPS = 12


def identity(size: int, device: torch.device) -> Tensor:
    """Return the kernel that does not blur."""
    return framed(torch.ones(1, 1, device=device), size)


def offsets(kernel: Tensor) -> Tensor:
    """Return each column's distance from the middle one."""
    size = kernel.shape[-1]
    return torch.arange(size, device=kernel.device, dtype=kernel.dtype) - size // 2


def framed(kernel: Tensor, size: int) -> Tensor:
    """Pad or crop the last two axes to `size`."""
    down, across = ((size - side) // 2 for side in kernel.shape[-2:])
    return functional.pad(kernel, (across, across, down, down))


def centroid(kernel: Tensor) -> Tensor:
    """Return the centre of mass as (row, column) from the middle."""
    return _profiles(kernel) @ offsets(kernel)


def covariance(kernel: Tensor) -> Tensor:
    """Return the 2 by 2 second moments about the centre of mass, kept invertible."""
    points = torch.cartesian_prod(offsets(kernel), offsets(kernel)) - centroid(kernel)
    moments = (points.T * kernel.flatten()) @ points / kernel.sum()
    return moments + 0.01 * torch.eye(2, device=kernel.device)


def area(kernel: Tensor) -> float:
    """Return how many pixels a flat kernel of the same energy would cover."""
    return 1 / kernel.square().sum().item()


def radius(kernel: Tensor) -> float:
    """Return the root mean square distance from the centre of mass."""
    return covariance(kernel).trace().sqrt().item()


def likeness(first: Tensor, second: Tensor) -> float:
    """Return the normalised correlation of two kernels, at the best whole shift."""
    shape = (len(first) + len(second),) * 2
    one, other = (torch.fft.rfft2(kernel / kernel.norm(), s=shape) for kernel in (first, second))
    return irfft(one * other.conj(), shape).max().item()


def best_shift(kernel: Tensor, target: Tensor) -> tuple[int, int]:
    """Return the roll with which a kernel best matches another in a frame of the same size."""
    match = irfft(rfft(target) * rfft(kernel).conj(), shape_of(target))
    return divmod(int(match.argmax()), len(target))


def bounds(kernel: Tensor, tail: float) -> Tensor:
    """Return ``[first, last]`` by ``[row, column]`` offsets that leave `tail` on each side."""
    running = _profiles(kernel).cumsum(1)
    return torch.stack([(running < tail).sum(1), (running < 1 - tail).sum(1)]) - len(kernel) // 2


def reach(kernel: Tensor, tail: float = 0.005) -> int:
    """Return how far from the middle the kernel has mass."""
    return int(bounds(kernel, tail).abs().max())


def extent(kernel: Tensor, tail: float = 0.005) -> int:
    """Return the longer side of the box that holds the kernel's mass."""
    first, last = bounds(kernel, tail)
    return int((last - first).max()) + 1


def room_to_grow(reach: float) -> int:
    """Return the side, one level finer, that holds a kernel and lets its ends lengthen."""
    return 2 * math.ceil(1.15 * LEVEL_RATIO * reach + 2) + 1


def moved(kernel: Tensor, shift: Tensor) -> Tensor:
    """Shift by whole pixels, in the same frame."""
    down, across = shift.round().long().tolist()
    return normalised(functional.pad(kernel, (across, -across, down, -down)))


def balanced(kernel: Tensor) -> Tensor:
    """Shift the kernel so that neither its mass nor its ends crowd one side of the frame."""
    return moved(kernel, -(centroid(kernel) + bounds(kernel, 0.01).float().mean(0)) / 2)


def trimmed(kernel: Tensor) -> Tensor:
    """Centre the mass to the nearest pixel, in the smallest frame with an empty rim."""
    kernel = framed(kernel, 2 * len(kernel) + 3)
    kernel = moved(kernel, -centroid(kernel))
    return normalised(framed(kernel, 2 * reach(kernel, 1e-4) + 3))


def centred(kernel: Tensor) -> Tensor:
    """Put the centre of mass exactly in the middle, which needs a pixel or two of room."""
    kernel = moved(kernel, -centroid(kernel))
    shape, shift = shape_of(kernel), centroid(kernel)
    down, across = frequencies(shape, kernel.device)
    wanted = shifted_spectrum(kernel, -shift)
    # An exact shift has negative ripples, and cutting them off would soften the kernel. So fit a
    # non-negative one, most closely at the low frequencies, where images have their power.
    weights = 1 / (1 + (down.square() + across.square()) / _TELLING_FREQUENCY**2)
    support = functional.max_pool2d(kernel[None], 3, 1, 1)[0] > 0
    kernel = ahead = irfft(wanted, shape).clamp(min=0)
    for number in range(_CENTRING_STEPS):
        previous, slope = kernel, irfft(weights * (rfft(ahead) - wanted), shape)
        kernel = (ahead - slope).clamp(min=0) * support
        ahead = previous.lerp(kernel, 1 + number / (number + 3))
    kernel = normalised(kernel)
    for _ in range(3):
        tilt = torch.linalg.solve(covariance(kernel), -centroid(kernel))
        rows, columns = (tilt[:, None] * offsets(kernel)).clamp(-1, 1).exp()
        kernel = normalised(kernel * rows[:, None] * columns)
    return kernel


def magnified(kernel: Tensor, factor: float, size: int) -> Tensor:
    """Resample linearly about the middle, into a frame of `size`."""
    positions = (torch.arange(size, device=kernel.device) - size // 2) / factor
    shares = (1 - (positions[:, None] - offsets(kernel)).abs() * min(1, factor)).clamp(min=0)
    return normalised(shares @ kernel @ shares.T)


def at_full_scale(kernel: Tensor, scale: float) -> Tensor:
    """Return a kernel that was found on an image shrunk by `scale`."""
    return magnified(kernel, 1 / scale, int((len(kernel) + 1) / scale) | 1)


def narrowed(kernel: Tensor, width: float) -> Tensor:
    """Take a Gaussian of this deviation out of kernels, by Richardson-Lucy.

    A thin trail hardly changes.
    """
    if not width:
        return kernel
    places = offsets(kernel)
    spread = (-0.5 * ((places[:, None] - places) / width).square()).exp()
    spread, found = spread / spread.sum(0), kernel
    for _ in range(_NARROWING_STEPS):
        found = found * (spread.T @ (kernel / (spread @ found @ spread.T + 1e-20)) @ spread)
    return found / found.sum((-2, -1), True)


def normalised(kernel: Tensor) -> Tensor:
    """Scale to sum 1; a kernel with no mass becomes the identity."""
    total = kernel.sum()
    # Asking whether there is mass would make a GPU wait.
    return torch.where(total > 0, kernel / total, _peak(shape_of(kernel), kernel.device))


@functools.lru_cache(maxsize=128)
def _peak(shape: tuple[int, int], device: torch.device) -> Tensor:
    """Return the identity in a frame of any shape, since kernels in the making may be even."""
    peak = torch.zeros(shape, device=device)
    peak[shape[0] // 2, shape[1] // 2] = 1
    return peak


def pruned(kernel: Tensor, faint: float = 0.04, speck: float = 0.015) -> Tensor:
    """Drop values under `faint` of the peak, then islands under `speck` of the mass."""
    kernel = normalised(kernel * (kernel > faint * kernel.max()))
    values = kernel.cpu().numpy()
    islands, _ = ndimage.label(values > 0, np.ones((3,) * kernel.ndim))
    mass = np.bincount(islands.ravel(), values.ravel())
    kept = (mass >= min(speck, mass.max()))[islands]
    return normalised(kernel * torch.from_numpy(kept).to(kernel.device))


def _profiles(kernel: Tensor) -> Tensor:
    return torch.stack([kernel.sum(1), kernel.sum(0)]) / kernel.sum()
