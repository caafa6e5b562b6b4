"""How far a kernel is from the true one, in what that costs a restoration."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.estimation.planes.inference import halved
from napari_dprior.operators.fourier import (
    Shape,
    around_origin,
    frequencies,
    irfft,
    laplacian,
    power,
    rfft,
    shape_of,
    transfer,
)
from napari_dprior.sensor.noise import NOISE_FLOOR
from napari_dprior.simulation.exposure import Dice, Exposure, distorted, smoothed

# No restoration gets its error under this share of the scene's variance.
_MIN_ERROR = 1e-3
# A sharp scene's pixels show where between them the kernel lies, so only this share of a shift by
# a fraction of a pixel is forgiven.
_FORGIVEN = 0.6
# One image must not outweigh its batch, so its gradient is cut to this many times the median.
_STEEPEST = 6.0


@dataclass(frozen=True)
class Errors:
    """Each has a row for each kernel of a batch."""

    decibels: Tensor
    """Of a Wiener filter's mean squared error, with the cautious kernel."""
    unlike: Tensor
    """The likeliest kernel's squared error, as a share of the true one's energy."""
    shift: Tensor
    """The spectrum of the shift that lays the kernel on the true one."""


@dataclass(frozen=True)
class Truth:
    """A batch of periodic images at one level of the pyramid."""

    otf: Tensor
    sharp: Tensor
    seen: Tensor
    """The spectrum of the image."""
    damping: Tensor
    margin: int
    """Pixels at each side that the network does not see."""
    level: int

    @classmethod
    def of(cls, taken: Exposure, kernel: Tensor, level: int, margin: int) -> "Truth":
        """Halve the images `level` times. The kernel keeps the frequencies that they keep."""
        sharp, noise, otf = taken.sharp, taken.noise, transfer(kernel, shape_of(taken.sharp))
        for _ in range(level):
            sharp, noise = halved(sharp), halved(noise)
        side, shape = sharp.shape[-1], shape_of(sharp)
        otf = torch.cat([otf[:, :, : side // 2], otf[:, :, -side // 2 :]], 2)[..., : side // 2 + 1]
        inner = _inner(sharp, margin >> level)
        detail = sum(inner.diff(dim=axis).square().mean((2, 3), True) for axis in (2, 3))
        variance = taken.deviation.square().mean((2, 3), True) * 0.15**level
        variance = variance.clamp(min=NOISE_FLOOR**2) + 3e-4 * inner.var((2, 3), keepdim=True)
        damping = variance * laplacian(shape, sharp.device) / (0.7 * detail + 1e-6) + 1e-9
        return cls(otf, sharp, rfft(sharp) * otf + rfft(noise), damping, margin >> level, level)

    @cached_property
    def plain(self) -> Tensor:
        """The decibels of error with no kernel."""
        return self._decibels(torch.ones_like(self.otf))

    @cached_property
    def best(self) -> Tensor:
        """Those with the true kernel."""
        return self._decibels(self.otf)

    def errors(self, likeliest: Tensor, cautious: Tensor) -> Errors:
        """Compare ``(batch, 1, n, n)`` kernels with the truth, wherever they lie."""
        guess = transfer(_with_limited_gradient(likeliest), self._shape)
        whole, fraction = shift_onto(self.otf, guess.detach())
        shift = torch.exp(-1j * (whole + fraction))
        used = transfer(_with_limited_gradient(cautious), self._shape)
        decibels = self._decibels(used * torch.exp(-1j * (whole + self._forgiven * fraction)))
        return Errors(decibels, self._unlike(guess * shift), shift)

    def compared(self, kernels: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `Errors.unlike` and the `Errors.shift` of kernels."""
        guess = transfer(kernels, self._shape)
        shift = torch.exp(-1j * torch.add(*shift_onto(self.otf, guess)))
        return self._unlike(guess * shift), shift

    def kernels(self, size: int, shift: Tensor | None = None) -> Tensor:
        """Return the true kernels at this level, with a `shift` undone."""
        otf = self.otf if shift is None else self.otf * shift.conj()
        true = around_origin(irfft(otf, self._shape), size // 2)
        # A shift by a fraction of a pixel leaves ripples, whose dips say how high they are.
        true = (true + 0.5 * true.amin((2, 3), True).clamp(max=0)).clamp(min=0)
        return true / (true.sum((2, 3), True) + 1e-3)

    def divergence(self, guesses: Tensor, shift: Tensor | None = None) -> Tensor:
        """Return the cross-entropy from the true kernels, which trains steadily from the start."""
        return -(self.kernels(guesses.shape[-1], shift) * (guesses + 1e-6).log()).sum((1, 2, 3))

    def latent_loss(self, latent: Tensor, shift: Tensor) -> Tensor:
        """Return the logarithm of the error of the latent images' edges."""
        moved = _inner(irfft(rfft(self.sharp) * shift, self._shape), self.margin)
        error = _inner(latent - moved, 3)
        squares = sum(error.diff(dim=axis).square().mean((1, 2, 3)) for axis in (2, 3))
        return (squares + self._floor).log()

    @property
    def _shape(self) -> Shape:
        return shape_of(self.sharp)

    @property
    def _forgiven(self) -> float:
        return 1 if self.level else _FORGIVEN

    @cached_property
    def _floor(self) -> Tensor:
        return _MIN_ERROR * _inner(self.sharp, self.margin).var((1, 2, 3)) + 1e-7

    def _unlike(self, otf: Tensor) -> Tensor:
        return power(otf - self.otf).sum((1, 2, 3)) / power(self.otf).sum((1, 2, 3))

    def _decibels(self, otf: Tensor) -> Tensor:
        restored = irfft(self.seen * otf.conj() / (power(otf) + self.damping), self._shape)
        error = _inner(restored - self.sharp, self.margin).square().mean((1, 2, 3))
        return 10 * (error + self._floor).log10()


def shift_onto(true: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
    """Return the phases of the shift onto the truth: by whole pixels, and by the rest."""
    side = true.shape[2]
    axes = frequencies((side, side), guess.device)
    product = true * guess.conj()
    peak = irfft(product, (side, side)).flatten(1).argmax(1).view(-1, 1, 1, 1)
    down, across = ((at + side // 2) % side - side // 2 for at in (peak // side, peak % side))
    whole = axes[0] * down + axes[1] * across
    weight, fraction = 1 / (axes[0].square() + axes[1].square() + 0.3), torch.zeros_like(whole)
    overlap = weight * product.abs()
    for _ in range(2):
        left = weight * (product * torch.exp(1j * (whole + fraction))).imag
        for axis in axes:
            curvature = (overlap * axis.square()).sum((2, 3), True) + 1e-6
            step = ((axis * left).sum((2, 3), True) / curvature).clamp(-1, 1)
            fraction = fraction - 0.9 * axis * step
    return whole, fraction


def _inner(planes: Tensor, margin: int) -> Tensor:
    return planes[..., margin:-margin, margin:-margin]


def _with_limited_gradient(kernels: Tensor) -> Tensor:
    kept, kernels = kernels.detach(), kernels.clone()

    def limited(slope: Tensor) -> Tensor:
        size = ((slope - (slope * kept).sum((2, 3), True)) * kept).abs().sum((2, 3), True)
        limit = _STEEPEST * size.flatten().sort().values[len(size) // 2] + 1e-12
        return slope * (limit / size.maximum(limit))

    if kernels.requires_grad:
        kernels.register_hook(limited)
    return kernels


def mistaken_pair(kernel: Tensor, kernel_error: Tensor) -> tuple[Tensor, Tensor]:
    """Return true kernels and estimates of them, which differ more as `kernel_error` nears 1."""
    dice, size = Dice(kernel), kernel.shape[-1]

    def amount(most: float) -> Tensor:
        return kernel_error * dice.uniform(0, most) * dice.chance(0.6)

    def field(smoothness: Tensor) -> Tensor:
        values = smoothed(torch.randn_like(kernel), smoothness)
        return values / values.std((2, 3), keepdim=True)

    softer = kernel.lerp(
        smoothed(kernel, dice.uniform(0.6, 1.6)).clamp(min=0), amount(1).clamp(max=1)
    )
    too_soft = dice.chance(0.5)
    true, guess = kernel.where(too_soft, softer), softer.where(too_soft, kernel)
    squares = (torch.arange(size, device=kernel.device) - size // 2).square()
    radius = (kernel * (squares + squares[:, None])).sum((2, 3), True).sqrt() + 1e-3
    # A long trail is known to about a pixel, and a lens's width to about a fifth.
    slack = (1 / radius).clamp(min=0.02, max=0.25)
    warp = 0.4 * amount(1) * torch.randn_like(kernel[..., :2, :2])
    warp += amount(1.2) * dice.uniform(-1, 1.2).sign() * torch.eye(2, device=kernel.device)
    guess = distorted(guess, slack * warp).clamp(min=0)
    # An estimate of a lens is smooth, but may miss what is not round about it.
    is_compact = (kernel.square().sum((2, 3), True) * radius.square() < 0.35) & dice.chance(0.75)
    turned = torch.stack([guess.rot90(turns, (2, 3)) for turns in range(4)]).mean(0)
    is_round = functional.cosine_similarity(turned.flatten(1), guess.flatten(1)) > 0.85
    is_smooth = is_compact & is_round.view(-1, 1, 1, 1)
    rough = guess * (amount(0.6) * field(dice.uniform(0.5, 3))).exp()
    rough = rough * (rough >= amount(0.2) * rough.amax((2, 3), True))
    halo = smoothed(guess, dice.uniform(1, 6)).clamp(min=0)
    clutter = (field(dice.uniform(0.4, 1.2)) - dice.uniform(0, 1.5)).clamp(min=0) * halo
    rough = _normalised(rough) + amount(0.3) * _normalised(clutter)
    skirt = amount(0.3) * dice.uniform(-1, 1)
    smooth = (guess.lerp(turned, amount(1).clamp(max=1)) + skirt * halo).clamp(min=0)
    return _normalised(true), _normalised(smooth.where(is_smooth, rough))


def _normalised(kernel: Tensor) -> Tensor:
    return kernel / (kernel.sum((2, 3), True) + 1e-12)
