"""The learned restoration of a volume: a short, unrolled solver, and one pass of a network.

The solver is Richardson-Lucy with momentum on the logarithm of the estimate. Its steps and its
back-projectors are trained together with the network, and most of its iterations are on binned
stacks.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.networks.volume_restorer import ITERATIONS, Schedule, VolumeRestorer
from napari_dprior.operators.fourier import power
from napari_dprior.operators.volume import VolumeBlur, by_slabs
from napari_dprior.progress import Monitor
from napari_dprior.psf.geometry import widths
from napari_dprior.restoration.richardson_lucy import (
    boosted_back_projector,
    curvature,
    first_estimate,
    pedestal_of,
    step_sizes,
)
from napari_dprior.sensor.observation import Observation

NETWORK_HALO = 24
# The shares of the solver's time that have passed before each level, and after the last.
_PROGRESS = (0, 0.1, 0.35, 1)
_TINY = 1e-6
# The deviation of the Gaussian for a smoothness of 2, as a share of the PSF's width.
_SMOOTHING = 0.12
# In the logarithm, for one iteration. Longer steps make bright spots overshoot.
_MAX_RISE, _MAX_FALL = 0.33, 1.0
# The deviation of the Gaussian that the refit is smoothed by: as a share of the PSF's width, and
# at most in voxels. Then the OTF under which it gives up.
_REFIT_WIDTH, _MAX_REFIT_WIDTH, _REFIT_FLOOR = 0.5, 1.5, 0.08


class Solution(NamedTuple):
    """What the solver gives to the network."""

    volumes: Tensor
    """Three iterates and then the stack itself, above the background and in units of the noise."""
    traits: Tensor
    """For each plane, describes the PSF, its error and the noise."""
    specimen: Tensor
    """The last iterate, in the blur's frame and at unit contrast."""
    noise: float


def restore_volume(solution: Solution, network: VolumeRestorer, monitor: Monitor) -> Tensor:
    """Return the specimen above the background, in the blur's frame. It replaces the solver's."""
    estimate = network(solution.volumes[None], solution.traits[None], monitor.check)[0]
    inside = tuple(map(slice, estimate.shape))
    solution.specimen[inside] = estimate.clamp_(min=0).mul_(solution.noise)
    monitor.report(1)
    return solution.specimen


def refit_light(specimen: Tensor, observed: Observation, blur: VolumeBlur) -> Tensor:
    """Fit all but the finest scales to the data again, by one linear step.

    The network leans towards bright spots, and would give faint ones too much light.
    """
    z, y, x = _gaussians(blur, _REFIT_WIDTH, _MAX_REFIT_WIDTH)

    def wiener(rows: Tensor, passed: Tensor) -> tuple[Tensor]:
        return (rows.conj() * (passed * z[:, None] * x / (power(rows) + _REFIT_FLOOR**2)),)

    otfs = (otf.clone().transpose(0, 1) for otf in blur.otfs)
    filters = [by_slabs(wiener, [otf], [y[:, None, None]])[0].transpose(0, 1) for otf in otfs]
    residual = observed.residual(blur.forward(specimen).add_(observed.background))
    return specimen.add_(blur.back_project(residual, filters)).clamp_(min=0)


def smooth_specimen(specimen: Tensor, blur: VolumeBlur, smoothness: float) -> Tensor:
    """Apply a smoothness above 1. Told of more noise than there is, the network grows erratic."""
    if smoothness <= 1:
        return specimen
    z, y, x = _gaussians(blur, _SMOOTHING * math.log2(smoothness) ** 0.5)
    spectrum = torch.fft.rfftn(specimen).mul_(z[:, None, None]).mul_(y[:, None] * x)
    smooth: Tensor = torch.fft.irfftn(spectrum, blur.shape)
    return smooth.clamp_(min=0)


