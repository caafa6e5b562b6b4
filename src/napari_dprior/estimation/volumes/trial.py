"""A restoration of a crop with one candidate, and how well it explains the crop."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from napari_dprior.estimation.volumes.candidate import Candidate
from napari_dprior.networks.volume_restorer import VolumeRestorer
from napari_dprior.operators.volume import VolumeBlur, margins
from napari_dprior.progress import Monitor
from napari_dprior.restoration.unrolled import Solution, solve_volume
from napari_dprior.sensor.observation import Observation

# They are narrower than those of a restoration, to save time.
_MAX_MARGINS = (12, 16, 16)


@dataclass(frozen=True, eq=False)
class Trial:
    """How a candidate fared."""

    candidate: Candidate
    blur: VolumeBlur
    offsets: tuple[float, ...]
    """The planes of the blur's PSFs, counted from the crop's middle."""
    crop: Observation
    solution: Solution
    misfit: float
    """The logarithm of what the restoration leaves unexplained, with the noise added."""


def try_candidate(
    candidate: Candidate, crop: Observation, restorer: VolumeRestorer, monitor: Monitor
) -> Trial:
    """Run the restoration's solver, without the network that follows it."""
    shape = tuple(crop.values.shape)
    middle = (shape[0] - 1) / 2
    offsets = (-0.9 * middle, 0.0, 0.9 * middle) if candidate.varies_with_depth else (0.0,)
    psfs = candidate.psfs(candidate.frame(shape), offsets).to(crop.values.device)
    margin = tuple(map(min, margins(psfs), _MAX_MARGINS))
    blur = VolumeBlur(psfs, shape, margin, [middle + offset for offset in offsets])
    solution = solve_volume(crop, blur, restorer, Monitor(monitor.check))
    misfit = _misfit(crop, blur.forward(solution.specimen) + crop.background)
    return Trial(candidate, blur, offsets, crop, solution, misfit)


def _misfit(crop: Observation, expected: Tensor) -> float:
    """Compare square roots, which even out Poisson noise.

    Each plane's level is free: a background that bleaches fits no PSF.
    """
    residual = crop.residual(expected)
    levels = residual.sum((1, 2), True) / (crop.measured.sum((1, 2), True) + 1)
    expected = expected + levels
    pair = expected + crop.residual(expected), expected
    seen, modelled = ((values - crop.noise.black).clamp_(min=0).sqrt_() for values in pair)
    # A PSF that fits even the noise is no better for it.
    noise = crop.noise.typical**2 / (4 * modelled.square().mean().item() + 1e-12)
    return math.log1p(torch.dist(seen, modelled).item() ** 2 / crop.values.numel() / noise)
