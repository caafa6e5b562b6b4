"""The network that decides, voxel by voxel, how far the restoration of a stack should go.

It only weighs classical estimates against each other, so it cannot draw what none of them shows.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

STOPS = (11, 19, 28, 40)
"""The iterations whose estimates it sees."""

_TRAITS = 5
_CHOICES = len(STOPS) + 3


class Blender(nn.Module):
    """For ``(batch, stops, z, y, x)`` estimates, in units of the noise above the floor."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.width = width
        self.enter = nn.Conv3d(len(STOPS) + 3, width, (3, 4, 4), (1, 2, 2), 1)
        self.traits = nn.Sequential(nn.Linear(_TRAITS, 32), nn.GELU(), nn.Linear(32, 3 * width))
        self.down = nn.Conv3d(width, 2 * width, 3, 2, 1)
        self.near = nn.Conv3d(2 * width, 2 * width, 3, 1, 1)
        self.far = nn.Conv3d(2 * width, 2 * width, 3, 1, (1, 2, 2), (1, 2, 2))
        self.up = nn.Conv3d(2 * width, width, 1)
        self.mix = nn.Conv3d(width, width, 3, 1, 1)
        self.leave = nn.Conv3d(width, _CHOICES, 1)

    def forward(self, estimates: Tensor, seen: Tensor, traits: Tensor) -> Tensor:
        """Return ``(batch, 1, z, y, x)``; `seen` is the stack, and `traits` describe its PSF."""
        last, before = estimates[:, -1:], estimates[:, -2:-1]
        soft = _smoothed(last)
        softer = _smoothed(_smoothed(soft))
        further = last * ((last + 0.1) / (before + 0.1)).clamp(0.3, 2)
        levels = [torch.asinh(volume) / 3 for volume in (softer, seen)]
        shapes = torch.cat([estimates, soft], 1).div_(softer + 1).sqrt_()
        x = torch.cat([*levels, 2 * shapes - 1], 1).contiguous(memory_format=torch.channels_last_3d)
        early, late = self.traits(traits)[..., None, None, None].split(
            [self.width, 2 * self.width], 1
        )
        x = (self.enter(x) + early).relu_()
        deep = (self.down(x) + late).relu_()
        deep = deep + self.near(deep).relu_()
        deep = deep + self.far(deep).relu_()
        x = x + _doubled(self.up(deep), (2, 2, 2), x)
        weights = self.leave(self.mix(x.relu_()).relu_()).softmax(1)
        choices = torch.cat([estimates, further, soft, softer], 1)
        return (_doubled(weights, (1, 2, 2), choices) * choices).sum(1, keepdim=True)


def _doubled(volume: Tensor, factors: tuple[int, int, int], like: Tensor) -> Tensor:
    """Enlarge on a grid that does not depend on the size, so that bricks agree."""
    depth, height, width = like.shape[2:]
    volume = functional.pad(volume, (0, width % 2, 0, height % 2, 0, 0), mode="replicate")
    larger = functional.interpolate(
        volume, scale_factor=tuple(map(float, factors)), mode="trilinear"
    )
    return larger[..., :depth, :height, :width]


def _smoothed(volume: Tensor) -> Tensor:
    volume = functional.pad(volume, (1,) * 6, mode="replicate")
    for axis, side in ((2, 0.15), (3, 0.25), (4, 0.25)):
        a, b, c = (volume.narrow(axis, start, volume.shape[axis] - 2) for start in range(3))
        volume = (a + c).mul_(side).add_(b, alpha=1 - 2 * side)
    return volume
