"""What the network is shown of a stack: spectra, as means about the axis.

A power spectrum shows a PSF's size, but not whether it is lopsided along z. That shows in the
phase between the stack and nonlinear copies of it, in which its bright peaks stand for points.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.networks.volume_estimator import BANDS
from napari_dprior.operators.fourier import power
from napari_dprior.sensor.observation import Observation

TILE = (48, 80, 80)
"""The evidence of a larger stack is added up over tiles of this size."""
# In cycles a pixel. The rings are narrower where the frequencies are low.
_EDGES = torch.linspace(0.012**0.6, 0.6**0.6, BANDS[1] + 1) ** (1 / 0.6)
_QUANTILES = (0.002, 0.05, 0.25, 0.5, 0.8, 0.97, 0.999)
# The maps that change their sign if the stack is turned over.
_ODD_MAPS = [1, 4, 6, 8, 10, 11]
# Where the OTF is weaker than this, a restoration hardly depends on it.
_WEAK = 0.02


class Spectra(NamedTuple):
    """The network's input for one stack."""

    maps: Tensor
    """``(MAPS, *BANDS)``. The first is a third of the logarithm of the power over the noise's."""
    levels: Tensor

    @property
    def signal_to_noise(self) -> float:
        """The power of the strongest frequencies, over the noise's."""
        powers = (3 * self.maps[0]).exp()
        return float(powers.flatten().topk(4).values[-1] / powers[12:, -6:].median())


def spectra_of(observed: Observation) -> Spectra:
    """Describe a stack, in units of its noise."""
    values = observed.values / observed.noise.typical
    cells = functional.avg_pool3d(values[None], (2, 4, 4)).flatten()
    darkest, *quantiles = cells.quantile(cells.new_tensor(_QUANTILES))
    above = torch.stack(quantiles) - darkest + 0.2
    tiles = _tiles(values)
    sides = tiles.shape[1:]
    z, y, x = (torch.hann_window(n + 2, False, device=values.device)[1:-1] ** 0.6 for n in sides)
    window = z[:, None, None] * y[:, None] * x
    window /= window.norm()
    ramp = ((torch.arange(len(z), device=values.device) - len(z) / 2 + 0.5) / 12)[:, None, None]
    rings, shares = _rings(values.device)

    def transform(volumes: Tensor) -> Tensor:
        return torch.fft.rfftn(volumes, TILE, (1, 2, 3))

    def windowed(volumes: Tensor) -> Tensor:
        # A plane's mean says more of the lamp than of the PSF.
        return (volumes - (volumes * window).sum((2, 3), True) / window.sum((1, 2), True)) * window

    def in_bands(products: Tensor) -> Tensor:
        means = products.mean(0).flatten(1)
        means = (
            torch.complex(means.real @ shares, means.imag @ shares)
            if means.is_complex()
            else means @ shares
        )
        return (means + means.flip(0).roll(1, 0).conj())[: BANDS[0]] / 2

    stack = windowed(tiles)
    seen = transform(stack)
    strength = in_bands(power(seen)) + 0.02
    signal = (1 - 1.3 / strength).clamp(min=0.02)

    def whitened(exponent: float) -> Tensor:
        gains = functional.pad(signal * strength**-exponent, (1, 1))
        gains = torch.cat([gains, gains[1:-1].flip(0)])[:, rings]
        volumes = torch.fft.irfftn(seen * gains, TILE, (1, 2, 3))[:, *map(slice, sides)]
        return volumes / (volumes.square().mean().sqrt() + 1e-20)

    soft, sharp = whitened(0.25), whitened(0.5)
    peaks = sharp.clamp(min=0) ** 3
    smooth = functional.avg_pool2d(tiles, 3, 1, 1, count_include_pad=False)
    dark = windowed(((smooth - darkest).clamp(min=0) + 0.02 * above[-1] + 0.3).log())
    copies = soft.clamp(min=0).square(), peaks, sharp.square(), dark, peaks * ramp
    slope = in_bands(transform(stack * ramp) * seen.conj()) / strength
    phases, powers = [2 * slope.real, 2 * slope.imag], []
    for copy in copies:
        spectrum = transform(copy)
        own = in_bands(power(spectrum)) + 1e-20
        coherence = in_bands(seen * spectrum.conj()) / (own * strength).sqrt()
        phases += [(0.98 * coherence.real).atanh(), 4 * coherence.imag]
        powers.append((own / own.mean() + 1e-6).log() / 3)
    sizes = values.new_tensor([sides[0] / 24, min(sides[1:]) / 64]).log()
    levels = torch.cat([(above[:-1] / above[-1]).log() / 2 + 1, above[-1:].log() / 2 - 2, sizes])
    maps = torch.stack([strength.log() / 3, *phases, *powers]).nan_to_num(0, 0, 0)
    flatness = (above[-1] / (tiles.std((2, 3)).min() + 0.2)).log() / 2
    return Spectra(maps, torch.cat([levels, flatness[None]]).nan_to_num(0, 0, 0))


