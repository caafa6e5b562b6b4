"""Poisson restoration of a z-stack: accelerated Richardson-Lucy with Good's roughness penalty."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.blur.volume import VolumeBlur
from napari_dprior.networks import weight_files
from napari_dprior.networks.blender import STOPS
from napari_dprior.networks.execution import in_strips
from napari_dprior.sensor import filters

_MOST_ITERATIONS = 50
_MOMENTUM = 0.95
# The way back lifts weak frequencies by this power of the OTF. More is faster, and less stable.
_BOOST, _BOOST_FLOOR = 0.3, 0.05
# The penalty's weight for each unit of noise over contrast.
_ROUGHNESS = 0.1
_AXIAL_ROUGHNESS = 0.6
# A peak pays no more than this curvature does, so that points may stay points.
_MOST_CURVATURE = 1.5
_HELD_OUT_EVERY = 7
_LEAST_PROGRESS = 2e-3
_PATIENCE = 4
_TINY = 1e-6
_VOXELS_AT_ONCE, _BLENDER_HALO = 2**21, 24


@dataclass(frozen=True)
class Exposure:
    """``(z, y, x)`` values of about unit contrast, and what the detector adds to them."""

    values: Tensor
    trusted: Tensor
    """1 where a value was measured, and 0 where it is missing, hot or saturated."""
    black: float
    """The value of no light, from which photons are counted."""
    floor: float
    """The least value of the result: the offset, and any even background."""
    noise: float
    """The standard deviation of a typical voxel."""

    def part(self, window: tuple[slice, ...]) -> "Exposure":
        return replace(self, values=self.values[window], trusted=self.trusted[window])

    def gain_to_keep(self, light: Tensor) -> float:
        """Return the factor that gives an estimate above the floor the sum that was measured."""
        before, after = ((v * self.trusted).sum().item() for v in (self.values - self.floor, light))
        return before / after if min(before, after) > 0 else 1.0

    def misfit(self, reblurred: Tensor, weights: Tensor) -> float:
        """Return the mean squared error of the roots of the counts, whose noise is even."""
        seen, expected = ((v - self.black).clamp_(min=0).sqrt_() for v in (self.values, reblurred))
        return (seen.sub_(expected).square_().mul_(weights).sum() / (weights.sum() + 1)).item()


def classic(
    stack: Exposure,
    blur: VolumeBlur,
    iterations: int,
    smoothness: float,
    report: Callable[[float], None],
) -> Tensor:
    """Return the specimen above the floor, in the blur's frame."""
    return _stops(stack, blur, [iterations], smoothness, report)[1]


def learned(
    stack: Exposure,
    blur: VolumeBlur,
    doubt: float,
    smoothness: float,
    report: Callable[[float], None],
) -> Tensor:
    """Return the specimen as `classic` does, but with each part stopped where it is best."""
    estimates, seen, traits, specimen = blender_input(stack, blur, doubt, smoothness, report)
    blender = weight_files.load_blender(seen.device)

    def blended(strip: Tensor) -> Tensor:
        report(1)
        return blender(strip[None, :-1], strip[None, -1:], traits[None])[0]

    blend = in_strips(blended, torch.cat([estimates, seen]), _VOXELS_AT_ONCE * 5, _BLENDER_HALO)[0]
    # The estimates agree on how much light each neighbourhood has, and so must their blend.
    wanted, got = (_neighbourhood(volume) + 1e-3 for volume in (estimates[-1], blend))
    specimen[blur.inside] = blend.mul_(wanted.div_(got)).mul_(stack.noise)
    return specimen


