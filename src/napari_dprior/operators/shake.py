"""The blur of a camera that turned: its poses, and their weights."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import Shape
from napari_dprior.operators.planes import TiledBlur, even_edges

_CELL = 72
_MIN_CELLS = 7
_MAX_CELLS = 16


@dataclass(frozen=True)
class Camera:
    """A pinhole camera whose axis passes through the middle of the image.

    A pose is ``(roll, down, across)``: the rotation in the image plane, in radians, and the
    pixels by which pitch and yaw move the middle. Its homography is ``K R K⁻¹``.
    """

    shape: Shape
    focal_length: float

    @property
    def cells(self) -> Shape:
        """Rows and columns of the grid of local kernels."""
        rows, columns = (
            min(_MAX_CELLS, max(min(max(2, side // 12), _MIN_CELLS), round(side / _CELL)))
            for side in self.shape
        )
        return rows, columns

    @property
    def roll_step(self) -> float:
        """The angle that moves the outer cells by about a pixel."""
        return 2.5 / math.hypot(*self.shape)

    def displacements(self, poses: Tensor) -> Tensor:
        """Return ``(cells, poses, 2)``: how far each pose moves each cell's middle, (row, col)."""
        rows, columns = (
            (torch.arange(0.5, count, device=poses.device) / count - 0.5) * side
            for count, side in zip(self.cells, self.shape, strict=True)
        )
        points = torch.cartesian_prod(rows, columns)[:, None]
        rays = torch.cat([points / self.focal_length, torch.ones_like(points[..., :1])], -1)
        roll, down, across = poses.unbind(1)
        turn = torch.stack([-across / self.focal_length, down / self.focal_length, roll], 1)[None]
        # Rodrigues's formula, kept as a difference so that float32 loses nothing.
        angle = turn.norm(dim=-1, keepdim=True) / torch.pi
        once = torch.linalg.cross(turn, rays)
        change = angle.sinc() * once + (angle / 2).sinc() ** 2 / 2 * torch.linalg.cross(turn, once)
        depth = change[..., 2:]
        moved: Tensor = (change[..., :2] * self.focal_length - points * depth) / (1 + depth)
        return moved


_MAX_POSES = 3000
_FAINT = 0.04
_SPECK = 0.03
# More helps a soft scene, and harms one whose lens has a blur of its own.
_THINNING = 0.7


class PoseKernels:
    """The linear map from the weights of poses to the local kernels."""

    def __init__(self, moves: Tensor, size: int) -> None:
        """Take ``(cells, poses, 2)`` displacements, and share each among four pixels."""
        self._shape = (len(moves), size, size)
        places = (moves + size // 2).clamp(0, size - 1.001)
        corner = places.floor()
        (down, across), (row, column) = (places - corner).unbind(-1), corner.long().unbind(-1)
        first = (
            torch.arange(len(moves), device=moves.device)[:, None] * size + row
        ) * size + column
        self._index = torch.cat([first, first + 1, first + size, first + size + 1]).flatten()
        self._shares = torch.cat(
            [(1 - down) * (1 - across), (1 - down) * across, down * (1 - across), down * across]
        )

    def spread(self, weights: Tensor) -> Tensor:
        local = weights.new_zeros(self._shape)
        local.view(-1).scatter_add_(0, self._index, (self._shares * weights).flatten())
        return local

    def gather(self, local: Tensor) -> Tensor:
        taken = local.reshape(-1).index_select(0, self._index)
        return taken.view_as(self._shares).mul_(self._shares).sum(0)


class ShakeModel:
    """A `BlurModel` on a ``(roll, down, across)`` lattice of poses.

    Only poses with weight, and their neighbours, are active.
    """

    def __init__(self, lattice: Tensor, camera: Camera, size: int) -> None:
        self.camera, self.size = camera, size
        self._lattice_shape = lattice.shape
        nearness = functional.avg_pool3d(functional.pad(lattice, (1,) * 6)[None], 3, 1)[0]
        nearness = (nearness + lattice).flatten()
        active = nearness.topk(min(_MAX_POSES, int(nearness.count_nonzero()))).indices.sort().values
        steps = torch.stack(torch.unravel_index(active, lattice.shape), 1)
        poses = (steps - steps.new_tensor(lattice.shape) // 2).float()
        poses[:, 0] *= camera.roll_step
        moves = camera.displacements(poses)
        excess = (moves.abs().amax((0, 2)) - size // 2).clamp(min=0)
        fits = excess <= excess.min() + 0.5
        self._active, self.poses, self._moves = active[fits], poses[fits], moves[:, fits]
        weights = lattice.flatten()[self._active] + 1e-12
        self.weights = weights / weights.sum()
        local = PoseKernels(self._moves, size)
        self.spread, self.gather = local.spread, local.gather

    @classmethod
    def from_kernel(cls, kernel: Tensor, camera: Camera, size: int) -> Self:
        """Start from a uniform blur, with room to roll as far as to shift."""
        lattice = kernel.new_zeros((size, size, size))
        lattice[size // 2] = kernels.framed(kernel, size)
        return cls(lattice, camera, size)

    def grid(self) -> Tensor:
        """Return the ``(rows, cols, size, size)`` local kernels."""
        return self.spread(self.weights).unflatten(0, self.camera.cells)

    def weighted_poses(self) -> tuple[Tensor, Tensor]:
        """Return the poses that have weight, and their weights."""
        used = self.weights > 1e-8
        return self.poses[used], self.weights[used]

    def operator(self, shape: Shape) -> TiledBlur:
        down, across = map(even_edges, self.camera.shape, self.camera.cells)
        return TiledBlur(self.grid(), (down, across), shape)

    def updated(self, weights: Tensor) -> Self:
        if weights.max() <= 0:
            return self
        return type(self)(
            kernels.pruned(self._lattice(weights), _FAINT, _SPECK), self.camera, self.size
        )

    def finer(self, camera: Camera, max_size: int) -> Self:
        """Return the model, centred, for the next level of the pyramid."""
        lattice = self._lattice(self.weights)
        moves = self._moves - torch.einsum("p,cpd->cd", self.weights, self._moves)[:, None]
        far, order = moves.abs().amax((0, 2)).sort()
        reach = far[int((self.weights[order].cumsum(0) < 0.98).sum())].item()
        size = min(max_size, kernels.room_to_grow(reach))
        for _ in range(3):  # Each product resamples the first axis and makes it the last.
            old = kernels.offsets(lattice.movedim(0, -1))
            middle = lattice.sum((1, 2)) @ old
            new = (torch.arange(size, device=old.device) - size // 2) / kernels.LEVEL_RATIO
            shares = (1 - (new[:, None] + middle - old).abs()).clamp(min=0)
            lattice = torch.tensordot(lattice, shares, ([0], [1]))
            lattice = lattice / lattice.sum()
        return type(self)(lattice * (lattice > _FAINT * lattice.max()), camera, size)

    def thinned(self) -> Self:
        """Draw the weights towards their ridge, since a camera's path has no width."""
        lattice = self._lattice(self.weights)[None]
        peaks = functional.max_pool3d(lattice, 3, 1, 1).clamp(min=1e-9)
        ridge = lattice * (lattice / peaks) ** _THINNING
        before, after = (
            functional.avg_pool3d(functional.pad(x, (2,) * 6), 5, 1) for x in (lattice, ridge)
        )
        return type(self)((ridge * before / after.clamp(min=1e-12))[0], self.camera, self.size)

    def _lattice(self, weights: Tensor) -> Tensor:
        lattice = weights.new_zeros(self._lattice_shape)
        lattice.view(-1)[self._active] = weights
        return lattice
