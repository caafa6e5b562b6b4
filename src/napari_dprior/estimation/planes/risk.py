"""What it costs to remove one kernel if another is the true one."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_dprior.estimation.planes.pyramid import Level
from napari_dprior.estimation.planes.spectrum import edge_power
from napari_dprior.operators import kernels as kernel_tools
from napari_dprior.operators.fourier import (
    frequencies,
    laplacian,
    power,
    shape_of,
)
from napari_dprior.sensor.noise import colour_spectrum

_SIDE = 448
_RADII, _ANGLES = 16, 8
_LOWEST, _HIGHEST = 0.006, 0.5
# Beyond what the image shows, a scene's power is taken to fall with this power of frequency.
_SLOPE = 2.6
# No restoration gets its error under this share of the image's variance.
_LEAST_ERROR = 2e-3


def cross_gains(level: Level, kernels: Sequence[Tensor], highest: float) -> NDArray[np.float64]:
    """Return ``(true, used)``: the decibels that each kernel wins if each is the true one.

    What lies beyond the `highest` frequency counts as noise.
    """
    planes = level.cropped(0, _SIDE).observed.values
    otfs = torch.cat([_polar_transfer(kernel[None]) for kernel in kernels])
    gains = _Risk(planes, level.noise, level.colour, highest).gains(otfs)
    return gains.nan_to_num().cpu().numpy().astype(np.float64)


def _polar_transfer(kernels: Tensor) -> Tensor:
    """Return the spectra of ``(count, n, n)`` kernels, about their centres, on rings and spokes."""
    radii, angles = _grid(kernels.device)
    offsets = kernel_tools.offsets(kernels)
    down, across = (
        -2j * torch.pi * radii.outer(f(angles)).flatten() for f in (torch.sin, torch.cos)
    )
    rows = kernels @ torch.view_as_real(offsets.outer(across).exp()).flatten(1)
    otf = (torch.view_as_complex(rows.unflatten(-1, (-1, 2))) * offsets.outer(down).exp()).sum(1)
    # The core of a kernel, more than its tails, sets where the image seems to lie.
    core = kernels.pow(1.5) / kernels.pow(1.5).sum((1, 2), keepdim=True)
    row, column = (core.sum(axis) @ offsets for axis in (2, 1))
    return otf * (-row[:, None] * down - column[:, None] * across).exp()


class _Risk:
    """The errors of Wiener filters on ``(batch, 1, h, w)`` planes, from their spectrum alone."""

    def __init__(
        self, planes: Tensor, noise: float, colour: tuple[float, float], highest: float
    ) -> None:
        shape, device = shape_of(planes), planes.device
        seen, window = edge_power(planes)
        seen = seen / (len(planes) * window.square().sum()) / (laplacian(shape, device) + 1e-4)
        grain = noise**2 * colour_spectrum(planes.new_tensor(colour), shape)
        radii, _ = _grid(device)
        down, across = frequencies(shape, device)
        rings = (down.hypot(across) / (2 * torch.pi * _LOWEST)).log() / (radii[1] / radii[0]).log()
        spokes = (down.atan2(across) * (_ANGLES / torch.pi)).round().long() % _ANGLES
        cells = (rings.round().clamp(0, _RADII - 1).long() * _ANGLES + spokes).flatten()[1:]
        values = torch.stack([seen, grain, torch.ones_like(seen)]).flatten(1)[:, 1:]
        sums = values.new_zeros(3, _RADII * _ANGLES).index_add_(1, cells, values)
        self._seen, self._noise = sums[:2] / sums[2].clamp(min=1) + 1e-12
        if (beyond := radii.repeat_interleave(_ANGLES) > 1.01 * highest).any():
            self._noise = self._noise.clamp(min=self._seen[beyond][:_ANGLES].median())
            self._seen = torch.where(beyond, self._noise, self._seen)
        self._count, self._area = sums[2], sums[2] / seen.numel()
        self._law = radii.repeat_interleave(_ANGLES) ** -_SLOPE

    def gains(self, true: Tensor) -> Tensor:
        """Return the gains over the image as it is, for spectra from `_polar_transfer`."""
        scenes = self._scenes(true)
        filters = true.conj() * scenes / (power(true) * scenes + self._noise)
        scenes = scenes * self._area
        noise = self._noise * self._area
        floor = _LEAST_ERROR * (self._seen * self._area).sum()
        before = (scenes * power(1 - true)).sum(1, keepdim=True) + noise.sum()
        after = (
            scenes.sum(1, keepdim=True)
            - 2 * ((scenes * true) @ filters.T).real
            + (scenes * power(true) + noise) @ power(filters).T
        )
        return 10 * ((before + floor) / (after.clamp(min=0) + floor)).log10()

    def _scenes(self, otf: Tensor) -> Tensor:
        """Return the scene's power if each kernel were true."""
        gains = power(otf) + 1e-4
        signal = (self._seen - self._noise).clamp(min=1e-3 * self._noise)
        clear = (signal / (signal + self._noise * (0.5 + 6 / (self._count + 1).sqrt()))) ** 2
        # The finest detail that shows sets the level of the law.
        weights = clear**2 * self._count * gains / (gains + 1e-2) + 1e-12
        logs = (signal / (gains * self._law)).log()
        level = (weights * logs).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
        return self._law * (level + clear * gains / (gains + 1e-3) * (logs - level)).exp()


def _grid(device: torch.device) -> tuple[Tensor, Tensor]:
    radii = _LOWEST * (_HIGHEST / _LOWEST) ** torch.linspace(0, 1, _RADII, device=device)
    return radii, torch.arange(_ANGLES, device=device) * (torch.pi / _ANGLES)
