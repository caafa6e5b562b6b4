"""The `Estimator` for planes."""

import statistics
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from napari_dprior.estimation import photographs, verdict
from napari_dprior.estimation.estimate import CalibratedSample, Conditions, Estimate
from napari_dprior.estimation.grey import finest_level
from napari_dprior.estimation.latent import Prior
from napari_dprior.estimation.optics_prior import OpticsPrior
from napari_dprior.estimation.plane_search import search_kernel
from napari_dprior.estimation.pyramid import Level
from napari_dprior.estimation.search_settings import SearchSettings
from napari_dprior.monitor import Monitor
from napari_dprior.networks.bundle import Networks


def estimate_kernel(
    samples: Sequence[CalibratedSample],
    conditions: Conditions,
    networks: Networks,
    monitor: Monitor,
) -> Estimate:
    """Find a kernel, or a grid of them, and the gamma that it should be removed at."""
    options, optics, device = conditions.options, conditions.optics, networks.device
    levels = [finest_level(sample.calibration, sample.values, device) for sample in samples]
    if not any(levels):
        return Estimate(verdict.BLANK)
    pixels, calibration = samples[0].values, samples[0].calibration
    published = options.method == "paper"
    streaks = None if optics or published else photographs.streaks_in(pixels, calibration)
    focal_length = options.focal_length or float(max(conditions.shape))
    settings = SearchSettings(
        prior=Prior(networks, options.prior_weight),
        size=None if options.kernel_size == "auto" else options.kernel_size,
        focal_length=focal_length if options.mode == "nonuniform" else None,
        force=options.force,
        exact_centre=conditions.one_of_several,
        as_published=published,
        lens=OpticsPrior.of(optics) if optics else None,
        lights=photographs.lights(pixels, calibration, streaks, device) if streaks else None,
    )
    joined = Level.joined([level for level in levels if level])
    logit = statistics.fmean(sample.blur_logit for sample in samples)
    found = search_kernel(joined, logit, settings, monitor)
    if found.kernel is None:
        return found
    kernel, gamma = found.kernel.cpu(), options.gamma
    if gamma == "auto":
        lit = streaks is not None
        gamma = 1.0 if published else photographs.gamma_of(pixels, calibration, kernel, lit)
    poses, weights = _on_cpu(found.poses), _on_cpu(found.pose_weights)
    return replace(found, kernel=kernel, poses=poses, pose_weights=weights, gamma=gamma)


def _on_cpu(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.cpu()
