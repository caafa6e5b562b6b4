"""How much noise each pixel has, and how it is shared with its neighbours."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.operators.fourier import Shape, frequencies
from napari_dprior.sensor import filters

NOISE_FLOOR = 0.003
"""Demosaicing and compression hide noise from a high-pass filter, so never trust less."""

_BLOCK = 8
_MAX_BLOCKS = 4000
# A block counts if this share of its pixels is known.
_MIN_KNOWN = 0.45
# Less colour than this is more often a trace of the scene than of the detector.
_MIN_COLOUR = 0.25
_MAX_COLOUR = 3.0


@dataclass(frozen=True)
class NoiseField:
    """The noise of ``(batch, 1, h, w)`` planes."""

    deviation: Tensor
    """The standard deviation of each pixel."""
    typical: Tensor
    """``(batch,)``, that of a typical pixel."""
    colour: Tensor
    """``(batch, 2)``, as `colour_spectrum` takes it."""


@dataclass(frozen=True)
class Noise:
    """A detector's noise: ``variance = base + shot * (intensity - darkest)``."""

    base: float = 0.0
    shot: float = 0.0
    """The variance that each unit of intensity adds, which is also the size of one photon."""
    darkest: float = 0.0
    """The lowest intensity at which the variance was measured."""
    colour: tuple[float, float] = (0.0, 0.0)
    typical: float = 0.0
    """The standard deviation at the image's mean intensity."""
    black: float = 0.0
    """The value of no light, from which photons are counted."""

    @classmethod
    def measure(cls, values: Tensor, known: Tensor) -> "Noise":
        """Fit the model to the finest detail of ``(1, 1, h, w)``, which blur has emptied."""
        block = min(_BLOCK, *(side - 4 for side in values.shape[-2:]))

        weights = known[..., 2:-2, 2:-2].float()
        shares = functional.avg_pool2d(weights, block).flatten()

        def means(image: Tensor) -> Tensor:
            return functional.avg_pool2d(image * weights, block).flatten() / shares.clamp(min=0.01)

        down, across = values.diff(4, -2), values.diff(4, -1)
        finest = means(down.diff(4, -1).square()) / 70**2
        usable = (shares > _MIN_KNOWN) & (finest > 1e-10)
        if not usable.any():
            return cls(0.0)
        chosen = usable.nonzero()[:: 1 + int(usable.sum()) // _MAX_BLOCKS, 0]
        level, finest = means(values[..., 2:-2, 2:-2])[chosen], finest[chosen]
        darkest = level.min()
        # Try each balance of the two terms; medians keep blocks with real detail from counting.
        ratios = functional.pad(2 ** torch.arange(-1, 10, 0.5, device=values.device), (1, 0))
        shapes = 1 + ratios[:, None] * (level - darkest)
        logs = (finest / shapes).log()
        bases = logs.median(1).values
        best = (logs - bases[:, None]).abs().mean(1).argmin()
        relief = means(_relief(values)[..., 2:-2, 2:-2].square())[chosen] / shapes[best]
        calm = relief <= relief.median()
        middling = [means(_middling(d, a).square())[chosen] for d, a in ((across, -2), (down, -1))]
        energies = (torch.stack([finest, *middling]) / shapes[best])[:, calm].median(1).values
        excess = energies[1:] / (70 * energies[0])
        # What both axes share is left to the scene's own texture, since a scan has one direction.
        colour, hidden = _colour(excess / excess.min().clamp(min=1), int(calm.sum()))
        # The median of a block's variance lies under its mean.
        base = 1.1 * bases[best].exp().item() * hidden
        return cls(base, base * ratios[best].item(), darkest.item(), colour)

    @property
    def offset(self) -> float:
        """The intensity at which the variance would vanish, within one contrast of the darkest.

        Counted from here, read noise and shot noise together are about Poisson.
        """
        return self.darkest - self.base / max(self.shot, self.base, 1e-20)

    def deviation(self, level: Tensor) -> Tensor:
        """Return the standard deviation at these intensities."""
        variance = self.base + self.shot * (level - self.darkest).clamp(min=0)
        return variance.clamp(min=NOISE_FLOOR**2).sqrt()

    def field(self, planes: Tensor, gain: float = 1.0) -> NoiseField:
        """Return the noise of each observed pixel, as if it were `gain` times as strong."""
        return NoiseField(
            gain * self.deviation(local_level(planes)),
            planes.new_tensor([gain * self.typical]),
            planes.new_tensor([self.colour]),
        )

    def with_variance_times(self, factor: float) -> "Noise":
        """Return more or less noise on the same values, as before or after averaging."""
        return replace(
            self,
            base=factor * self.base,
            shot=factor * self.shot,
            typical=factor**0.5 * self.typical,
        )

    def scaled(self, gain: float) -> "Noise":
        """Return the noise of the same values times `gain`."""
        return replace(
            self,
            base=gain**2 * self.base,
            shot=gain * self.shot,
            darkest=gain * self.darkest,
            typical=gain * self.typical,
            black=gain * self.black,
        )


def colour_spectrum(colour: Tensor, shape: Shape) -> Tensor:
    """Return ``exp(c₀ cos(down) + c₁ cos(across))`` with mean 1, for ``(..., 2)`` colours.

    A colour is 0 for white noise, and about twice the correlation of neighbours along its axis.
    """
    down, across = frequencies(shape, colour.device)
    first, second = colour[..., None, None].unbind(-3)
    return (first * down.cos() + second * across.cos()).exp() / (first.i0() * second.i0())


def colour_of(correlation: Tensor) -> Tensor:
    """Return the colour that gives neighbours this correlation."""
    squared = correlation.square()
    return correlation * (2 - squared) / (1 - squared)


def local_level(values: Tensor) -> Tensor:
    """Return the intensity that sets each pixel's shot noise, with little noise of its own."""
    planes = values.reshape(-1, 1, *values.shape[-2:])
    return filters.box_mean(filters.box_mean(planes, 1), 1).reshape(values.shape)


def _relief(values: Tensor) -> Tensor:
    """Pass features about eight pixels across."""
    smooth = local_level(values)
    return smooth - filters.box_mean(smooth, 2)


def _middling(image: Tensor, axis: int) -> Tensor:
    """Pass the frequencies around half of Nyquist's, keeping the variance of white noise."""
    first, middle, last = (image.narrow(axis, n, image.shape[axis] - 4) for n in (0, 2, 4))
    return (first - 2 * middle + last) / 6**0.5


def _colour(excess: Tensor, blocks: int) -> tuple[tuple[float, float], float]:
    """Turn each axis's ratio of middling to finest variance into a colour.

    Also returns the ratio of the whole variance to the finest.
    """
    angles = torch.linspace(0.01, torch.pi - 0.01, 64, device=excess.device)
    colours = torch.linspace(0, _MAX_COLOUR, 61, device=excess.device)
    spectra = (colours[:, None] * angles.cos()).exp() / colours.i0()[:, None]
    finest, middling = (
        spectra @ (w / w.sum()) for w in ((angles / 2).sin() ** 8, angles.sin() ** 4)
    )
    found = ((middling / finest) - excess[:, None]).abs().argmin(1)
    found *= colours[found] > _MIN_COLOUR + 2 / blocks**0.5
    down, across = colours[found].tolist()
    return (down, across), 1 / finest[found].prod().item()
