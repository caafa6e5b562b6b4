"""What happens to an image after the detector: resampling, filters, compression and rounding.

Each step takes a noisy image and the same image without noise, and returns both. They are planes,
or stacks whose planes are treated alike, and they keep their shape and their place.
"""

import io
from collections.abc import Callable

import numpy as np
import torch
from PIL import Image
from scipy import ndimage

from napari_dprior.sensor.calibration import ChannelCalibration
from napari_dprior.simulation.kernels import Array, log_uniform

Pair = tuple[Array, Array]
_CPU = torch.device("cpu")
_LATERAL = (-2, -1)


def process(rng: np.random.Generator, seen: Array, clean: Array) -> Pair:
    """Apply one random step, or at times two, and often round the result to whole counts."""
    deviation = float(np.std(seen - clean))
    steps = resample, smooth, take_median, denoise, compress, sharpen
    for number in rng.choice(
        len(steps), 1 + (rng.random() < 0.15), p=(0.46, 0.22, 0.12, 0.06, 0.11, 0.03)
    ):
        seen, clean = steps[number](rng, seen, clean)
    if deviation and rng.random() < 0.65:
        count = deviation * log_uniform(rng, 0.02, 1.2)
        seen = (seen / count).round() * count
    return seen.astype(np.float32), clean.astype(np.float32)


def process_and_observe(
    rng: np.random.Generator, seen: Array, clean: Array, for_estimate: bool = True
) -> Array:
    """Return a processed image as the solvers get it, with any noticed filter undone."""
    processed = process(rng, seen, clean)[0]
    if (channel := ChannelCalibration.measure(processed, _CPU)) is None:
        return processed
    observed = channel.observe(channel.to_unit(processed, _CPU), for_estimate=for_estimate)
    return channel.from_unit(observed.values).astype(np.float32)


def resample(rng: np.random.Generator, seen: Array, clean: Array) -> Pair:
    """Interpolate from the detector's grid, which is shifted, turned or coarser than the image."""
    matrix, offset, factor = np.eye(2), rng.uniform(0.15, 0.85, 2), 1.0
    order = int(rng.choice([1, 3], p=(0.75, 0.25)))
    if (kind := rng.random()) < 0.45:
        factor = rng.choice([2, 3, 4, log_uniform(rng, 1.15, 4)], p=(0.35, 0.1, 0.1, 0.45))
        matrix, order = matrix / factor, int(rng.choice([0, 1, 3, 5], p=(0.05, 0.3, 0.45, 0.2)))
    elif kind < 0.62:
        angle = rng.normal(0, 0.1)
        matrix = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    elif kind < 0.7:  # Deskewing interpolates along one axis.
        offset[rng.integers(2)] = 0
    elif kind < 0.8:
        offset[:] = 0.5
    shape = seen.shape[-2:]
    own_shape = tuple(int(side / factor) + 2 for side in shape)
    back = np.linalg.inv(matrix)

    def on_detector(image: Array, order: int) -> Array:
        return _by_plane(
            lambda plane: ndimage.affine_transform(
                plane, back, -back @ offset, own_shape, order=order, mode="mirror"
            ),
            image,
        )

    def interpolated(plane: Array) -> Array:
        return ndimage.affine_transform(plane, matrix, offset, shape, order=order, mode="mirror")

    light = on_detector(ndimage.gaussian_filter(clean, 0.3 * (factor - 1), axes=_LATERAL), 3)
    grain = on_detector(seen - clean, 0)
    return _by_plane(interpolated, light + grain), _by_plane(interpolated, light)


def smooth(rng: np.random.Generator, seen: Array, clean: Array) -> Pair:
    """Apply a Gaussian or a mean. In a stack it may also reach along z."""
    axes = tuple(range(-seen.ndim if rng.random() < 0.4 else -2, 0))
    if rng.random() < 0.2:
        size = int(rng.choice([3, 3, 5]))
        return _both(lambda image: ndimage.uniform_filter(image, size, axes=axes), seen, clean)
    width = log_uniform(rng, 0.45, 2.0)
    return _both(lambda image: ndimage.gaussian_filter(image, width, axes=axes), seen, clean)


def take_median(rng: np.random.Generator, seen: Array, clean: Array) -> Pair:
    """Apply a median over a cross or a square."""
    footprint = (ndimage.generate_binary_structure(2, 1), np.ones((3, 3)), np.ones((5, 5)))[
        rng.choice(3, p=(0.15, 0.65, 0.2))
    ]
    return _both(
        lambda image: ndimage.median_filter(image, footprint=footprint, axes=_LATERAL), seen, clean
    )


def denoise(rng: np.random.Generator, seen: Array, clean: Array) -> Pair:
    """Smooth flat places and keep the edges, as denoisers do (Lee 1980)."""
    width, variance = rng.uniform(0.8, 1.6), np.var(seen - clean) * rng.uniform(0.8, 2.5)
    means = ndimage.gaussian_filter(seen, width, axes=_LATERAL)
    detail = ndimage.gaussian_filter((seen - means) ** 2, 1.5, axes=_LATERAL)
    kept = (1 - variance / (detail + 1e-20)).clip(rng.uniform(0, 0.3))
    return means + kept * (seen - means), clean


def sharpen(rng: np.random.Generator, seen: Array, clean: Array) -> Pair:
    """Apply an unsharp mask."""
    width, amount = rng.uniform(0.7, 2), rng.uniform(0.5, 2)

    def masked(image: Array) -> Array:
        return image + amount * (image - ndimage.gaussian_filter(image, width, axes=_LATERAL))

    return _both(masked, seen, clean)


def compress(rng: np.random.Generator, seen: Array, clean: Array) -> Pair:
    """Export to JPEG, with the image's range filling most of the 8 bits."""
    quality, low = int(rng.integers(45, 94)), seen.min()
    gain = 255 * rng.uniform(0.5, 1) / (np.ptp(seen) + 1e-9)

    def exported(plane: Array) -> Array:
        file, codes = io.BytesIO(), ((plane - low) * gain).round().astype(np.uint8)
        Image.fromarray(codes).save(file, "JPEG", quality=quality)
        return np.asarray(Image.open(file), np.float32) / gain + low

    return _by_plane(exported, seen), clean


def _both(change: Callable[[Array], Array], seen: Array, clean: Array) -> Pair:
    return change(seen), change(clean)


def _by_plane(change: Callable[[Array], Array], image: Array) -> Array:
    return change(image) if image.ndim == 2 else np.stack([change(plane) for plane in image])
