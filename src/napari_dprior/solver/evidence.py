"""How well a kernel explains the blurred image, with no latent image to overfit.

The blurred power spectrum should be ``|K|² S + noise`` for a smooth, isotropic S. That
ignores phase, so the score also asks that deconvolved gradients be sparse.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.blur.fourier import (
    frequencies,
    gradient,
    irfft,
    laplacian,
    power,
    rfft,
    shape_of,
    transfer,
)

_FIT_STEPS = 10
_PEAK = 5.0


@dataclass(frozen=True)
class Fit:
    """The best spectrum for each of several kernels."""

    misfit: Tensor
    """Negative log-likelihood for each pixel, up to a constant that all kernels share."""
    parameters: Tensor
    """Three coefficients of log S in log frequency, and the log noise variance."""


class Evidence:
    """The spectrum of the gradients of ``(batch, 1, h, w)`` blurred planes."""

    def __init__(self, planes: Tensor) -> None:
        self.shape = shape_of(planes)
        rows, columns = (_fade(side, planes.device) for side in self.shape)
        self._spectra = rfft(gradient(planes) * (rows[:, None] * columns)).flatten(0, 2)
        self._power = power(self._spectra).sum(0) / planes.numel() + 1e-12
        self._noise_shape = laplacian(self.shape, planes.device)
        down, across = frequencies(self.shape, planes.device)
        radius = (down.square() + across.square() + 1e-4).log() / 2
        self._basis = torch.stack([torch.ones_like(radius), radius, radius.square() / 2])
        self._bin = max(2, min(self.shape) // 72)

    def fit(self, gains: Tensor) -> Fit:
        """Fit S and the noise to each of ``(kernels, h, w // 2 + 1)`` values of ``|K|²``."""
        seen, noise_shape, basis, gains = map(
            self._binned, (self._power[None], self._noise_shape[None], self._basis, gains)
        )
        parameters = gains.new_zeros(len(gains), 4)
        parameters[:, 0] = torch.log((seen / noise_shape).sum() / (1 / noise_shape).sum()) - 1
        parameters[:, 3] = (seen / noise_shape)[noise_shape > 3].median().log()
        ridge = torch.eye(4, device=gains.device)
        for _ in range(_FIT_STEPS + 1):  # Fisher scoring of Whittle's likelihood.
            signal = gains * (parameters[:, :3] @ basis).exp()
            noise = parameters[:, 3:].exp() * noise_shape
            ratio = seen / (total := signal + noise)
            jacobian = torch.cat([signal[:, None] * basis, noise[:, None]], 1) / total[:, None]
            slope = jacobian @ (ratio.clamp(max=_PEAK) - 1)[..., None]
            step = torch.linalg.solve(jacobian @ jacobian.mT + ridge, slope)
            parameters = parameters + step[..., 0].clamp(-1, 1)
        # Periodic scenes have spectral peaks that no kernel should be paid to explain.
        surprise = ratio.clamp(max=_PEAK) + _PEAK * (ratio / _PEAK).clamp(min=1).log()
        return Fit((total.log() + surprise).mean(1) / 2, parameters)

    def scores(self, kernels: Sequence[Tensor]) -> Tensor:
        """Return a score for each kernel; the lowest explains the image best."""
        otfs = torch.stack([transfer(kernel, self.shape) for kernel in kernels])
        fit = self.fit(power(otfs))
        height, width = (side // 8 for side in self.shape)
        density = []
        for otf, parameters in zip(otfs, fit.parameters, strict=True):
            scene, total = self._model(otf, parameters)
            whitened = irfft(self._spectra * (otf.conj() * (scene.sqrt() / total)), self.shape)
            energy = whitened[:, height:-height, width:-width].square().unflatten(0, (2, -1)).sum(0)
            density.append((energy.sqrt().mean() / (energy.mean().sqrt() + 1e-20) + 1e-9).log())
        return fit.misfit + torch.stack(density)

    def suggestion(self, kernel: Tensor) -> Tensor:
        """Return, as an image, the change that would bring a kernel's ``|K|`` nearer the data."""
        otf = transfer(kernel, self.shape)
        scene, total = self._model(otf, self.fit(power(otf)[None]).parameters[0])
        share = power(otf) * scene / total
        return irfft(otf * share * (self._power / total - 1).clamp(max=3) / 2, self.shape)

    def _model(self, otf: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor]:
        scene = torch.tensordot(parameters[:3], self._basis, 1).exp()
        return scene, power(otf) * scene + parameters[3].exp() * self._noise_shape + 1e-12

    def _binned(self, spectra: Tensor) -> Tensor:
        return functional.avg_pool2d(spectra, self._bin).flatten(1)[:, 1:]


def _fade(length: int, device: torch.device) -> Tensor:
    """Return a Tukey window."""
    position = torch.linspace(0, 1, length, device=device)
    return (torch.minimum(position, 1 - position).mul(8).clamp(max=1) * torch.pi / 2).sin().square()
