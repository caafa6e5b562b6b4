"""The learned restoration of a volume: a network blends several Richardson-Lucy iterates."""

import math
from typing import NamedTuple

from torch import Tensor
from torch.nn import functional

from napari_dprior.monitor import Monitor
from napari_dprior.networks.blender import STOPS, Blender
from napari_dprior.networks.execution import in_strips
from napari_dprior.operators.volume import VolumeBlur
from napari_dprior.psf.widths import widths
from napari_dprior.restoration.volume_iteration import volume_iterates
from napari_dprior.sensor import filters
from napari_dprior.sensor.observation import Observation

_VALUES_AT_ONCE, _BLENDER_HALO = 5 * 2**21, 24


class BlenderInput(NamedTuple):
    """What the blender sees of one stack."""

    volumes: Tensor
    """The iterates and then the stack itself, above the background and in units of the noise."""
    traits: Tensor
    """Describes the PSF, its error and the noise."""
    specimen: Tensor
    """The last iterate, in the blur's frame."""


def blender_input(
    observed: Observation,
    blur: VolumeBlur,
    kernel_error: float,
    smoothness: float,
    monitor: Monitor,
) -> BlenderInput:
    """Run Richardson-Lucy, and keep the iterates that the blender was trained on."""
    stops, noise = [round(stop * smoothness**-0.35) for stop in STOPS], observed.noise.typical
    volumes = observed.values.new_empty((len(stops) + 1, *observed.values.shape))
    volumes[-1] = observed.values - observed.background
    iterates = volume_iterates(observed, blur, smoothness)
    for number in range(1, stops[-1] + 1):
        monitor.report((number - 1) / stops[-1])
        specimen = next(iterates).estimate
        if number in stops:
            volumes[stops.index(number)] = specimen[blur.inside]
    depth, *across = widths(blur.psf)
    sizes = [depth / 3, sum(across) / 6, 4 * blur.otf[:, 0, 0].abs().mean().item() * depth]
    traits = [*map(math.log, sizes), math.log(noise / 0.025), kernel_error]
    return BlenderInput(volumes.div_(noise), volumes.new_tensor(traits), specimen)


def blended(
    blender: Blender,
    observed: Observation,
    blur: VolumeBlur,
    kernel_error: float,
    smoothness: float,
    monitor: Monitor,
) -> Tensor:
    """Return the specimen above the background, with each part stopped where it is best."""
    volumes, traits, specimen = blender_input(observed, blur, kernel_error, smoothness, monitor)

    def blend_strip(strip: Tensor) -> Tensor:
        monitor.report(1)
        return blender(strip[None, :-1], strip[None, -1:], traits[None])[0]

    blend = in_strips(blend_strip, volumes, _VALUES_AT_ONCE, _BLENDER_HALO)[0]
    # The iterates agree on how much light each neighbourhood has, and so must their blend.
    wanted, got = (_local_mean(volume) + 1e-3 for volume in (volumes[-2], blend))
    specimen[blur.inside] = blend.mul_(wanted.div_(got)).mul_(observed.noise.typical)
    return specimen


def _local_mean(volume: Tensor) -> Tensor:
    for _ in range(2):
        volume = filters.box_mean(volume[:, None], 5)[:, 0]
        volume = functional.pad(volume[None, None], (0, 0, 0, 0, 3, 3), mode="replicate")[0, 0]
        volume = volume.unfold(0, 7, 1).mean(-1)
    return volume
