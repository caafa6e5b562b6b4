"""A grid of kernels, applied by efficient filter flow (Hirsch et al. 2011).

``B = Σᵣ kᵣ ⊗ (wᵣ I)``, where the windows ``wᵣ`` overlap and sum to 1.
"""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.blur.fourier import Shape, fast_size, irfft, power, rfft, shape_of, transfer

_RIM = 6


def even_edges(length: int, cells: int) -> list[float]:
    """Return the borders of equal cells along an axis."""
    return [length * index / cells for index in range(cells + 1)]


class _Axis:
    """Where the tiles lie along one axis of a periodic canvas, and their windows."""

    def __init__(
        self, edges: Sequence[float], length: int, kernel_size: int, device: torch.device
    ) -> None:
        fade = max(b - a for a, b in pairwise(edges)) / 2
        # The outer cells share the canvas's unknown margin, and meet in its middle.
        margin = (length - edges[-1]) / 2
        borders = [-margin, *edges[1:-1], edges[-1] + margin]
        starts = [borders[0], *(border - fade / 2 for border in borders[1:-1])]
        stops = [*(border + fade / 2 for border in borders[1:-1]), borders[-1]]
        span = max(stop - start for start, stop in zip(starts, stops, strict=True))
        self.side = fast_size(int(span) + kernel_size + 2 + _RIM)
        firsts = [round((a + b - self.side) / 2) for a, b in zip(starts, stops, strict=True)]
        places = torch.tensor(firsts)[:, None] + torch.arange(self.side)
        widths = torch.tensor([1e-3, *[fade] * (len(edges) - 2), 1e-3])[:, None]
        lines = torch.tensor(borders)[:, None] - 0.25
        rising = ((places - lines[:-1]) / widths[:-1] + 0.5).clamp(0, 1)
        windows = rising - ((places - lines[1:]) / widths[1:] + 0.5).clamp(0, 1)
        index = (places % length).flatten()
        total = torch.zeros(length).index_add_(0, index, windows.flatten())
        self.windows = (windows / total[places % length]).to(device)
        self.index = index.to(device)
        inward = torch.arange(0.5, self.side, device=device)
        self.taper = (inward.minimum(inward.flip(0)) / _RIM).clamp(max=1)


class TiledBlur:
    """A `Blur` for ``(rows, cols, n, n)`` kernels, each for the cell between its `edges`."""

    def __init__(
        self, grid: Tensor, edges: tuple[Sequence[float], Sequence[float]], shape: Shape
    ) -> None:
        self._shape, self._cells = shape, (grid.shape[0], grid.shape[1])
        self._down, self._across = (
            _Axis(lines, length, max(shape_of(grid)), grid.device)
            for lines, length in zip(edges, shape, strict=True)
        )
        self.tile_shape = self._down.side, self._across.side
        windows = self._down.windows[:, None, :, None] * self._across.windows[None, :, None, :]
        self._windows = windows.flatten(0, 1)[:, None, None]
        self._taper = self._down.taper[:, None] * self._across.taper
        otf = transfer(grid, self.tile_shape)
        self.otf = otf.flatten(0, 1)[:, None, None]
        self._conjugate = self.otf.conj().resolve_conj()
        variation = torch.zeros_like(otf.real)
        for axis in (0, 1):
            padding = (0, 0) * (3 - axis)
            change = power(otf.diff(dim=axis)) / 16
            variation += functional.pad(change, (*padding, 1, 0))
            variation += functional.pad(change, (*padding, 0, 1))
        self.power = (power(otf) + variation).flatten(0, 1)[:, None, None]

    def forward(self, image: Tensor) -> Tensor:
        spectra = rfft(self.split(image).mul_(self._windows)).mul_(self.otf)
        return self._summed(irfft(spectra, self.tile_shape))

    def adjoint(self, image: Tensor) -> Tensor:
        return self.merge(irfft(rfft(self.split(image)).mul_(self._conjugate), self.tile_shape))

    def split(self, image: Tensor) -> Tensor:
        strips = image.index_select(-1, self._across.index).unflatten(-1, (self._cells[1], -1))
        rows = self._down.index.view(self._cells[0], -1)
        # (batch, channel, y, col, x) to (row, col, batch, channel, y, x)
        tiles = strips[:, :, rows].permute(2, 4, 0, 1, 3, 5)
        return tiles.flatten(0, 1).contiguous()

    def merge(self, tiles: Tensor) -> Tensor:
        return self._summed(tiles * self._windows)

    def spectra(self, image: Tensor) -> Tensor:
        return rfft(self.split(image).mul_(self._taper))

    def correlations(self, edges: Tensor, misfit: Tensor) -> tuple[Tensor, Tensor]:
        tiles = self.split(edges)
        energy = power(rfft(tiles * self._windows.sqrt())).sum((1, 2))
        pull = rfft(tiles.mul_(self._windows)).conj() * rfft(self.split(misfit))
        return energy, pull.sum((1, 2))

    def correction(self, residual: Tensor, damping: Tensor, pull: Tensor | None = None) -> Tensor:
        spectra = self.spectra(residual).mul_(self._conjugate)
        if pull is not None:
            spectra += self.spectra(pull)
        return self.merge(irfft(spectra * (self.power + damping).reciprocal(), self.tile_shape))

    def _summed(self, tiles: Tensor) -> Tensor:
        mosaic = tiles.unflatten(0, self._cells).permute(2, 3, 0, 4, 1, 5).flatten(4).flatten(2, 3)
        rows = mosaic.new_zeros((*mosaic.shape[:2], self._shape[0], mosaic.shape[-1]))
        rows.index_add_(2, self._down.index, mosaic)
        return rows.new_zeros((*rows.shape[:3], self._shape[1])).index_add_(
            3, self._across.index, rows
        )
