"""Periodic differences and spectra, on the last two axes."""

import functools

import torch
from torch import Tensor
from torch.nn import functional

Shape = tuple[int, int]

_CACHED_PIXELS = 2**18


def shape_of(image: Tensor) -> Shape:
    """Return the height and width."""
    return image.shape[-2], image.shape[-1]


def fast_size(least: int, multiple: int = 4) -> int:
    """Return the next multiple of 4, or of 2, whose prime factors are 2, 3 and 5."""
    size = least + -least % multiple
    while 30**20 % size:
        size += multiple
    return size


def tiles_at_once(shape: Shape) -> int:
    """Return how many tiles stay in a CPU's cache together; larger batches are slower."""
    return max(1, _CACHED_PIXELS // (shape[0] * shape[1]))


def rfft(image: Tensor) -> Tensor:
    """Return the half spectrum."""
    spectrum: Tensor = torch.fft.rfft2(image)
    return spectrum


def irfft(spectrum: Tensor, shape: Shape) -> Tensor:
    """Return the image of a half spectrum."""
    image: Tensor = torch.fft.irfft2(spectrum, s=shape)
    return image


def power(spectrum: Tensor) -> Tensor:
    """Return the squared magnitude."""
    return spectrum.real.square() + spectrum.imag.square()


def transfer(kernel: Tensor, shape: Shape) -> Tensor:
    """Return the spectrum of a kernel with odd sides, its centre at the origin."""
    height, width = shape_of(kernel)
    padded = functional.pad(kernel, (0, shape[1] - width, 0, shape[0] - height))
    return rfft(padded.roll((-(height // 2), -(width // 2)), (-2, -1)))


def around_origin(image: Tensor, half: int) -> Tensor:
    """Return the lags from ``-half`` to ``half`` of a periodic image."""
    for axis in (-2, -1):
        before = image.narrow(axis, image.shape[axis] - half, half)
        image = torch.cat([before, image.narrow(axis, 0, half + 1)], axis)
    return image


def frequencies(shape: Shape, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the vertical and horizontal frequencies of a half spectrum, in radians."""
    rows = torch.fft.fftfreq(shape[0], device=device)[:, None]
    return 2 * torch.pi * rows, 2 * torch.pi * torch.fft.rfftfreq(shape[1], device=device)


def shifted_spectrum(image: Tensor, shift: Tensor) -> Tensor:
    """Return the half spectrum of a periodic image that is moved down and across by `shift`."""
    down, across = frequencies(shape_of(image), image.device)
    return rfft(image) * torch.exp(-1j * (down * shift[0] + across * shift[1]))


@functools.lru_cache(maxsize=32)
def laplacian(shape: Shape, device: torch.device) -> Tensor:
    """Return the spectrum of ``gradient_adjoint(gradient(.))``."""
    rows, columns = frequencies(shape, device)
    return 4 * (rows / 2).sin().square() + 4 * (columns / 2).sin().square()


def gradient(image: Tensor) -> Tensor:
    """Return forward differences down and across, on a new first axis."""
    out = image.new_empty((2, *image.shape))
    torch.sub(image.roll(-1, -2), image, out=out[0])
    torch.sub(image.roll(-1, -1), image, out=out[1])
    return out


def gradient_adjoint(field: Tensor) -> Tensor:
    """Return the adjoint of `gradient`: minus the divergence."""
    down, across = field.unbind()
    return down.roll(1, -2).sub_(down).sub_(across).add_(across.roll(1, -1))


def squared_length(field: Tensor) -> Tensor:
    """Return the squared length of each vector of a gradient field."""
    down, across = field.unbind()
    return (down * down).addcmul_(across, across)
