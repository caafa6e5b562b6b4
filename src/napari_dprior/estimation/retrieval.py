"""Read a drift from the power spectrum alone, by phase retrieval.

The pyramid needs edges, which a dim or densely textured image lacks. The spectrum still gives
``|K|``, and few kernels with that modulus are both positive and compact.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.signal import windows
from torch import Tensor
from torch.nn import functional

from napari_dprior import parallel
from napari_dprior.estimation.evidence import Evidence
from napari_dprior.estimation.latent import Prior
from napari_dprior.estimation.pyramid import Level
from napari_dprior.estimation.refine import refine
from napari_dprior.estimation.trial import flaws
from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import frequencies, irfft, laplacian, power, rfft
from napari_dprior.operators.uniform import UniformModel
from napari_dprior.sensor.noise import colour_spectrum

_SIZE = 25
_GRID = 64
_SHAPE = (_GRID, _GRID)
# The deviation, in pixels, of the spots that a kernel is made of. Finer ones fit the noise.
_SOFTNESS = 0.7
_STARTS, _STEPS, _RATE = 4, 80, 0.1
# In nats for a pixel: charges for a kernel's reach and area, and for an unusual scene.
_REACH_CHARGE, _AREA_CHARGE = 4e-5, 5e-4
_SCENE_CHARGES = (0, 0.002, 0.002, 0.02, 0.02, 0)
# In nats. A free kernel wins this much of the spectrum by chance.
_CHANCE = 80


def rival_drift(
    level: Level, held: Tensor, is_free: bool, prior: Prior, check: Callable[[], None]
) -> Tensor | None:
    """Return a drift that explains the spectrum well enough to rival the `held` kernel, if any.

    If that `is_free` too, a tie will do: it may have the right modulus and the wrong phase.
    """
    level = level.cropped(_SIZE)
    if min(level.observed.shape) < 2 * _GRID:
        return None
    evidence = Evidence(level.observed.values, level.colour)
    found = _retrieved(_Spectrum(evidence, level), check)
    before, after = evidence.misfits([held, found]).tolist()
    if (before - after) * level.observed.values.numel() < (-_CHANCE if is_free else _CHANCE):
        return None
    found = kernels.trimmed(kernels.pruned(found, 0.08, 0.03))

    def tried(start: Tensor, check: Callable[[], None]) -> tuple[Tensor, float]:
        kernel = refine(level, start, prior, check)
        return kernel, flaws(level, UniformModel(kernel), prior, check)

    # A kernel and its half turn have one spectrum, so only a trial tells them apart.
    twins = parallel.each(tried, [found, found.flip(0, 1)], level.observed.values, check)
    best, least = min(twins, key=lambda twin: twin[1])
    # The contest sees no phase either, and would let a wrong one oust a good free form.
    return None if is_free and flaws(level, UniformModel(held), prior, check) < least else best


def _retrieved(spectrum: "_Spectrum", check: Callable[[], None]) -> Tensor:
    """Descend Whittle's likelihood from a few starts, by Adam, and return the best kernel."""
    offsets = torch.arange(_SIZE, device=spectrum.seen.device) - _SIZE // 2
    distances = offsets[:, None].square() + offsets.square()
    rough = np.random.default_rng(0).normal(0, 1.5, (_STARTS, 1, _SIZE // 2, _SIZE // 2))
    logs = functional.interpolate(spectrum.seen.new_tensor(rough), _SIZE, mode="bilinear")[:, 0]
    roots = (logs / 2 - distances * (2.5 / _SIZE) ** 2).exp()
    roots = roots / roots.amax((1, 2), keepdim=True)
    state = torch.cat([roots.flatten(1), spectrum.first_scene().expand(_STARTS, -1)], 1)
    soften = (-0.5 * (offsets[:, None] - offsets).square() / _SOFTNESS**2).exp()
    scene_charges = state.new_tensor(_SCENE_CHARGES)
    mean, square = torch.zeros_like(state), torch.zeros_like(state)
    for step in range(1, _STEPS + 1):
        check()
        with torch.enable_grad():
            roots, scene = state.requires_grad_().split(_SIZE**2, 1)
            found = soften @ roots.square().view(-1, _SIZE, _SIZE) @ soften
            found = found / found.sum((1, 2), keepdim=True)
            # Charged from the start, a kernel would freeze in its first shape.
            thin = _AREA_CHARGE * min(1, 2 * step / _STEPS) * (found + 1e-5).sqrt()
            charges = (thin + _REACH_CHARGE * distances * found).sum((1, 2))
            costs = spectrum.misfits(found, scene) + charges + scene.square() @ scene_charges
            (slope,) = torch.autograd.grad(costs.sum(), state)
        mean, square = mean.lerp(slope, 0.2), square.lerp(slope.square(), 0.05)
        move = mean / (1 - 0.8**step) / ((square / (1 - 0.95**step)).sqrt() + 1e-8)
        state = state.detach() - _RATE * min(1, 2 * (1 - step / _STEPS)) * move
    return found.detach()[costs.argmin()]


class _Spectrum:
    """The gradients' power on a coarse grid, for scenes that may have a grain in one direction."""

    def __init__(self, evidence: Evidence, level: Level) -> None:
        planes = level.observed.values
        device = planes.device
        lags = torch.arange(_GRID, device=device).roll(_GRID // 2) - _GRID // 2
        # Parzen's window on the lags smooths a spectrum, and keeps it positive.
        window = planes.new_tensor(np.fft.ifftshift(windows.parzen(_GRID + 1)[:-1]))
        self._window = window[:, None] * window
        self.seen = self._smoothed(irfft(evidence.power, evidence.shape)[lags][:, lags])
        self._noise = laplacian(_SHAPE, device)
        self._noise = self._noise * colour_spectrum(planes.new_tensor(level.colour), _SHAPE)
        down, across = torch.broadcast_tensors(*frequencies(_SHAPE, device))
        squared = down.square() + across.square() + 1e-4
        radius = squared.log() / 2 + 2
        grain = (down.square() - across.square()) / squared, 2 * down * across / squared
        self._basis = torch.stack([torch.ones_like(radius), radius, radius.square() / 2, *grain])
        self._log_noise = 2 * np.log(level.noise)

    def first_scene(self) -> Tensor:
        """Return the weights of the basis in log power, then the log variance of the noise."""
        scene = self.seen.new_zeros(len(self._basis) + 1)
        scene[0], scene[-1] = self.seen[:2, 1:3].log().mean() + 1, self._log_noise
        return scene

    def misfits(self, found: Tensor, scene: Tensor) -> Tensor:
        """Return each kernel's negative log-likelihood for a pixel."""
        sharp = torch.tensordot(scene[:, :-1], self._basis, 1).exp()
        signal = self._smoothed(irfft(power(torch.fft.rfft2(found, _SHAPE)) * sharp, _SHAPE))
        total = signal + scene[:, -1, None, None].exp() * self._noise
        return (total.log() + self.seen / total).flatten(1)[:, 1:].mean(1) / 2

    def _smoothed(self, lags: Tensor) -> Tensor:
        return rfft(lags * self._window).real.clamp(min=1e-9)
