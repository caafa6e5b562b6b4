"""How well a kernel explains an image's power spectrum, whatever the scene may be.

The spectrum should be ``|K|² S + noise``. S is free to be soft, and to favour some directions,
so only what a scene does not do counts for a kernel: a cut-off, rings, stripes and gaps.
"""

import torch
from torch import Tensor

from napari_dprior.operators.fourier import (
    frequencies,
    gradient,
    laplacian,
    power,
    rfft,
    shape_of,
    tukey,
)
from napari_dprior.sensor.noise import colour_spectrum

_FIT_STEPS, _ROUGH_FIT_STEPS = 4, 2
_LEAST_BAND = 0.12
_LEAST_SAMPLES_PER_SIDE = 2.5
# How far a scene's log spectrum strays from any smooth model in one bin.
_ROUGHNESS = 0.25
# It also swells and dips by this much, over this share of the band.
_SWELL = 0.3
_SWELL_WIDTH = 0.09
# In deviations. Periodic scenes have peaks that no kernel should be paid to explain.
_PEAK = 2.0
# Blur that varies a little across the image fills the zeros of its spectrum.
_LEAK = 2e-5
# For each unit of colour over 1, this much of the band is left out: a filter after the detector
# leaves a zero at its end, which no colour has, and which a drift would be paid to explain.
_FILTERED = 0.14
# Bins overlap, so each misfits by less than the half of an independent one.
_NOISE_MISFIT = 0.17
# The mean and deviation of each of the scene's terms, in the order of `_scene_basis`.
_SCENE_MEANS = (0.0, -0.6, -0.3, 0.0, -1.0, *[0.0] * 8)
_SCENE_SPREADS = (10, 1.0, 0.5, 0.2, 2.0, 0.4, 0.4, 0.15, 0.15, 0.25, 0.25, 0.15, 0.15)
_NOISE_SPREADS = (0.6, 0.1, 0.1, 0.05, 0.05, 0.5, 0.2, 0.2)


