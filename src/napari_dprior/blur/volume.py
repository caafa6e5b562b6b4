"""Convolution in 3D with a free border: the specimen goes on beyond the stack."""

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.blur.fourier import fast_size
from napari_dprior.blur.microscope import Shape3, widths

# Voxels beyond the stack. Light from further off is a smooth haze, which these can stand for.
_AMPLE = (20, 32, 32)
_HELD_LIGHT = 0.97


def margins(psf: Tensor) -> Shape3:
    """Return how far beyond a stack, along each axis, the voxels that light it are modelled."""
    found = []
    for axis, ample in enumerate(_AMPLE):
        profile = psf.movedim(axis, 0).flatten(1).sum(1)
        middle = len(profile) // 2
        inside = (profile[middle:] + profile[: middle + 1].flip(0)).cumsum(0) - profile[middle]
        reach = int((inside < _HELD_LIGHT * profile.sum()).sum())
        found.append(min(2 * reach + 2, max(ample, round(0.8 * reach))))
    return found[0], found[1], found[2]


class VolumeBlur:
    """``stack = (psf * specimen)[inside]``, on a periodic specimen larger than the stack."""

    def __init__(self, psf: Tensor, stack: Shape3, margin: Shape3) -> None:
        """`psf` has odd sides; what does not fit the specimen's frame is cut off."""
        self.shape = tuple(fast_size(n + more) for n, more in zip(stack, margin, strict=True))
        self.inside = tuple(slice(n) for n in stack)
        cuts = [max(0, (n - most + 1) // 2) for n, most in zip(psf.shape, self.shape, strict=True)]
        psf = psf[tuple(slice(cut, n - cut) for cut, n in zip(cuts, psf.shape, strict=True))]
        spectrum = self._spectrum(psf / psf.sum(), [-(n // 2) for n in psf.shape])
        self.otf: Tensor = spectrum
        self.widths = widths(psf)
        self._buffer = psf.new_zeros(self.shape)

    def forward(self, specimen: Tensor) -> Tensor:
        """Return the stack."""
        # Axis by axis, so that what lies beyond the stack is dropped early.
        planes = torch.fft.ifft(torch.fft.rfftn(specimen).mul_(self.otf), dim=0)[self.inside[0]]
        rows = torch.fft.ifft(planes, dim=1)[:, self.inside[1]]
        return torch.fft.irfft(rows, self.shape[2])[..., self.inside[2]]

    def spread(self, stack: Tensor, spectrum: Tensor) -> Tensor:
        """Filter a stack into the specimen's frame; with ``otf.conj()`` this is the adjoint."""
        self._buffer[self.inside] = stack
        return torch.fft.irfftn(torch.fft.rfftn(self._buffer).mul_(spectrum), self.shape)

    def _spectrum(self, psf: Tensor, shifts: list[int]) -> Tensor:
        pads = [p for n, side in zip(psf.shape, self.shape, strict=True) for p in (side - n, 0)]
        spectrum: Tensor = torch.fft.rfftn(functional.pad(psf, pads[::-1]).roll(shifts, (0, 1, 2)))
        return spectrum
