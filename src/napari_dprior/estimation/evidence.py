"""How well a kernel explains the blurred image, with no latent image to overfit.

The blurred power spectrum should be ``|K|² S + noise`` for a smooth, isotropic S.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.operators.fourier import (
    frequencies,
    gradient,
    irfft,
    laplacian,
    power,
    rfft,
    shape_of,
    transfer,
    tukey,
)
from napari_dprior.sensor.noise import colour_spectrum

_FIT_STEPS = 10
_PEAK = 5.0


class Evidence:
    """The spectrum of the gradients of ``(batch, 1, h, w)`` blurred planes."""

    def __init__(self, planes: Tensor, colour: tuple[float, float] = (0, 0)) -> None:
        self.shape = shape_of(planes)
        rows, columns = (tukey(side, planes.device) for side in self.shape)
        spectra = rfft(gradient(planes) * (rows[:, None] * columns)).flatten(0, 2)
        self.power = power(spectra).sum(0) / planes.numel() + 1e-12
        self._noise_shape = laplacian(self.shape, planes.device)
        self._noise_shape = self._noise_shape * colour_spectrum(
            planes.new_tensor(colour), self.shape
        )
        down, across = frequencies(self.shape, planes.device)
        radius = (down.square() + across.square() + 1e-4).log() / 2
        self._basis = torch.stack([torch.ones_like(radius), radius, radius.square() / 2])
        self._bin = max(2, min(self.shape) // 72)

    def _fit(self, gains: Tensor) -> tuple[Tensor, Tensor]:
        """Fit S and the noise to each of ``(kernels, h, w // 2 + 1)`` values of ``|K|²``.

        Returns the misfits and the parameters: log S as a quadratic in log frequency, then
        the log noise variance.
        """
        seen, noise_shape, basis, gains = map(
            self._binned, (self.power[None], self._noise_shape[None], self._basis, gains)
        )
        parameters = gains.new_zeros(len(gains), 4)
        parameters[:, 0] = torch.log((seen / noise_shape).sum() / (1 / noise_shape).sum()) - 1
        parameters[:, 3] = (seen / noise_shape).where(noise_shape > 3, torch.nan).nanmedian().log()
        ridge = torch.eye(4, device=gains.device)
        for _ in range(_FIT_STEPS + 1):  # Fisher scoring of Whittle's likelihood.
            signal = gains * (parameters[:, :3] @ basis).exp()
            noise = parameters[:, 3:].exp() * noise_shape
            ratio = seen / (total := signal + noise)
            jacobian = torch.cat([signal[:, None] * basis, noise[:, None]], 1) / total[:, None]
            slope = jacobian @ (ratio.clamp(max=_PEAK) - 1)[..., None]
            step = torch.linalg.solve_ex(jacobian @ jacobian.mT + ridge, slope)[0]
            parameters = parameters + step[..., 0].clamp(-1, 1)
        # Periodic scenes have spectral peaks that no kernel should be paid to explain.
        surprise = ratio.clamp(max=_PEAK) + _PEAK * (ratio / _PEAK).clamp(min=1).log()
        return (total.log() + surprise).mean(1) / 2, parameters

    def misfits(self, kernels: Sequence[Tensor]) -> Tensor:
        """Return each kernel's negative log-likelihood for a pixel, up to a shared constant."""
        return self._fit(torch.stack([power(transfer(k, self.shape)) for k in kernels]))[0]

    def suggestion(self, kernel: Tensor) -> Tensor:
        """Return, as an image, the change that would bring a kernel's ``|K|`` nearer the data."""
        otf = transfer(kernel, self.shape)
        parameters = self._fit(power(otf)[None])[1][0]
        signal = power(otf) * torch.tensordot(parameters[:3], self._basis, 1).exp()
        total = signal + parameters[3].exp() * self._noise_shape + 1e-12
        excess = (self.power / total - 1).clamp(max=3)
        return irfft(otf * (signal / total * excess / 2), self.shape)

    def _binned(self, spectra: Tensor) -> Tensor:
        return functional.avg_pool2d(spectra, self._bin).flatten(1)[:, 1:]
