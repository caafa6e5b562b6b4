"""What the solver needs from a blur."""

from typing import Protocol

from torch import Tensor


class Blur(Protocol):
    """A linear blur of a periodic canvas, which is one convolution inside each of its tiles."""

    otf: Tensor
    """The spectrum of each tile's kernel."""

    power: Tensor
    """``|otf|²``, raised where the blur varies inside a tile, so that it is safe to divide by."""

    def forward(self, image: Tensor) -> Tensor:
        """Blur ``(..., height, width)``."""

    def adjoint(self, image: Tensor) -> Tensor:
        """Apply the transpose of `forward`."""

    def split(self, image: Tensor) -> Tensor:
        """Cut a canvas into tiles that `otf` applies to."""

    def merge(self, tiles: Tensor) -> Tensor:
        """Blend tiles into a canvas; undoes `split`."""

    def correction(self, residual: Tensor, damping: Tensor, pull: Tensor | None = None) -> Tensor:
        """Solve ``(KᵀK + damping) step = Kᵀ residual + pull``, tile by tile.

        `damping` is a spectrum that broadcasts against `otf`.
        """
