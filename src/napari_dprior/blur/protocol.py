"""What the solver needs from a blur, uniform or not."""

from typing import Protocol, Self

from torch import Tensor

from napari_dprior.blur.fourier import Shape


class Blur(Protocol):
    """A linear blur of ``(batch, 1, h, w)`` periodic canvases: a convolution in each tile."""

    tile_shape: Shape

    otf: Tensor
    """The spectrum of each tile's kernel."""

    power: Tensor
    """``|otf|²``, raised where the blur varies inside a tile, so that it is safe to divide by."""

    def forward(self, image: Tensor) -> Tensor:
        """Blur a canvas."""

    def adjoint(self, image: Tensor) -> Tensor:
        """Apply the transpose of `forward`."""

    def split(self, image: Tensor) -> Tensor:
        """Cut a canvas into tiles that `otf` applies to."""

    def merge(self, tiles: Tensor) -> Tensor:
        """Blend tiles into a canvas; undoes `split`."""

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

    def operator(self, canvas_shape: Shape) -> Blur:
        """Return the blur of a canvas."""

    def updated(self, weights: Tensor) -> Self:
        """Return the model for new weights, rid of faint ones and with sum 1."""