def _gaussians(blur: VolumeBlur, share: float, most: float = math.inf) -> list[Tensor]:
    """Return a transfer function for each axis. Its deviation is a share of the PSF's width."""
    depth, height, width = blur.shape
    lines = torch.fft.fftfreq(depth), torch.fft.fftfreq(height), torch.fft.rfftfreq(width)
    sigmas = (min(most, share * one) for one in widths(blur.psfs[len(blur.psfs) // 2]))
    return [
        (-2 * (math.pi * sigma * f) ** 2).exp().to(blur.psfs.device)
        for sigma, f in zip(sigmas, lines, strict=True)
    ]


def solve_volume(
    observed: Observation,
    blur: VolumeBlur,
    network: VolumeRestorer,
    monitor: Monitor,
    kernel_error: float = 0.0,
    smoothness: float = 1.0,
) -> Solution:
    """Run the solver. `kernel_error` is 0 for a measured PSF, and 1 for an estimated one."""
    # Told of less noise than there is, the solver and the network smooth less.
    noise = observed.noise.typical * min(smoothness, 1)
    floor = min(pedestal_of(observed) / observed.noise.typical, 1e3)
    common = [math.log(noise / 0.02), kernel_error, math.log(floor) / 2]
    traits = blur.by_plane(blur.psfs.new_tensor([[*_psf_traits(p), *common] for p in blur.psfs]))
    schedules = network.schedules(traits.mean(0))
    levels = [(observed, blur)]
    for _ in ITERATIONS[1:]:
        levels.append((bin_observation(levels[-1][0]), bin_blur(levels[-1][1])))
    specimen = first_estimate(*levels[-1])
    for number, schedule in enumerate(schedules[:-1]):
        span = monitor.span(*_PROGRESS[number : number + 2])
        for iterate in _iterates(*levels.pop(), specimen, schedule, noise, span):
            specimen = iterate
        specimen = enlarge_specimen(specimen, levels[-1][1])
    volumes = specimen.new_empty((4, *blur.stack))
    volumes[0] = specimen[blur.inside]
    span = monitor.span(*_PROGRESS[-2:])
    for number, iterate in enumerate(_iterates(observed, blur, specimen, schedules[-1], 0, span)):
        if number == ITERATIONS[-1] // 2:
            volumes[1] = iterate[blur.inside]
    volumes[2], volumes[3] = iterate[blur.inside], observed.values
    volumes[3] -= observed.background
    return Solution(volumes.div_(noise), traits, iterate, noise)


def _iterates(
    observed: Observation,
    blur: VolumeBlur,
    estimate: Tensor,
    schedule: Schedule,
    noise: float,
    monitor: Monitor,
) -> Iterator[Tensor]:
    """Yield the estimate after each iteration of one level. Unless training, it is one tensor."""
    back_project = boosted_back_projector(blur, *schedule.boost)
    with torch.no_grad():
        sizes = step_sizes(blur.adjoint(observed.measured), back_project(observed.measured))
    velocity = torch.zeros_like(estimate)
    for number, (*pace, pedestal, roughness) in enumerate(schedule.iterations):
        ratio = functools.partial(_ratio, observed, pedestal * pedestal_of(observed))
        reblurred = blur.forward(estimate)
        masks = observed.values, observed.unsaturated, observed.measured
        (reblurred,) = by_slabs(ratio, [reblurred], masks)
        others = [back_project(reblurred), sizes]
        del reblurred
        if noise:
            others.append(curvature(estimate) * (roughness * noise / (1 + 2 * noise)))
        estimate, velocity = by_slabs(_mover(*pace), [estimate, velocity], others)
        del others
        monitor.report((number + 1) / len(schedule.iterations))
        yield estimate


def _ratio(
    observed: Observation, pedestal: Tensor, reblurred: Tensor, *part: Tensor
) -> tuple[Tensor]:
    reblurred = reblurred.clamp(min=0)
    residual = observed.with_values(*part).residual(reblurred + observed.background)
    return ((residual / (reblurred + pedestal)).clamp(min=-1),)


def _mover(step: Tensor, momentum: Tensor, lead: Tensor) -> Callable[..., tuple[Tensor, Tensor]]:
    """Return Nesterov's update. Plain momentum would let the light of bright spots swing."""

    def move(
        estimate: Tensor, velocity: Tensor, pull: Tensor, sizes: Tensor, *penalty: Tensor
    ) -> tuple[Tensor, Tensor]:
        change = step * sum(penalty, pull * sizes + 1).clamp(0.1, 5).log()
        velocity = change.addcmul(momentum, velocity).clamp(-1.6, _MAX_RISE)
        factor = change.addcmul(lead, velocity).clamp(-_MAX_FALL, _MAX_RISE).exp()
        return (estimate * factor).clamp(_TINY, 1 / _TINY), velocity

    return move


def _psf_traits(psf: Tensor) -> list[float]:
    """Return its widths, and three measures of its haze, as logarithms that are typically 0."""
    deep, *wide = widths(psf)
    core = deep * wide[0] * wide[1]
    hazes = 8 * psf.max() * core, 15 * psf.norm() ** 2 * core, 2 * psf.sum((1, 2)).max() * deep
    return [2 * math.log(deep / 3), 2 * math.log(sum(wide) / 6), *torch.stack(hazes).log().tolist()]


# A stack's problem with half as many rows and columns, which gives the solver its start.
# The haze is the slowest part of a stack to converge, and it has no fine detail. An iteration on
# the binned stack removes as much of it, for a quarter of the cost.

# The blur that `enlarge_specimen` and the binning of the stack add to the PSF.
_BINOMIAL = (1 / 16, 4 / 16, 6 / 16, 4 / 16, 1 / 16)


def bin_observation(observed: Observation) -> Observation:
    """Average the measured values in each cell. One saturated value makes its cell a bound."""

    def means(volume: Tensor) -> Tensor:
        return functional.avg_pool2d(volume, 2, ceil_mode=True)

    measured = unsaturated = means(observed.measured)
    if observed.unsaturated is not observed.measured:
        unsaturated = measured * (means(observed.saturated) == 0)
    values = means(observed.values * observed.measured) / measured.clamp(min=1e-3)
    return replace(observed, values=values, unsaturated=unsaturated, measured=measured)


def bin_blur(blur: VolumeBlur) -> VolumeBlur:
    """Return the operator from a binned specimen to the binned stack."""
    psfs = blur.psfs
    for axis in (2, 3):
        lines = psfs.movedim(axis, -1)
        # The padding keeps the middle of the PSF on a sample.
        lines = functional.pad(lines, (4 + lines.shape[-1] // 2 % 2,) * 2)
        psfs = (lines.unfold(-1, 5, 2) @ lines.new_tensor(_BINOMIAL)).movedim(-1, axis)
    stack, frame = ((z, (y + 1) // 2, (x + 1) // 2) for z, y, x in (blur.stack, blur.shape))
    margin = tuple(whole - side for whole, side in zip(frame, stack, strict=True))
    return VolumeBlur(psfs, stack, margin, blur.planes)


def enlarge_specimen(specimen: Tensor, blur: VolumeBlur) -> Tensor:
    """Interpolate a binned specimen into the frame of the full blur."""
    neighbours = {}
    for axis in (2, 1):
        side, cells = blur.shape[axis], specimen.shape[axis]
        # The far half of the margin wraps around, so it lies before the first row or column.
        before = (side - blur.stack[axis]) // 2
        places = (torch.arange(side, device=specimen.device) + before) % side - before
        neighbours[axis] = places // 2 % cells, (places // 2 + 2 * (places % 2) - 1) % cells

    def interpolate(_: Tensor, planes: Tensor) -> tuple[Tensor]:
        for axis, (nearest, second) in neighbours.items():
            planes = planes.index_select(axis, nearest).lerp(
                planes.index_select(axis, second), 0.25
            )
        return (planes,)

    return by_slabs(interpolate, [specimen.new_empty(blur.shape)], [specimen])[0]
