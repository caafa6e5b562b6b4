"""The pixels or voxels that a phantom is drawn on, and the elements that it is drawn with."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_dprior.array_types import Index

Values = NDArray[np.float64]

_SUBPIXELS = 3


@dataclass(frozen=True)
class Grid:
    """A plane or a volume. Positions and lengths are in lateral pixels along every axis."""

    shape: Index
    z_step: float = 1.0

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def spacing(self) -> Values:
        return np.array([self.z_step, 1, 1][-self.ndim :], float)

    @property
    def extent(self) -> Values:
        return self.spacing * self.shape

    @property
    def size(self) -> float:
        """The area or the volume."""
        return float(math.prod(self.extent))

    def positions(self) -> Values:
        """Return the position of every value, as ``(*shape, ndim)``."""
        return np.moveaxis(np.indices(self.shape), 0, -1) * self.spacing

    def random_points(self, rng: np.random.Generator, count: int) -> Values:
        return rng.uniform(0, self.extent, (count, self.ndim))

    def smoothed(self, values: Values, width: float) -> Values:
        """Blur by a Gaussian of this standard deviation."""
        return ndimage.gaussian_filter(values, width / self.spacing)

    def smooth_noise(self, rng: np.random.Generator, scale: float) -> Values:
        """Return noise of unit variance that is smooth over the length `scale`."""
        spectrum = np.fft.rfftn(rng.normal(size=self.shape))
        spectrum = ndimage.fourier_gaussian(spectrum, scale / self.spacing, self.shape[-1])
        values = np.fft.irfftn(spectrum, self.shape, range(self.ndim))
        return (values - values.mean()) / values.std()

    def dots(self, points: Values, brightness: Values, width: float) -> Values:
        """Draw Gaussian dots at ``(count, ndim)`` points, which wrap around the borders."""
        places = (points % self.extent) / self.spacing
        sides = _SUBPIXELS * np.array(self.shape[-2:])
        lateral = tuple((_SUBPIXELS * places[:, -2:]).astype(int).clip(0, sides - 1).T)
        fine = np.zeros((*self.shape[:-2], *sides))
        if self.ndim == 2:
            np.add.at(fine, lateral, brightness)
        else:  # A dot is shared between the two nearest planes.
            below, share = places[:, 0].astype(int), places[:, 0] % 1
            np.add.at(fine, (below % len(fine), *lateral), brightness * (1 - share))
            np.add.at(fine, ((below + 1) % len(fine), *lateral), brightness * share)
        for axis in (-2, -1):
            fine = ndimage.gaussian_filter1d(fine, _SUBPIXELS * width, axis)
            fine = fine.take(range(_SUBPIXELS // 2, sides[axis], _SUBPIXELS), axis)
        return fine if self.ndim == 2 else ndimage.gaussian_filter1d(fine, width / self.z_step, 0)
