"""One kernel for the whole image."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import Shape, irfft, power, rfft, transfer


class UniformBlur:
    """Periodic convolution, ``B = I ⊗ k``: a `PlaneOperator` whose one tile is the plane."""

    def __init__(self, otf: Tensor, shape: Shape) -> None:
        self.otf = otf
        self.power = power(otf)
        self.tile_shape = shape
        self._conjugate = otf.conj().resolve_conj()

    def forward(self, image: Tensor) -> Tensor:
        return irfft(rfft(image).mul_(self.otf), self.tile_shape)

    def adjoint(self, image: Tensor) -> Tensor:
        return irfft(rfft(image).mul_(self._conjugate), self.tile_shape)

    def split(self, image: Tensor) -> Tensor:
        return image

    def merge(self, tiles: Tensor) -> Tensor:
        return tiles

    def spectra(self, image: Tensor) -> Tensor:
        return rfft(image)

    def correlations(self, edges: Tensor, misfit: Tensor) -> tuple[Tensor, Tensor]:
        spectrum = rfft(edges)
        return power(spectrum).sum((0, 1)), (spectrum.conj() * rfft(misfit)).sum((0, 1))

    def correction(self, residual: Tensor, damping: Tensor, pull: Tensor | None = None) -> Tensor:
        spectrum = rfft(residual) * self._conjugate
        if pull is not None:
            spectrum += rfft(pull)
        return irfft(spectrum * (self.power + damping).reciprocal(), self.tile_shape)


@dataclass(frozen=True)
class UniformModel:
    """A `BlurModel` whose weights are the kernel."""

    weights: Tensor

    @property
    def size(self) -> int:
        return len(self.weights)

    def spread(self, weights: Tensor) -> Tensor:
        return weights

    def gather(self, kernels: Tensor) -> Tensor:
        return kernels

    def operator(self, shape: Shape) -> UniformBlur:
        return UniformBlur(transfer(self.weights, shape), shape)

    def updated(self, weights: Tensor) -> Self:
        return type(self)(kernels.pruned(weights))

    def finer(self, max_size: int) -> Self:
        """Return the model, centred, for the next level of the pyramid."""
        kernel = kernels.balanced(self.weights)
        size = min(max_size, kernels.room_to_grow(kernels.reach(kernel)))
        return type(self)(kernels.magnified(kernel, kernels.LEVEL_RATIO, size))
