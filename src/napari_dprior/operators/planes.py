"""Blurs of planes with their adjoints: uniform, or with a kernel for each tile."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Protocol, Self

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import (
    Shape,
    fast_size,
    irfft,
    power,
    rfft,
    shape_of,
    tiles_at_once,
    transfer,
)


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


# A grid of kernels, applied by efficient filter flow (Hirsch et al. 2011).
# ``B = Σᵣ kᵣ ⊗ (wᵣ I)``, where the windows ``wᵣ`` overlap and sum to 1.

_RIM = 6


def even_edges(length: int, cells: int) -> list[float]:
    """Return the borders of equal cells along an axis."""
    return [length * index / cells for index in range(cells + 1)]


class _Axis:
    """Where the tiles lie along one axis of a periodic plane, and their windows."""

    def __init__(
        self, edges: Sequence[float], length: int, kernel_size: int, device: torch.device
    ) -> None:
        fade = max(b - a for a, b in pairwise(edges)) / 2
        # The outer cells share the plane's unknown margin, and meet in its middle.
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
        self.wrap = torch.arange(min(firsts), max(firsts) + self.side, device=device) % length
        self.firsts = [first - min(firsts) for first in firsts]
        inward = torch.arange(0.5, self.side, device=device)
        self.taper = (inward.minimum(inward.flip(0)) / _RIM).clamp(max=1)


class TiledBlur:
    """A `PlaneOperator` for ``(rows, cols, n, n)`` kernels, one for each cell between `edges`."""

    def __init__(
        self, grid: Tensor, edges: tuple[Sequence[float], Sequence[float]], shape: Shape
    ) -> None:
        self._shape = shape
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
        step = tiles_at_once(self.tile_shape)
        self._batches = [slice(first, first + step) for first in range(0, len(self.otf), step)]

    def forward(self, image: Tensor) -> Tensor:
        return self._summed(
            irfft(rfft(tiles.mul_(self._windows[batch])).mul_(self.otf[batch]), self.tile_shape)
            for batch, [tiles] in self._in_batches(image)
        )

    def adjoint(self, image: Tensor) -> Tensor:
        return self._summed(
            self._windowed(rfft(tiles).mul_(self._conjugate[batch]), batch)
            for batch, [tiles] in self._in_batches(image)
        )

    def split(self, image: Tensor) -> Tensor:
        return torch.stack(self._views(self._wrapped(image)))

    def merge(self, tiles: Tensor) -> Tensor:
        return self._summed(tiles[batch] * self._windows[batch] for batch in self._batches)

    def spectra(self, image: Tensor) -> Tensor:
        return rfft(self.split(image).mul_(self._taper))

    def correlations(self, edges: Tensor, misfit: Tensor) -> tuple[Tensor, Tensor]:
        energies, pulls = [], []
        for batch, [tiles, misfits] in self._in_batches(edges, misfit):
            windows = self._windows[batch]
            energies.append(power(rfft(tiles * windows.sqrt())).sum((1, 2)))
            pulls.append((rfft(tiles.mul_(windows)).conj() * rfft(misfits)).sum((1, 2)))
        return torch.cat(energies), torch.cat(pulls)

    def correction(self, residual: Tensor, damping: Tensor, pull: Tensor | None = None) -> Tensor:
        def solved(batch: slice, residuals: Tensor, pulls: Tensor | None = None) -> Tensor:
            spectra = rfft(residuals.mul_(self._taper)).mul_(self._conjugate[batch])
            if pulls is not None:
                spectra += rfft(pulls.mul_(self._taper))
            return self._windowed(spectra * (self.power[batch] + damping).reciprocal_(), batch)

        images = [residual] if pull is None else [residual, pull]
        return self._summed(solved(batch, *parts) for batch, parts in self._in_batches(*images))

    def _windowed(self, spectra: Tensor, batch: slice) -> Tensor:
        return irfft(spectra, self.tile_shape).mul_(self._windows[batch])

    def _wrapped(self, image: Tensor) -> Tensor:
        """Continue a periodic plane as far as its tiles reach."""
        return image.index_select(-1, self._across.wrap).index_select(-2, self._down.wrap)

    def _views(self, wrapped: Tensor) -> list[Tensor]:
        height, width = self.tile_shape
        rows = (wrapped.narrow(-2, top, height) for top in self._down.firsts)
        return [row.narrow(-1, left, width) for row in rows for left in self._across.firsts]

    def _in_batches(self, *images: Tensor) -> Iterator[tuple[slice, list[Tensor]]]:
        views = [self._views(self._wrapped(image)) for image in images]
        for batch in self._batches:
            yield batch, [torch.stack(tiles[batch]) for tiles in views]

    def _summed(self, batches: Iterable[Tensor]) -> Tensor:
        tiles = (tile for batch in batches for tile in batch)
        first = next(tiles)
        planes, down, across = first.shape[:2], self._down.wrap, self._across.wrap
        wrapped = first.new_zeros((*planes, len(down), len(across)))
        for view, tile in zip(self._views(wrapped), chain([first], tiles), strict=True):
            view += tile
        rows = first.new_zeros((*planes, self._shape[0], len(across))).index_add_(2, down, wrapped)
        return first.new_zeros((*planes, *self._shape)).index_add_(3, across, rows)
