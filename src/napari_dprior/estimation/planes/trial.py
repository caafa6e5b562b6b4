"""Trial restorations: a quick Wiener filter for each kernel, and how wrong each result looks."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.estimation.planes.likelihood import USUAL_SIZE
from napari_dprior.estimation.planes.pyramid import Level
from napari_dprior.estimation.planes.reduction import informative
from napari_dprior.networks.classifier import STRIDE, Classifier
from napari_dprior.networks.execution import half_precision
from napari_dprior.operators.fourier import (
    gradient,
    irfft,
    laplacian,
    rfft,
    shifted_spectrum,
    squared_length,
    transfer,
)
from napari_dprior.operators.kernels import framed
from napari_dprior.operators.uniform import UniformBlur
from napari_dprior.sensor import filters
from napari_dprior.sensor.observation import Observation

_SIDE = 200

SPREAD = 0.25
"""The standard deviation that the signal is scaled to."""

LEAST_ERROR = 1e-3 * SPREAD**2
"""No restoration gets its mean squared error under this."""


def signal_gain(planes: Tensor, noise: float) -> Tensor:
    """Return the factor that gives the planes' signal a deviation of `SPREAD`."""
    return SPREAD / (planes.var() - noise**2).clamp(min=0.1 * noise**2 + 1e-8).sqrt()


def wiener(values: Tensor, blur: UniformBlur, noise: Tensor | float) -> Tensor:
    """Restore periodic planes whose signal has a deviation of `SPREAD`."""
    return blur.correction(values, _damping(blur, noise))


def filled_in(observed: Observation, blur: UniformBlur, damping: Tensor, rounds: int = 2) -> Tensor:
    """Return the values with the unknown ones guessed, so that they do not ring in a filter."""
    filled, kept = observed.values, blur.power / (blur.power + 4 * damping + 1e-9)
    for _ in range(rounds):
        expected = irfft(rfft(filled) * kept, observed.shape)
        # Going beyond the expected value makes so few rounds enough.
        filled = torch.lerp(filled, expected + observed.residual(expected), 1.7)
    return filled


class Trials:
    """Restores the most detailed part of a level with kernels of up to `size`."""

    def __init__(self, level: Level, size: int) -> None:
        part = informative(level.observed, max(_SIDE, 4 * size))
        gain = signal_gain(part.values, level.noise).item()
        self._noise, self._observed = gain * level.noise, part.scaled(gain).periodic(size)
        # The longer a kernel, the more rounds it takes until the borders no longer ring.
        self._rounds = 2 + max(0, size - USUAL_SIZE) // 2
        rims = [min(side // 8, 4 + size // 4) for side in part.shape]
        rows, columns = (slice(r, side - r) for r, side in zip(rims, part.shape, strict=True))
        self._inner = ..., rows, columns
        # A saturated light rings with every kernel, the true one too.
        usable = functional.avg_pool2d(part.unsaturated[self._inner], STRIDE, ceil_mode=True)
        weights = (filters.box_mean(usable, 1) > 0.9) + 1e-3
        self._weights = weights / weights.sum()

    def restored(self, kernels: Sequence[Tensor]) -> Tensor:
        """Return ``(kernels, planes, 1, h, w)`` restorations."""
        return self._periodic(kernels)[self._inner]

    def cost_of_moving(self, kernel: Tensor) -> float:
        """Return how much the restored edges spread when they are moved by half a pixel."""
        shape, restored = self._observed.shape, self._periodic([kernel])
        moved = irfft(shifted_spectrum(restored, restored.new_full((2,), -0.5)), shape)
        here, there = spread_of_edges(torch.cat([restored, moved])[self._inner])
        return float(there - here)

    def _periodic(self, kernels: Sequence[Tensor]) -> Tensor:
        shape = self._observed.shape
        otfs = [transfer(framed(k, min(len(k), min(shape) - 1)), shape) for k in kernels]
        blur = UniformBlur(torch.stack(otfs)[:, None, None], shape)
        filled = filled_in(self._observed, blur, _damping(blur, self._noise), self._rounds)
        return wiener(filled, blur, self._noise)

    def opinions(self, restored: Tensor, classifier: Classifier) -> Tensor:
        """Return ``(kernels, 2)``: each one's apparent error in dB, and its logit of blur."""
        with half_precision(restored.device):
            maps = classifier.opinions(restored.flatten(0, 1))
        errors, logits = (
            (cells.unflatten(0, restored.shape[:2]) * self._weights).flatten(1).sum(1)
            for cells in maps
        )
        return torch.stack([10 * (errors + LEAST_ERROR).log10(), logits], 1)


def spread_of_edges(restored: Tensor) -> Tensor:
    """Return the log of the gradients' first norm over their second (Krishnan et al. 2011)."""
    edges = squared_length(gradient(restored))[..., :-1, :-1].flatten(1) + 1e-12
    return edges.sqrt().mean(1).log() - edges.mean(1).log() / 2


def _damping(blur: UniformBlur, noise: Tensor | float) -> Tensor:
    return (6e-4 + 4 * (noise / SPREAD) ** 2) * laplacian(blur.tile_shape, blur.otf.device)
