"""Where a turning camera moves each point of the image."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from napari_dprior.operators.fourier import Shape

_CELL = 72
_LEAST_CELLS = 7
_MOST_CELLS = 16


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
            min(_MOST_CELLS, max(min(max(2, side // 12), _LEAST_CELLS), round(side / _CELL)))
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