def turned_over(maps: Tensor) -> Tensor:
    """Return the maps of the same stack with its planes in reverse."""
    turned = maps.clone()
    turned[..., _ODD_MAPS, :, :] *= -1
    return turned


@functools.cache
def band_frequencies() -> Tensor:
    """Return ``(2, *BANDS)``: the lateral and the axial frequency of each band."""
    lateral, axial = (_EDGES[1:] + _EDGES[:-1]) / 2, torch.fft.rfftfreq(TILE[0])
    return torch.stack(torch.broadcast_tensors(lateral, axial[:, None]))


def round_otf(psf: Tensor) -> Tensor:
    """Return a PSF's OTF in the bands, as its mean about the axis."""
    planes = torch.arange(len(psf)) - len(psf) // 2
    waves = torch.exp(-2j * math.pi * band_frequencies()[1, :, :1] * planes)
    return waves @ (psf.flatten(1) @ _hankel_matrix(*psf.shape[1:]) + 0j)


def otf_weights(maps: Tensor) -> Tensor:
    """Return how much each band counts in a restoration of a usual specimen. They add up to 1."""
    lateral, axial = band_frequencies()
    usual = lateral * _EDGES.diff() / (lateral**2 + (axial / 2) ** 2 + 0.03**2) ** 0.9
    weights = usual * ((3 * maps[..., 0, :, :] - 1.2).sigmoid() ** 2)
    return weights / weights.sum((-2, -1), True)


def relative_weights(otf: Tensor, weights: Tensor) -> Tensor:
    """Return what turns the squared error of an OTF into the relative error of a restoration."""
    return weights / (power(otf) + _WEAK**2)


@functools.lru_cache(maxsize=32)
def _hankel_matrix(height: int, width: int) -> Tensor:
    y, x = (torch.arange(side) - float(side // 2) for side in (height, width))
    angles = 2 * math.pi * y[:, None].hypot(x).flatten().outer(band_frequencies()[0, 0])
    bessel: Tensor = torch.special.bessel_j0(angles)
    return bessel


@functools.cache
def _rings(device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the ring of each lateral frequency, counted from 1, and the matrix of their means."""
    radius = torch.fft.fftfreq(TILE[1])[:, None].hypot(torch.fft.rfftfreq(TILE[2]))
    rings = torch.bucketize(radius, _EDGES)
    members = functional.one_hot(rings.flatten())[:, 1:-1].float()
    return rings.to(device), (members / members.sum(0)).to(device)


def _tiles(values: Tensor) -> Tensor:
    windows = []
    for length, side in zip(values.shape, TILE, strict=True):
        starts = np.linspace(
            0, max(0, length - side), math.ceil(length / side - 0.1) or 1, dtype=int
        )
        windows.append([slice(start, start + side) for start in starts])
    return torch.stack([values[window] for window in itertools.product(*windows)])
