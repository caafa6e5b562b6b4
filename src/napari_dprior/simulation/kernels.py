"""Random blur kernels: camera shake, drift, defocus and Gaussian."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

Array = NDArray[np.float32]


def log_uniform(rng: np.random.Generator, least: float, most: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return float(least * (most / least) ** rng.random())


def trajectory(rng: np.random.Generator, samples: int = 256) -> NDArray[np.float64]:
    """Return ``(samples, 2)`` points of a shaking camera, after Boracchi and Foi (2012).

    A particle has inertia, random pushes, a pull to its start and rare abrupt turns.
    """
    anxiety = np.exp(rng.uniform(np.log(0.02), np.log(0.35)))
    pull = rng.uniform(0, 6) / samples
    steady = rng.random() < 0.5
    pushes = anxiety * (rng.normal(size=samples) + 1j * rng.normal(size=samples))
    jerks = rng.random(samples) < rng.uniform(0, 2) / samples
    velocity, position = np.exp(2j * np.pi * rng.random()), 0j
    path = np.empty(samples, complex)
    for step in range(samples):
        velocity += pushes[step] - pull * position * 8 / samples
        if jerks[step]:
            velocity *= np.exp(1j * (np.pi + rng.uniform(-1, 1)))
        velocity /= abs(velocity) if steady else max(1.0, abs(velocity)) ** 0.3
        position += velocity
        path[step] = position
    return np.stack([path.real, path.imag], 1)


def motion_kernel(rng: np.random.Generator, size: int, offset: ArrayLike = 0.0) -> Array:
    """Return a trajectory that spans about `size` px, exposed at a varying speed.

    Its centre of mass lies by `offset` from the middle.
    """
    points = trajectory(rng)
    dwell = ndimage.gaussian_filter1d(rng.normal(size=len(points)), rng.uniform(4, 25))
    dwell = np.exp(dwell / dwell.std() * rng.uniform(0, 0.9))
    points -= np.average(points, 0, dwell)
    points *= (size - 2) / np.ptp(points, axis=0).max()
    points += np.asarray(offset)
    half = int(np.abs(points).max()) + 2
    corner = np.floor(points + half).astype(int)
    fraction = points + half - corner
    kernel = np.zeros((2 * half + 1, 2 * half + 1))
    for step in ((0, 0), (0, 1), (1, 0), (1, 1)):
        share = np.where(step, fraction, 1 - fraction).prod(1)
        np.add.at(kernel, tuple((corner + step).T), dwell * share)
    return _normalised(ndimage.gaussian_filter(kernel, rng.uniform(0, 0.7)))


def line_kernel(rng: np.random.Generator, size: int) -> Array:
    """Return a straight smear of `size` px. Half lie along an axis, as a stage's drift does."""
    angle = np.pi * (rng.random() if rng.random() < 0.5 else rng.integers(2) / 2)
    y, x = np.mgrid[-(size // 2) : size // 2 + 1, -(size // 2) : size // 2 + 1]
    turned = (x + 1j * y) * np.exp(1j * angle)
    return _normalised((1 - np.abs(turned.imag)).clip(0) * (np.abs(turned.real) <= size / 2))


def stops_kernel(rng: np.random.Generator, size: int) -> Array:
    """Return two or three stops with no trail between them, as in a doubled image."""
    count, kernel = 2 + (rng.random() < 0.35), np.zeros((size + 6, size + 6))
    places = 3 + rng.integers(size, size=(2, count))
    np.add.at(kernel, tuple(places), [1, *rng.uniform(0.25, 1, count - 1)])
    return _normalised(ndimage.gaussian_filter(kernel, max(0, rng.uniform(-0.6, 1.2))))


def defocus_kernel(rng: np.random.Generator, size: int) -> Array:
    """Return a soft-edged disc that fills most of `size` px."""
    radius = rng.uniform(0.55, 1) * (size - 2) / 2
    distance = _elliptic_distance(rng, size, rng.uniform(0.85, 1))
    return _normalised(np.clip((radius - distance) / rng.uniform(1, 2.5) + 0.5, 0, 1))


def gaussian_kernel(rng: np.random.Generator, size: int) -> Array:
    """Return a round or astigmatic Gaussian that fits in `size` px."""
    sigma = rng.uniform(0.7, 1) * size / 6
    distance = _elliptic_distance(rng, size, min(1, rng.uniform(0.3, 1.5)))
    return _normalised(np.exp(-0.5 * (distance / sigma) ** 2))


def drift_kernel(rng: np.random.Generator) -> Array:
    """Return a stage's short drift or vibration."""
    size = int(rng.uniform(5, 21)) | 1
    return (line_kernel if rng.random() < 0.25 else motion_kernel)(rng, size)


def random_kernel(rng: np.random.Generator, size: int) -> Array:
    """Return a centred kernel with odd sides and sum 1; seven in ten are motion."""
    draw = rng.random()
    make = motion_kernel if draw < 0.7 else defocus_kernel if draw < 0.85 else gaussian_kernel
    return make(rng, size)


def _elliptic_distance(rng: np.random.Generator, size: int, aspect: float) -> NDArray[np.float64]:
    y, x = np.mgrid[-(size // 2) : size // 2 + 1, -(size // 2) : size // 2 + 1]
    turned = (x + 1j * y) * np.exp(1j * np.pi * rng.random())
    return np.asarray(np.hypot(turned.real, turned.imag / aspect))


def _normalised(kernel: NDArray[np.float64]) -> Array:
    return np.asarray(kernel / kernel.sum(), np.float32)