class Spectrum:
    """The gradients' spectrum of ``(batch, 1, h, w)`` planes, in the band that holds signal."""

    def __init__(self, planes: Tensor, colour: tuple[float, float], bins: int) -> None:
        """Divide the band into at most `bins` on each side of zero."""
        shape, device = shape_of(planes), planes.device
        highest = 0.5 - _FILTERED * max(0, max(colour) - 1)
        seen = edge_power(planes)[0] / planes.numel() + 1e-14
        noise = laplacian(shape, device) * colour_spectrum(planes.new_tensor(colour), shape)
        down, across = (axis.flatten() / (2 * torch.pi) for axis in frequencies(shape, device))
        # Cameras leave stripes, which lie on the axes.
        on_axis = (down.abs()[:, None] < 1.5 / shape[0]) | (across < 1.5 / shape[1])
        weight = 1 - (on_axis & (down[:, None].hypot(across) > 0.04)).float() * 0.999

        def binned(step: float, count: int) -> Tensor:
            rows, columns = _tents(down, across, step, count)
            sums = rows @ (torch.stack([seen, noise, torch.ones_like(seen)]) * weight) @ columns.T
            samples = 0.8 * len(planes) * sums[2:].flatten(1)
            return torch.cat([(sums[:2] / sums[2]).flatten(1), samples])

        finest = _LEAST_SAMPLES_PER_SIDE / min(shape)
        count = max(2, min(16, int(highest / finest)))
        band, level = _band(binned(highest / count, count), count)
        band = min(highest, max(_LEAST_BAND, band * highest))
        count = max(2, min(bins, int(band / finest)))
        step = band / count
        values, noise, samples = binned(step, count)
        self._log_seen, self._noise = values.log(), level * noise
        share = (1 - self._noise / values).clamp(min=0)
        self._precision = 1 / (1 / samples + (_ROUGHNESS * share).square())
        self._share = share
        self.bins = len(values)
        self.misfit_of_noise = _NOISE_MISFIT * self.bins
        """About what the true kernel would score, if the scene were as smooth as its model."""
        self._down = step / 2 * torch.arange(-2 * count, 2 * count + 1, device=device)
        self._across = self._down[2 * count :]
        self._tents = [t / t.sum(1, True) for t in _tents(self._down, self._across, step, count)]
        self._spreaders = [_spreader(n, _SWELL_WIDTH * count, device) for n in (2 * count, count)]
        places = torch.cartesian_prod(self._down[1::2], self._across[1::2]).unbind(1)
        self._scene, self._colours = _scene_basis(*places), _noise_basis(*places)
        basis = torch.cat([self._scene, self._colours])
        self._products = (basis[:, None] * basis).flatten(0, 1).T.contiguous()
        self._means = planes.new_tensor([*_SCENE_MEANS, *[0.0] * len(_NOISE_SPREADS)])
        # The more colour the noise has, the less exactly it is known.
        spreads = [(1 + 2 * max(colour)) * spread for spread in _NOISE_SPREADS]
        self._stiffness = planes.new_tensor([*_SCENE_SPREADS, *spreads]) ** -2

    def misfits(self, kernels: Tensor, error: float = 0.0, rough: bool = False) -> Tensor:
        """Return the negative log-likelihood of ``(count, n, n)`` kernels, up to a constant.

        `error` is the share of a kernel's energy that may be misplaced, which fills its zeros.
        A `rough` fit is quicker.
        """
        leak = _LEAK + error * kernels.square().sum((1, 2))[:, None]
        gains, terms = self._gains(kernels) + leak, len(self._scene)
        # The scene starts from a linear fit to the bins in which it shows.
        weights = self._precision * self._share**4 * gains / (gains + 3e-4)
        target = self._log_seen + (self._share + 1e-3).log() - gains.log()
        curvature = self._curvature(weights)[:, :terms, :terms] + self._stiffness[:terms].diag()
        slope = (weights * target) @ self._scene.T + (self._stiffness * self._means)[:terms]
        fitted = self._means.repeat(len(gains), 1)
        fitted[:, :terms] = torch.linalg.solve_ex(curvature, slope)[0]
        for remaining in reversed(
            range(1 + (_ROUGH_FIT_STEPS if rough else _FIT_STEPS))
        ):  # Gauss-Newton, on Huber's loss.
            signal = gains * (fitted[:, :terms] @ self._scene).clamp_(max=20).exp_()
            total = signal + self._noise * (fitted[:, terms:] @ self._colours).clamp_(-9, 9).exp_()
            error_in_log = self._log_seen - total.log()
            stray = (fitted - self._means) * self._stiffness
            if remaining:
                fitted = fitted + self._step(signal / total, error_in_log, stray)
        loss = self._loss(error_in_log) + (stray * (fitted - self._means)).sum(1) / 2
        return loss.nan_to_num(1e9, 1e9)

    def _loss(self, error: Tensor) -> Tensor:
        """Penalise a broad swell in the error once, and not in every bin that it covers."""
        rows, columns = self._spreaders
        weights = self._robust_weights(error)
        sums = (
            rows @ torch.stack([weights * error, weights]).unflatten(2, (len(rows), -1)) @ columns
        )
        stiffness = 1 / (_SWELL**2 * 4 * torch.pi * (_SWELL_WIDTH * len(columns)) ** 2)
        swell = (sums[0] / (sums[1] + stiffness)).flatten(1)
        size = (error - swell).abs() * self._precision.sqrt()
        capped = size.clamp(max=_PEAK)
        return (capped * (size - capped / 2) + stiffness / 2 * swell.square()).sum(1)

    def _robust_weights(self, error: Tensor) -> Tensor:
        return self._precision * (_PEAK / (error.abs() * self._precision.sqrt()).clamp_(min=_PEAK))

    def _step(self, share: Tensor, error: Tensor, stray: Tensor) -> Tensor:
        terms = len(self._scene)
        weights = self._robust_weights(error)
        scene, noise = weights * share, weights * (1 - share)
        slope = torch.cat([(scene * error) @ self._scene.T, (noise * error) @ self._colours.T], 1)
        products = self._products.unflatten(1, (len(self._means), -1))
        curvature = self._stiffness.diag().repeat(len(share), 1, 1)
        first, second = slice(terms), slice(terms, None)
        for rows, columns, factor in (
            (first, first, scene * share),
            (first, second, noise * share),
            (second, second, noise * (1 - share)),
        ):
            curvature[:, rows, columns] += torch.tensordot(factor, products[:, rows, columns], 1)
        curvature[:, second, first] = curvature[:, first, second].mT
        # The stiffness keeps it regular, and `solve`'s check of that would make a GPU wait.
        step: Tensor = torch.linalg.solve_ex(curvature, slope - stray)[0]
        return step

    def _curvature(self, weights: Tensor) -> Tensor:
        return (weights @ self._products).unflatten(1, (len(self._means), -1))

    def _gains(self, kernels: Tensor) -> Tensor:
        """Return ``|K|²`` in each bin."""
        places = -2j * torch.pi * torch.arange(kernels.shape[-1], device=kernels.device)[:, None]
        across = torch.view_as_real((places * self._across).exp()).flatten(1)
        rows = torch.view_as_complex((kernels @ across).unflatten(-1, (-1, 2)))
        gains = power(rows.mT @ (places * self._down).exp())
        return (self._tents[1] @ (gains @ self._tents[0].T)).mT.flatten(1)


