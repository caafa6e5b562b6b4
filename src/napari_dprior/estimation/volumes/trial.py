"""A brief restoration of a crop with one candidate, and what the classifier makes of it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from napari_dprior.array_types import Index
from napari_dprior.estimation.volumes.candidate import Candidate
from napari_dprior.estimation.volumes.statistics import statistics
from napari_dprior.monitor import Monitor
from napari_dprior.networks.volume_classifier import Judgement, VolumeClassifier
from napari_dprior.operators.volume import VolumeBlur, margins
from napari_dprior.restoration.volume_stages import Stage, StagedRestoration
from napari_dprior.sensor.observation import Observation

_MOST_MARGINS = (12, 16, 16)


@dataclass(frozen=True, eq=False)
class Trial:
    """How a candidate fared."""

    candidate: Candidate
    blur: VolumeBlur
    offsets: tuple[float, ...]
    """The planes of the blur's PSFs, counted from the crop's middle."""
    crop: Observation
    stage: Stage
    misfit: float
    """The logarithm of what the restoration leaves unexplained, with the noise added."""
    judgement: Judgement | None
    """The classifier's, if it was asked."""


def tried(
    candidate: Candidate, crop: Observation, classifier: VolumeClassifier | None, monitor: Monitor
) -> Trial:
    """Run the first stage of the restoration, up to its network."""
    shape = tuple(crop.values.shape)
    middle = (shape[0] - 1) / 2
    offsets = (-0.9 * middle, 0.0, 0.9 * middle) if candidate.varies_with_depth else (0.0,)
    psfs = candidate.psfs(candidate.frame(shape), offsets).to(crop.values.device)
    blur = VolumeBlur(psfs, shape, trial_margins(psfs), [middle + offset for offset in offsets])
    stage = StagedRestoration(crop, blur, kernel_error=1).first_stage(Monitor(monitor.check))
    expected = blur.forward(stage.specimen) + crop.background
    misfit = _misfit(crop, expected)
    judgement = None if classifier is None else classifier(statistics(crop, blur, stage, expected))
    return Trial(candidate, blur, offsets, crop, stage, misfit, judgement)


def trial_margins(psf: Tensor) -> Index:
    """Return narrower margins than a restoration has, to save time. Training uses them too."""
    return tuple(map(min, margins(psf), _MOST_MARGINS))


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
