"""Train the blender on simulated stacks, restored as the solver restores them."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from napari_dprior.monitor import Monitor
from napari_dprior.networks.blender import STOPS, Blender
from napari_dprior.operators.volume import VolumeBlur, margins
from napari_dprior.restoration.blending import blender_input
from napari_dprior.sensor.noise import Noise
from napari_dprior.sensor.observation import Observation
from napari_dprior.simulation import detectors, stacks
from napari_dprior.simulation.kernels import Array, log_uniform
from napari_dprior.training.loop import fit

Case = tuple[Tensor, Tensor]
"""The estimates, the stack and the truth as channels; and the PSF's traits."""

_STACK, _SPECIMEN = (28, 64, 64), (52, 96, 96)
_PATCH = (16, 48, 48)
_BATCH = 5
_OFFSET = 100.0
_CPU = torch.device("cpu")


@torch.no_grad()
def restored_case(rng: np.random.Generator, volumes: Sequence[Array]) -> Case:
    """Simulate a stack, and restore it with its PSF or with a mistaken one."""
    true, kernel_error = stacks.random_microscope(rng), float(rng.random() < 0.4)
    frame = true.frame((40, 64, 64))
    psf, sharp = true.psf(frame, _CPU), stacks.specimen(rng, volumes, _SPECIMEN)
    inside = tuple(
        slice((m - n) // 2, (m + n) // 2) for n, m in zip(_STACK, _SPECIMEN, strict=True)
    )
    light = detectors.light_from(sharp, psf.numpy())[inside]
    top, photons = np.percentile(light, 99.9) + 1e-9, log_uniform(rng, 15, 6000)
    background = photons * log_uniform(rng, 0.002, 0.1) * (rng.random() < 0.6)
    read = rng.uniform(0, 2.5)
    expected = photons / top * light + background
    counts = detectors.camera_counts(rng, expected, offset=_OFFSET, read_noise=read) - _OFFSET
    darkest = photons / top * light.min() + background
    floor = min(darkest, 0.15 * darkest + darkest**0.5 + rng.normal(0, 0.5))
    noise = max(0.003, (counts.mean() + read**2) ** 0.5 / photons) * rng.uniform(0.9, 1.15)
    values = torch.from_numpy(counts / photons).float()
    black = min(floor, -(read**2)) / photons
    known = torch.ones_like(values)
    observed = Observation(values, known, known, Noise(typical=noise, black=black), floor / photons)
    used = stacks.mistaken(rng, true).psf(frame, _CPU) if kernel_error else psf
    blur = VolumeBlur(used, _STACK, margins(used))
    seen, traits, _ = blender_input(observed, blur, kernel_error, 1, Monitor())
    truth = torch.from_numpy((sharp[inside] / top + (background - floor) / photons) / noise)
    return torch.cat([seen, truth[None].float()]), traits


def train_blender(
    training: Sequence[Case],
    validation: Sequence[Case],
    output: Path,
    *,
    steps: int,
    resume: bool = False,
) -> Mapping[str, float]:
    """Train from scratch, and return the decibels won over the best single stop of each case."""
    torch.manual_seed(0)
    network = Blender()
    # Each case's own error is its unit, so that the mean is one of decibels.
    units = [
        _errors(volumes[None, : len(STOPS)], volumes[None, -1:]).min() for volumes, _ in training
    ]

    def loss(rng: np.random.Generator) -> Tensor:
        chosen = rng.integers(len(training), size=_BATCH)
        batch = torch.stack([_patch(rng, training[n][0]) for n in chosen])
        blend = network(
            batch[:, :-2], batch[:, -2:-1], torch.stack([training[n][1] for n in chosen])
        )
        return (
            (_errors(blend, batch[:, -1:])[:, 0] / torch.stack([units[n] for n in chosen]) + 0.5)
            .log()
            .mean()
        )

    @torch.no_grad()
    def validate() -> dict[str, float]:
        gains = []
        for volumes, traits in validation:
            estimates, seen, truth = volumes[None].split([len(STOPS), 1, 1], 1)
            blend = network(estimates, seen, traits[None])
            gains.append(10 * (_errors(estimates, truth).min() / _errors(blend, truth)).log10())
        return {"gain_db": torch.cat(gains).mean().item()}

    return fit(network, loss, validate, output, steps=steps, rate=3e-3, seed=0, resume=resume)


def _errors(estimates: Tensor, truth: Tensor) -> Tensor:
    """Leave out the mean, which haze from beyond the stack decides, and the stack's very rim."""
    return (estimates - truth)[..., 1:-1, 2:-2, 2:-2].var((2, 3, 4)) + 1e-4


def _patch(rng: np.random.Generator, volumes: Tensor) -> Tensor:
    starts = rng.integers(np.subtract(_STACK, _PATCH) + 1)
    patch = volumes[:, *(slice(at, at + side) for at, side in zip(starts, _PATCH, strict=True))]
    patch = patch.flip([axis for axis in (1, 2, 3) if rng.random() < 0.5])
    return patch.mT if rng.random() < 0.5 else patch
