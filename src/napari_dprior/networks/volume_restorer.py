"""What is learned for stacks: the steps of the solver, and a U-Net that finishes its work."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from napari_dprior.networks.execution import in_tiles

TRAITS = 8
"""How many numbers describe the PSF and the noise of each plane."""
ITERATIONS = (22, 12, 7)
"""Of the solver: on the stack binned 4 by 4, binned 2 by 2, and as it is."""
_STRIDES = (4, 8, 8)
"""Of its coarsest level. Blocks that start on multiples of them get the same result."""

# Where training starts from, and the limits of what it may learn.
_FIRST_BOOST, _MAX_BOOST = (0.25, 0.4, 0.04), (1.0, 1.0, 0.5)
_FIRST_ITERATION, _MAX_ITERATION = (1.1, 0.8, 0.8, 1.3, 0.3), (2.5, 1.1, 1.5, 30.0, 2.0)
_FEATURES, _TERMS = 5, 4
_TILE_VOXELS, _TILE_HALO = 2**19, 4


class Schedule(NamedTuple):
    """The solver's settings on one level."""

    boost: Tensor
    """The three of `boosted_back_projector`."""
    iterations: Tensor
    """For each: the step, the momentum, the share of the velocity that is added, a factor on the
    pedestal, and the roughness's weight."""


class VolumeRestorer(nn.Module):
    """Weighs three iterates of Richardson-Lucy and a smoothed copy of the last, voxel by voxel."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.width = width
        self._widths = one, two, three = [width, 2 * width, 3 * width]
        self.traits = nn.Sequential(nn.Linear(TRAITS, 32), nn.GELU(), nn.Linear(32, 12 * width))
        self.enter = nn.Conv3d(_FEATURES, one, (3, 4, 4), (1, 2, 2), 1)
        self.down = nn.ModuleList([nn.Conv3d(one, two, 3, 2, 1), nn.Conv3d(two, three, 3, 2, 1)])
        sizes = (two, three, three, two, two, one)
        self.inner = nn.ModuleList(nn.Conv3d(size, size, 3, 1, 1) for size in sizes)
        self.up = nn.ModuleList(
            [nn.ConvTranspose3d(three, two, 2, 2), nn.ConvTranspose3d(two, one, 2, 2)]
        )
        self.leave = nn.Conv3d(one, 4 * _TERMS, (1, 3, 3), 1, (0, 1, 1))
        settings = 3 * len(ITERATIONS) + 5 * sum(ITERATIONS)
        self.solver = nn.Sequential(nn.Linear(TRAITS, 12), nn.Tanh(), nn.Linear(12, settings))
        with torch.no_grad():
            for parameter in (*self.leave.parameters(), *self.solver[-1].parameters()):
                parameter.mul_(0.05)

    def schedules(self, traits: Tensor) -> list[Schedule]:
        """Return the solver's settings for the `TRAITS` of a stack, from the coarsest level on."""
        levels = self.solver(traits.clamp(-5, 5) / 2).split([3 + 5 * n for n in ITERATIONS])
        boosts = traits.new_tensor(_FIRST_BOOST), traits.new_tensor(_MAX_BOOST)
        steps = traits.new_tensor(_FIRST_ITERATION), traits.new_tensor(_MAX_ITERATION)
        return [
            Schedule(_bounded(level[:3], *boosts), _bounded(level[3:].view(-1, 5), *steps))
            for level in levels
        ]

    def forward(
        self, volumes: Tensor, traits: Tensor, check: Callable[[], None] = lambda: None
    ) -> Tensor:
        """Return the specimen as ``(batch, z, y, x)``. It may dip under 0.

        `volumes` is ``(batch, 4, z, y, x)``: the iterates and then the stack, in units of the
        noise. `traits` is ``(batch, z, TRAITS)``.
        """
        shape = volumes.shape[2:]
        extra = [-side % stride for side, stride in zip(shape, _STRIDES, strict=True)]
        if any(extra):
            volumes = functional.pad(volumes, (0, extra[2], 0, extra[1], 0, extra[0]), "replicate")
            traits = functional.pad(traits, (0, 0, 0, extra[0]))
            traits[:, shape[0] :] = traits[:, shape[0] - 1, None]
        settings = self.traits(traits).mT[..., None, None].split([2 * n for n in self._widths], 1)

        def tuned(x: Tensor, level: int) -> Tensor:
            gain, bias = settings[level][:, :, :: 2**level].chunk(2, 1)
            return x.mul_(1 + gain).add_(bias).relu_()

        def encoded(volumes: Tensor) -> Tensor:
            check()
            return tuned(self.enter(_features(volumes)), 0)

        def decoded(volumes: Tensor, fine: Tensor, medium: Tensor) -> Tensor:
            check()
            fine = self._refined(self.up[1](medium).add_(fine).relu_(), 5)
            return _blended(volumes, self.leave(fine))

        fine = _in_small_parts(encoded, volumes)
        medium = self._refined(tuned(self.down[0](fine), 1), 0)
        coarse = self._refined(tuned(self.down[1](medium), 2), 1, 2)
        medium = self._refined(self.up[0](coarse).add_(medium), 3, 4)
        estimate = _in_small_parts(decoded, volumes, fine, medium)
        return estimate[:, : shape[0], : shape[1], : shape[2]]

    def _refined(self, x: Tensor, *layers: int) -> Tensor:
        for layer in layers:
            change = self.inner[layer](x).relu_()
            x = x + change if torch.is_grad_enabled() else change.add_(x)
        return x


def _bounded(changes: Tensor, first: Tensor, limits: Tensor) -> Tensor:
    return limits * (changes + (first / limits).logit()).sigmoid()


def _in_small_parts(work: Callable[..., Tensor], volumes: Tensor, *others: Tensor) -> Tensor:
    """Run a step of the finest level, where a large volume would be limited by the memory."""
    if not volumes.is_cpu or torch.is_grad_enabled():
        return work(volumes, *others)
    side = max(4, round(math.sqrt(_TILE_VOXELS / volumes.shape[2]) / 8)) * 8
    return in_tiles(work, [volumes, *others], side, _TILE_HALO)


def _features(volumes: Tensor) -> Tensor:
    first, _, last, seen = volumes.unbind(1)
    level = (first + _smoothed(last)).mul_(0.5).add_(1)
    early, later, latest = (volumes[:, :3] / level[:, None]).sqrt_().unbind(1)
    features = [2 * latest - 2, 4 * (latest - later), 4 * (later - early)]
    features += [level.log() / 2 - 1, (seen + 3).clamp_(min=1).log_() / 2 - 1]
    return torch.stack(features, -1).movedim(-1, 1)


def _blended(volumes: Tensor, weights: Tensor) -> Tensor:
    first, middle, last, _ = volumes.unbind(1)
    # Each cell has weights for its 2 by 2 voxels.
    weights = weights.unflatten(1, (_TERMS, 2, 2)).permute(1, 0, 4, 5, 2, 6, 3)
    terms = last, last - middle, middle - first, _smoothed(last)
    estimate = last.clone()
    for weight, term in zip(weights.flatten(5).flatten(3, 4), terms, strict=True):
        estimate.addcmul_(weight.float(), term)
    return estimate


def _smoothed(volume: Tensor) -> Tensor:
    volume = functional.pad(volume[:, None], (1,) * 6, mode="replicate")[:, 0]
    for axis, side in ((1, 0.2), (2, 0.3), (3, 0.3)):
        a, b, c = (volume.narrow(axis, start, volume.shape[axis] - 2) for start in range(3))
        volume = (a + c).mul_(side).add_(b, alpha=1 - 2 * side)
    return volume