def edge_power(planes: Tensor) -> tuple[Tensor, Tensor]:
    """Return the power spectrum of the windowed gradients, summed over planes, and the window."""
    height, width = shape_of(planes)
    window = tukey(height, planes.device)[:, None] * tukey(width, planes.device)
    return power(rfft(gradient(planes) * window).flatten(0, 2)).sum(0), window


def _tents(down: Tensor, across: Tensor, step: float, count: int) -> tuple[Tensor, Tensor]:
    """Return each frequency's share in each row and column of bins."""
    middles = step * (torch.arange(-count, count, device=down.device)[:, None] + 0.5)
    rows = (1 - (down - middles).abs() / step).clamp(min=0)
    return rows, (1 - (across - middles[count:]).abs() / step).clamp(min=0) / (1 + (across == 0))


def _spreader(count: int, width: float, device: torch.device) -> Tensor:
    """Return the matrix of a Gaussian blur along a row of bins."""
    places = torch.arange(count, device=device)
    distance = (places[:, None] - places).div(width).clamp(-6, 6)
    return (-distance.square() / 2).exp() / (width * (2 * torch.pi) ** 0.5)


def _band(coarse: Tensor, count: int) -> tuple[float, Tensor]:
    """Return a share of the bins that reaches well beyond the signal, and the noise's level."""
    values, noise, samples = coarse
    ratio = values / noise
    level = ratio[ratio <= ratio.quantile(0.1) * (1.1 + 3 / samples.sqrt())].mean()
    middles = (torch.arange(-count, count, device=ratio.device) + 0.5).abs() / count
    reach = middles[:, None].maximum(middles[count:]).flatten()
    last = (reach * (ratio > level * (1.25 + 4 / samples.sqrt()))).max().item()
    return 1.5 * last, level


def _scene_basis(down: Tensor, across: Tensor) -> Tensor:
    radius, angle = down.hypot(across), down.atan2(across)
    octave = (radius / 0.1).log()
    turns = [f(n * angle) for n in (2, 4, 6) for f in (torch.cos, torch.sin)]
    radial = [octave**0, octave, octave**2, octave**3, 10 * radius.square()]
    return torch.stack([*radial, *turns[:2], *(octave * t for t in turns[:2]), *turns[2:]])


def _noise_basis(down: Tensor, across: Tensor) -> Tensor:
    waves = [(2 * torch.pi * n * axis).cos() for n in (1, 2) for axis in (down, across)]
    # Demosaicing and compression colour noise along both axes, which the sensor cannot see.
    shared = [waves[0] + waves[1], waves[2] + waves[3], waves[0] * waves[1]]
    return torch.stack([torch.ones_like(down), *waves, *shared])
