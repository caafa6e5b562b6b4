"""One kernel for the whole image."""

from torch import Tensor

from napari_dprior.blur.fourier import Shape, irfft, power, rfft


class UniformBlur:
    """Periodic convolution, ``B = I ⊗ k``: a `Blur` whose one tile is the canvas."""

    def __init__(self, otf: Tensor, shape: Shape) -> None:
        self.otf = otf
        self.power = power(otf)
        self._conjugate = otf.conj().resolve_conj()
        self._shape = shape

    def forward(self, image: Tensor) -> Tensor:
        return irfft(rfft(image) * self.otf, self._shape)

    def adjoint(self, image: Tensor) -> Tensor:
        return irfft(rfft(image) * self._conjugate, self._shape)

    def split(self, image: Tensor) -> Tensor:
        return image

    def merge(self, tiles: Tensor) -> Tensor:
        return tiles

    def correction(self, residual: Tensor, damping: Tensor, pull: Tensor | None = None) -> Tensor:
        spectrum = rfft(residual) * self._conjugate
        if pull is not None:
            spectrum += rfft(pull)
        return irfft(spectrum * (self.power + damping).reciprocal(), self._shape)
