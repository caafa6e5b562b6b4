"""How far a kernel is from the true one, in what that costs a restoration."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import (
    frequencies,
    irfft,
    laplacian,
    power,
    shape_of,
    shifted_spectrum,
    transfer,
)

# Beside the decibels of a Wiener filter's error: the weights of the logarithm of the kernel's
# error, and of the square of its shift by a fraction of a pixel.
_KERNEL_WEIGHT, _SHIFT_WEIGHT = 2.0, 1.0
# One easy image must not outweigh the others of its batch, so each one's gradient is cut to this.
_STEEPEST = 12.0


@dataclass(frozen=True)
class Errors:
    """Each has a value for each kernel of a batch."""

    loss: Tensor
    decibels: Tensor
    """Of a Wiener filter's mean squared error."""
    unlike: Tensor
    """The kernel's squared error, as a share of the true one's energy."""
    shift: Tensor
    """``(batch, 2)``: how far the kernel must move to lie on the true one."""


@dataclass(frozen=True)
class Truth:
    """Spectra on a small square grid, each ``(batch, 1, side, side // 2 + 1)``."""

    otf: Tensor
    scene: Tensor
    """The power of the sharp image."""
    noise: Tensor
    """``(batch, 1, 1, 1)``: the variance."""
    finest: Tensor
    """``(batch,)``: 1 at the image's own scale, and else 0."""

    @classmethod
    def of(cls, kernel: Tensor, scale: float, sharp: Tensor, noise: float, side: int) -> "Truth":
        """Describe a kernel as it acts on an image that was shrunk by `scale`, to `sharp`."""
        places = -1j * scale * kernels.offsets(kernel)
        down, across = (axis.flatten() for axis in frequencies((side, side), kernel.device))
        otf = down[:, None].mul(places).exp() @ (kernel + 0j) @ places[:, None].mul(across).exp()
        edges = torch.stack([sharp.diff(dim=2)[..., 1:], sharp.diff(dim=3)[..., 1:, :]])
        spectrum = torch.fft.fftshift(power(torch.fft.fft2(edges, norm="ortho")).sum((0, 1, 2)))
        spectrum = torch.fft.ifftshift(functional.adaptive_avg_pool2d(spectrum[None], side)[0])
        scene = spectrum[:, : side // 2 + 1] / (laplacian((side, side), kernel.device) + 3e-3)
        variance, finest = torch.full((1, 1, 1, 1), noise**2), torch.tensor([float(scale == 1)])
        return cls(otf[None, None], scene[None, None], variance, finest)

    def errors(self, guesses: Tensor) -> Errors:
        """Compare ``(batch, 1, n, n)`` kernels with the truth, wherever they lie."""
        if guesses.requires_grad:
            kept = guesses.detach()
            guesses.register_hook(lambda slope: _limited(slope, kept))
        shape = (self.otf.shape[2],) * 2
        smoothness = laplacian(shape, guesses.device)
        guess, shift = self._aligned(transfer(guesses, shape))
        detail = (self.scene * smoothness).mean((2, 3), keepdim=True)
        damping = (self.noise + 2e-5) * smoothness / (1.5 * detail + 1e-4)
        wiener = guess.conj() / (power(guess) + damping)
        error = self.scene * power(1 - wiener * self.otf) + self.noise * power(wiener)
        decibels = 10 * (error.mean((1, 2, 3)) + 2e-5).log10()
        # The filter is blind to fine detail of the kernel, which users and finer levels need.
        unlike = power(guess - self.otf).sum((1, 2, 3)) / power(self.otf).sum((1, 2, 3))
        loss = (1 + self.finest) / 2 * decibels + _KERNEL_WEIGHT * (unlike + 0.03).log()
        # A sharp scene's pixels show where between them the kernel lies.
        between = (shift - shift.detach().round()).square().sum(1)
        return Errors(loss + _SHIFT_WEIGHT * self.finest * between, decibels, unlike, shift)

    def _aligned(self, guess: Tensor) -> tuple[Tensor, Tensor]:
        side = guess.shape[2]
        axes = frequencies((side, side), guess.device)
        peak = irfft(self.otf * guess.detach().conj(), (side, side)).flatten(1).argmax(1)
        places = (peak // side, peak % side)
        shift = [((at + side // 2) % side - side // 2).float().view(-1, 1, 1, 1) for at in places]
        guess = guess * torch.exp(-1j * (axes[0] * shift[0] + axes[1] * shift[1]))
        weight = 1 / (axes[0].square() + axes[1].square() + 0.3)
        overlap = weight * self.otf.abs() * guess.detach().abs()
        for n in (0, 1, 0, 1):
            slope = (weight * axes[n] * (self.otf * guess.conj()).imag).sum((2, 3), keepdim=True)
            curvature = (overlap * axes[n].square()).sum((2, 3), keepdim=True)
            step = (slope / (curvature + 1e-6)).clamp(-1, 1)
            guess, shift[n] = guess * torch.exp(1j * axes[n] * step), shift[n] - step
        return guess, torch.cat(shift, 1).flatten(1)


def edge_error(latent: Tensor, sharp: Tensor, shift: Tensor) -> Tensor:
    """Return the mean squared error of a latent image's edges, given its kernel's shift."""
    shape = shape_of(sharp)
    moved = irfft(shifted_spectrum(sharp, shift), shape)
    rim = min(min(shape) // 3, 3 + int(shift.abs().max()))
    error = (latent - moved)[..., rim:-rim, rim:-rim]
    return error.diff(dim=2).square().mean() + error.diff(dim=3).square().mean()


def _limited(slope: Tensor, guesses: Tensor) -> Tensor:
    along = slope - (slope * guesses).sum((2, 3), keepdim=True)
    used = guesses > 1e-3 * guesses.amax((2, 3), keepdim=True)
    size = (along * used).norm(dim=(2, 3), keepdim=True) * guesses.norm(dim=(2, 3), keepdim=True)
    return slope * (_STEEPEST / size.clamp(min=_STEEPEST))
