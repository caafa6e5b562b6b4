"""The learned restoration of a volume: two stages, each of Richardson-Lucy and then a network."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.monitor import Monitor
from napari_dprior.networks.volume_restorer import VolumeRestorer
from napari_dprior.operators.memory import slabs
from napari_dprior.operators.volume import VolumeBlur
from napari_dprior.psf.widths import widths
from napari_dprior.restoration.binning import binned_blur, binned_observation, enlarged
from napari_dprior.restoration.richardson_lucy import Iterate
from napari_dprior.restoration.volume_iteration import (
    Boost,
    first_estimate,
    roughness,
    volume_solver,
)
from napari_dprior.sensor import filters
from napari_dprior.sensor.observation import Observation

NETWORK_HALO = 24

# The iterations between the estimates that the network sees. The first stage starts on the binned
# stack, and the second from the network's estimate.
_BINNED_RUNS, _FIRST_RUN, _SECOND_RUNS = (13, 15), 8, (4, 6)
_BINNED_BOOST, _BOOST = Boost(0.15, 0.4, 0.05), Boost(0.35, 0.35, 0.03)
_HEAD_START = 4
_BINNED_SMOOTHNESS = 1.5
# In units of the noise. A voxel that starts from 0 could never gain light.
_LEAST_START = 0.02


class Stage(NamedTuple):
    """One run of Richardson-Lucy, as the restorer sees it."""

    volumes: Tensor
    """Three iterates and then the stack itself, above the background and in units of the noise."""
    traits: Tensor
    """For each plane, describes the PSF, its error, the noise and the stage."""
    specimen: Tensor
    """The last iterate, in the blur's frame and at unit contrast."""


class StagedRestoration:
    """Restores one stack. `kernel_error` is 0 for a measured PSF, and 1 for an estimated one."""

    def __init__(
        self,
        observed: Observation,
        blur: VolumeBlur,
        kernel_error: float = 0.0,
        smoothness: float = 1.0,
    ) -> None:
        self._observed, self._blur, self._kernel_error = observed, blur, kernel_error
        self._solver = volume_solver(observed, blur, _BOOST)
        # Told of more noise than there is, the network smooths more.
        self._noise, self._pace = observed.noise.typical * smoothness, smoothness**-0.25

    def restored(self, network: VolumeRestorer, monitor: Monitor) -> Tensor:
        """Return the specimen above the background, in the blur's frame."""
        first = self.first_stage(monitor.span(0, 0.4))
        start = self.with_estimate(first, estimate_of(network, first, monitor.check))
        del first
        second = self.second_stage(start, monitor.span(0.55, 0.85))
        estimate = estimate_of(network, second, monitor.check)
        # The data decides how much light each neighbourhood has, and the network only shapes it.
        wanted, got = (_local_mean(volume).add_(1e-3) for volume in (second.volumes[2], estimate))
        second.specimen[self._blur.inside] = estimate.mul_(wanted.div_(got)).mul_(self._noise)
        monitor.report(1)
        return second.specimen

    def first_stage(self, monitor: Monitor) -> Stage:
        early, start = self._binned_estimates(monitor.span(0, 0.5))
        iterates = self._solver.iterates(start, head_start=_HEAD_START)
        later = self._after(iterates, [_FIRST_RUN], monitor.span(0.5, 1))
        return self._stage(0, [early, start, *later])

    def second_stage(self, start: Tensor, monitor: Monitor) -> Stage:
        iterates = self._solver.iterates(start, head_start=_HEAD_START)
        return self._stage(1, [start, *self._after(iterates, _SECOND_RUNS, monitor)])

    def with_estimate(self, stage: Stage, estimate: Tensor) -> Tensor:
        """Put the network's estimate into the stage's specimen, and return that."""
        floor = (0.02 * stage.volumes[0]).clamp_(min=_LEAST_START)
        stage.specimen[self._blur.inside] = estimate.maximum(floor).mul_(self._noise)
        return stage.specimen

    def _binned_estimates(self, monitor: Monitor) -> list[Tensor]:
        observed, blur = binned_observation(self._observed), binned_blur(self._blur)
        solver = volume_solver(observed, blur, _BINNED_BOOST)
        iterates = solver.iterates(
            first_estimate(observed, blur, solver),
            head_start=_HEAD_START,
            regulariser=roughness(_BINNED_SMOOTHNESS * self._noise),
        )
        return [enlarged(x, self._blur) for x in self._after(iterates, _BINNED_RUNS, monitor)]

    def _after(
        self, iterates: Iterator[Iterate], runs: Sequence[int], monitor: Monitor
    ) -> Iterator[Tensor]:
        """Yield the estimate after each run of iterations."""
        stops = [round(stop * self._pace) for stop in itertools.accumulate(runs)]
        for iteration in range(1, stops[-1] + 1):
            estimate = next(iterates).estimate
            monitor.report(iteration / stops[-1])
            if iteration in stops:
                yield estimate

    def _stage(self, number: int, estimates: Sequence[Tensor]) -> Stage:
        light = self._observed.values - self._observed.background
        volumes = torch.stack([*(estimate[self._blur.inside] for estimate in estimates), light])
        common = [math.log(self._noise / 0.02), self._kernel_error, number]
        traits = volumes.new_tensor([[*_psf_traits(psf), *common] for psf in self._blur.psfs])
        return Stage(volumes.div_(self._noise), self._blur.by_plane(traits), estimates[-1])


def estimate_of(network: VolumeRestorer, stage: Stage, check: Callable[[], None]) -> Tensor:
    """Return what the network makes of a stage, in units of the noise."""
    return network(stage.volumes[None], stage.traits[None], check)[0].clamp_(min=0)


def _psf_traits(psf: Tensor) -> list[float]:
    """Return its widths, and three measures of its haze, as logarithms that are typically 0."""
    deep, *wide = widths(psf)
    core = deep * wide[0] * wide[1]
    hazes = 8 * psf.max() * core, 15 * psf.norm() ** 2 * core, 2 * psf.sum((1, 2)).max() * deep
    return [2 * math.log(deep / 3), 2 * math.log(sum(wide) / 6), *torch.stack(hazes).log().tolist()]


def _local_mean(volume: Tensor) -> Tensor:
    means = torch.empty_like(volume)
    for planes, target in slabs(volume, means):
        target.copy_(filters.box_mean(filters.box_mean(planes[:, None], 5), 5)[:, 0])
    for (rows,) in slabs(means.transpose(0, 1)):
        for _ in range(2):
            padded = functional.pad(rows[None], (0, 0, 3, 3), mode="replicate")[0]
            rows.copy_(padded.unfold(1, 7, 1).mean(-1))
    return means