def blender_input(
    stack: Exposure,
    blur: VolumeBlur,
    doubt: float,
    smoothness: float,
    report: Callable[[float], None],
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the blender's three arguments for one stack, and the last estimate in full."""
    stops = [round(stop * smoothness**-0.35) for stop in STOPS]
    estimates, specimen = _stops(stack, blur, stops, smoothness, report)
    depth, *across = blur.widths
    traits = [depth / 3, sum(across) / 6, 4 * blur.otf[:, 0, 0].abs().mean().item() * depth]
    logs = [*map(math.log, traits), math.log(stack.noise / 0.025), doubt]
    seen = (stack.values - stack.floor)[None] / stack.noise
    return estimates.div_(stack.noise), seen, seen.new_tensor(logs), specimen


def _stops(
    stack: Exposure,
    blur: VolumeBlur,
    stops: list[int],
    smoothness: float,
    report: Callable[[float], None],
) -> tuple[Tensor, Tensor]:
    """Return the estimates inside the stack after these iterations, and the last in full."""
    estimates = _estimates(stack, blur, smoothness)
    kept = stack.values.new_empty((len(stops), *stack.values.shape))
    for number in range(1, stops[-1] + 1):
        report((number - 1) / stops[-1])
        estimate = next(estimates)[0]
        if number in stops:
            kept[stops.index(number)] = estimate[blur.inside]
    return kept, estimate


def _neighbourhood(volume: Tensor) -> Tensor:
    for _ in range(2):
        volume = filters.box_mean(volume[:, None], 5)[:, 0]
        volume = functional.pad(volume[None, None], (0, 0, 0, 0, 3, 3), mode="replicate")[0, 0]
        volume = volume.unfold(0, 7, 1).mean(-1)
    return volume


def best_iterations(
    stack: Exposure, blur: VolumeBlur, smoothness: float, check: Callable[[], None]
) -> int:
    """Run on most lines, and stop where the others are predicted best."""
    depth, height, _ = stack.values.shape
    lines = 3 * torch.arange(depth)[:, None] + torch.arange(height)
    held_out = stack.trusted * (lines % _HELD_OUT_EVERY == 0)[..., None].to(stack.trusted)
    estimates = _estimates(replace(stack, trusted=stack.trusted - held_out), blur, smoothness)
    least, count = torch.inf, 1
    for number, (_, reblurred) in enumerate(itertools.islice(estimates, _MOST_ITERATIONS), 1):
        check()
        error = stack.misfit(reblurred + stack.floor, held_out)
        if error < least * (1 - _LEAST_PROGRESS * (number - count)):
            least, count = error, number
        if number >= count + _PATIENCE:
            break
    return count


def _estimates(
    stack: Exposure, blur: VolumeBlur, smoothness: float
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each estimate above the floor, and the blur of the point that it stepped from.

    Nothing here depends on the stack as a whole, so that bricks agree where they meet.
    """
    adjoint, light = blur.otf.conj().resolve_conj(), stack.values - stack.floor
    # Dividing by the share of each voxel's light that was seen frees the border.
    coverage = blur.spread(stack.trusted, adjoint).clamp_(min=0.02)
    start = blur.spread(light * stack.trusted, adjoint).div_(coverage)
    estimate = ahead = start.clamp_(min=0.05 * stack.noise)
    adjoint *= ((1 + _BOOST_FLOOR) / (blur.otf.abs() + _BOOST_FLOOR)) ** _BOOST
    # A voxel that the stack sees mostly through the lift's negative lobes would run away.
    sound = blur.spread(stack.trusted, adjoint).div_(coverage).sub_(0.5).mul_(4).clamp_(0, 1)
    step = sound.div_(coverage.clamp_(min=0.1))
    roughness = min(0.04, _ROUGHNESS * smoothness * stack.noise)
    pedestal = max(stack.floor - stack.black, 0.02 * stack.noise)
    for iteration in itertools.count():
        reblurred = blur.forward(ahead).clamp_(min=0)
        ratio = (light - reblurred).div_(reblurred + pedestal).clamp_(min=-1).mul_(stack.trusted)
        factor = blur.spread(ratio, adjoint).mul_(step).add_(_curvature(ahead), alpha=roughness)
        previous, estimate = estimate, factor.add_(1).clamp_(0.1, 5).mul_(ahead).clamp_(min=_TINY)
        yield estimate, reblurred
        momentum = min(_MOMENTUM, iteration / (iteration + 3))
        ahead = (estimate / previous).clamp_(0.2, 2).log_().mul_(momentum).exp_().mul_(estimate)


def _curvature(estimate: Tensor) -> Tensor:
    """Return the Laplacian of the root over the root, which is minus the penalty's gradient."""
    root, weights = estimate.sqrt(), (_AXIAL_ROUGHNESS, 1, 1)
    total = torch.zeros_like(root)
    for axis, weight in enumerate(weights):
        sums, roots = total.movedim(axis, 0), root.movedim(axis, 0)
        sums[:-1].add_(roots[1:], alpha=weight)
        sums[1:].add_(roots[:-1], alpha=weight)
        for end in (0, -1):  # An end stands in for its missing neighbour.
            sums[end].add_(roots[end], alpha=weight)
    return total.div_(root).sub_(2 * sum(weights)).clamp_(-_MOST_CURVATURE, 20)
