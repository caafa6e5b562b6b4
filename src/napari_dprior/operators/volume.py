"""Convolution in 3D with an open boundary: the specimen goes on beyond the stack."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.array_types import Index
from napari_dprior.operators.fourier import fast_size

# In voxels. Light from further outside the stack is a smooth haze, which this margin can imitate.
_AMPLE_MARGIN = (20, 32, 32)
_ENCLOSED_LIGHT = 0.97
_CACHED_FREQUENCIES = 2**17
"""How many complex values a slice has, so that it stays in a CPU's cache while it is used."""


def margins(psf: Tensor) -> Index:
    """Return how many voxels outside the stack, along each axis, are estimated with it."""
    found = []
    for axis, ample in enumerate(_AMPLE_MARGIN):
        profile = psf.movedim(axis, 0).flatten(1).sum(1)
        middle = len(profile) // 2
        inside = (profile[middle:] + profile[: middle + 1].flip(0)).cumsum(0) - profile[middle]
        reach = int((inside < _ENCLOSED_LIGHT * profile.sum()).sum())
        found.append(min(2 * reach + 2, max(ample, round(0.8 * reach))))
    return tuple(found)


class VolumeBlur:
    """The `Operator` ``stack = (psf * specimen)[inside]``, for a periodic, larger specimen.

    A 3D FFT of a large volume is limited by the speed of memory. So the transform along y and x
    takes a few planes at a time, and that along z a few rows, through one reused buffer. An
    instance must therefore not be shared between threads.
    """

    def __init__(self, psf: Tensor, stack: Index, margin: Index) -> None:
        """`psf` has odd sides; what does not fit the specimen's frame is cut off."""
        self.shape = tuple(fast_size(n + more) for n, more in zip(stack, margin, strict=True))
        self.inside = tuple(slice(n) for n in stack)
        self._stack = tuple(stack)
        cuts = [max(0, (n - most + 1) // 2) for n, most in zip(psf.shape, self.shape, strict=True)]
        self.psf = psf[tuple(slice(cut, n - cut) for cut, n in zip(cuts, psf.shape, strict=True))]
        self.otf = _transfer(self.psf / self.psf.sum(), self.shape)
        self._buffer = torch.empty_like(self.otf)
        # A GPU is fastest with one large slice.
        size = _CACHED_FREQUENCIES if psf.device.type == "cpu" else self.otf.numel()
        self._planes = math.ceil(size / self.otf[0].numel())
        self._rows = math.ceil(size / self.otf[:, 0].numel())

    def forward(self, image: Tensor) -> Tensor:
        return self._filtered(image, self.otf, self._stack)

    def adjoint(self, image: Tensor) -> Tensor:
        return self.back_project(image, self.otf.conj())

    def back_project(self, image: Tensor, transfer: Tensor) -> Tensor:
        """Filter a stack into the specimen's frame, by a `transfer` function shaped like `otf`."""
        return self._filtered(image, transfer, self.shape)

    def _filtered(self, image: Tensor, transfer: Tensor, shape: Index) -> Tensor:
        """Pad with zeros to the frame, filter, and crop to `shape`, skipping what is not needed."""
        spectrum, frame, depth = self._buffer, self.shape[1:], shape[0]
        lateral = spectrum[: len(image)]
        for planes, target in zip(
            image.split(self._planes), lateral.split(self._planes), strict=True
        ):
            target.copy_(torch.fft.rfft2(planes, frame))
        spectrum[len(image) :].zero_()
        for rows, gains in zip(
            spectrum.split(self._rows, 1), transfer.split(self._rows, 1), strict=True
        ):
            rows[:depth] = torch.fft.ifft(torch.fft.fft(rows, dim=0).mul_(gains), dim=0)[:depth]
        out = image.new_empty(shape)
        for planes, target in zip(
            spectrum[:depth].split(self._planes), out.split(self._planes), strict=True
        ):
            target.copy_(torch.fft.irfft2(planes, frame)[:, : shape[1], : shape[2]])
        return out


def _transfer(psf: Tensor, shape: Index) -> Tensor:
    pads = [p for n, side in zip(psf.shape, shape, strict=True) for p in (side - n, 0)]
    centred = functional.pad(psf, pads[::-1]).roll([-(n // 2) for n in psf.shape], (0, 1, 2))
    return torch.fft.rfftn(centred).contiguous()
