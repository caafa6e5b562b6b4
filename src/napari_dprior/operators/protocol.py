"""What the solvers need from a blur."""

from typing import Protocol, Self

from torch import Tensor

from napari_dprior.operators.fourier import Shape


class Operator(Protocol):
    """A linear blur ``K``, in any number of dimensions."""

    def forward(self, image: Tensor) -> Tensor:
        """Return ``K image``, in the shape of the observation."""

    def adjoint(self, image: Tensor) -> Tensor:
        """Return ``Kᵀ image``, in the shape of the sharp image."""


class PlaneOperator(Operator, Protocol):
    """An `Operator` on periodic ``(batch, 1, h, w)`` planes that can be inverted by FFT.

    It is a convolution within each tile. A uniform blur has a single tile.
    """

    tile_shape: Shape

    otf: Tensor
    """The spectrum of each tile's kernel."""

    power: Tensor
    """``|otf|²``, raised where the blur varies inside a tile, so that it is safe to divide by."""

    def split(self, image: Tensor) -> Tensor:
        """Cut a plane into tiles that `otf` applies to."""

    def merge(self, tiles: Tensor) -> Tensor:
        """Blend tiles into a plane; undoes `split`."""

    def spectra(self, image: Tensor) -> Tensor:
        """Return the spectra of the tiles, faded at their rims."""

    def correlations(self, edges: Tensor, misfit: Tensor) -> tuple[Tensor, Tensor]:
        """Return, for each tile, the spectra of ``edges ⋆ edges`` and ``edges ⋆ misfit``."""

    def correction(self, residual: Tensor, damping: Tensor, pull: Tensor | None = None) -> Tensor:
        """Solve ``(KᵀK + damping) step = Kᵀ residual + pull``, tile by tile.

        `damping` is a spectrum that broadcasts against `otf`.
        """


class BlurModel(Protocol):
    """Non-negative weights, and the local kernels that are linear in them."""

    @property
    def weights(self) -> Tensor:
        """The unknowns of the kernel step."""

    @property
    def size(self) -> int:
        """The side of a local kernel."""

    def spread(self, weights: Tensor) -> Tensor:
        """Return the local kernels that `weights` give."""

    def gather(self, kernels: Tensor) -> Tensor:
        """Apply the transpose of `spread`."""

    def operator(self, shape: Shape) -> PlaneOperator:
        """Return the blur of periodic planes of this shape."""

    def updated(self, weights: Tensor) -> Self:
        """Return the model for new weights, rid of faint ones and with sum 1."""
