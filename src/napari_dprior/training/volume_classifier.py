"""Train the 3D classifier on several trial restorations of each simulated stack."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.estimation.volumes.statistics import statistics
from napari_dprior.monitor import Monitor
from napari_dprior.networks.volume_classifier import (
    CLASSES,
    STATISTICS,
    Judgement,
    VolumeClassifier,
)
from napari_dprior.psf.microscope import Microscope
from napari_dprior.psf.widths import extents
from napari_dprior.restoration.volume_stages import StagedRestoration
from napari_dprior.simulation import microscopes, specimens, stacks
from napari_dprior.simulation.kernels import Array, log_uniform
from napari_dprior.training import trials
from napari_dprior.training.labels import classes_of
from napari_dprior.training.loop import Run, fit

_BATCH = 64
# There are few cases, so each is seen with noise, in standard deviations of each statistic.
_JITTER = 0.5
_GROWTH_WEIGHT, _BLUR_WEIGHT = 5.0, 2.0
# A PSF whose `extents` are all under this keeps nearly all the light in its own voxel.
_LEAST_EXTENT = -1.1
# The growth is this quantile, not the median: a PSF that is too wide does harm, and one that is too
# narrow only gains less. So where softness and blur look alike, the PSF stays narrow.
_QUANTILE = 0.3


@torch.no_grad()
def judged_trials(rng: np.random.Generator, bank: Sequence[Array]) -> Tensor:
    """Restore one stack with three wrong PSFs. Each row has the statistics, and then the labels."""
    true = microscopes.random_microscope(rng)
    # An estimate is made on the most detailed part of a stack, so detailed specimens are preferred.
    sharp = max((bank[n] for n in rng.integers(len(bank), size=2)), key=specimens.detail)
    psf, stack = trials.simulated(rng, [sharp], true)
    guesses = [
        microscopes.misjudged_in_size(rng, true, log_uniform(rng, 0.3, 1)),
        microscopes.misjudged_in_size(rng, microscopes.mistaken(rng, true, 0.3), 1.2)
        if rng.random() < 0.5
        else microscopes.mistaken(rng, true, rng.uniform(0.3, 1.2)),
        microscopes.first_guess(rng, true),
    ]
    return _rows(stack, psf, guesses)


@torch.no_grad()
def unblurred_trials(rng: np.random.Generator, bank: Sequence[Array]) -> Tensor:
    """Do the same with a stack that has no blur, such as one that was deconvolved already."""
    psf = functional.pad(torch.ones(1, 1, 1), (1,) * 6)
    sharp = max((bank[n] for n in rng.integers(len(bank), size=2)), key=specimens.detail)
    stack = stacks.exposed(rng, specimens.varied(rng, sharp), psf, trials.STACK)
    return _rows(stack, psf, [microscopes.ideal_microscope(rng) for _ in range(3)])


def _rows(stack: stacks.SimulatedStack, psf: Tensor, guesses: Sequence[Microscope]) -> Tensor:
    rows = []
    for guess in guesses:
        blur = trials.blur_of(used := guess.psf(guess.frame(trials.STACK)))
        stage = StagedRestoration(stack.observed, blur).first_stage(Monitor())
        expected = blur.forward(stage.specimen) + stack.observed.background
        seen = statistics(stack.observed, blur, stage, expected)
        classes = classes_of(stage.specimen, blur, psf)
        rows.append(torch.cat([seen, classes, extents(psf) - extents(used)]))
    return torch.stack(rows)


def train_volume_classifier(
    training: Sequence[Tensor],
    validation: Sequence[Tensor],
    run: Run,
) -> Mapping[str, float]:
    """Train it, and return three shares.

    They are those of the pairs of stacks in which it tells the blurred one, of the pairs of trials
    that it ranks rightly, and of the PSF's growth that it misses.
    """
    torch.manual_seed(0)
    network, parts = VolumeClassifier(), [STATISTICS, len(CLASSES), 6]
    seen, chances, growth = torch.stack(list(training)).split(parts, -1)
    network.mean, network.deviation = seen.mean((0, 1)), seen.std((0, 1)) + 0.01

    def loss(rng: np.random.Generator) -> Tensor:
        chosen = rng.integers(len(seen), size=_BATCH)
        jitter = torch.from_numpy(rng.standard_normal((_BATCH, *seen.shape[1:]), np.float32))
        judgement = network(seen[chosen] + _JITTER * network.deviation * jitter)
        blurred = _is_blurred(seen[chosen], growth[chosen])
        blur = functional.binary_cross_entropy_with_logits(judgement.blur_logit, blurred.float())
        # The other answers assume a blur. Otherwise sharp spots would make every PSF shrink.
        kept = blurred[:, 0]
        return _BLUR_WEIGHT * blur + _loss_if_blurred(
            Judgement(*(part[kept] for part in judgement)),
            chances[chosen][kept],
            growth[chosen][kept],
        )

    @torch.no_grad()
    def validate() -> dict[str, float]:
        seen, chances, growth = torch.stack(list(validation)).split(parts, -1)
        judgement = network(seen)
        blurred, logits = _is_blurred(seen, growth)[:, 0], judgement.blur_logit.mean(1)
        agreement = (_gaps(judgement.log_odds) * _gaps(chances[..., 0]))[blurred]
        missed = (growth - judgement.growth)[blurred]
        return {
            "blur_told": (logits[blurred, None] > logits[~blurred]).float().mean().item(),
            "ranked": ((agreement > 0).sum() / (agreement != 0).sum()).item(),
            "growth_missed": (missed.abs().sum() / growth[blurred].abs().sum()).item(),
        }

    return fit(network, [loss], validate, run, 2e-3)


def _loss_if_blurred(judgement: Judgement, chances: Tensor, growth: Tensor) -> Tensor:
    classes = functional.cross_entropy(judgement.logits.flatten(0, 1), chances.flatten(0, 1))
    # A specimen's own look moves all its trials alike, and only their order will matter.
    order = functional.huber_loss(_gaps(judgement.log_odds), _gaps(chances[..., 0].logit()))
    errors = functional.smooth_l1_loss(judgement.growth, growth, reduction="none", beta=0.05)
    sides = torch.where(judgement.growth > growth, 1 - _QUANTILE, _QUANTILE)
    return classes + order + _GROWTH_WEIGHT * 2 * (errors * sides).mean()


def _is_blurred(seen: Tensor, growth: Tensor) -> Tensor:
    """Tell from the true PSF's extents. The last statistics are those of the one that was tried."""
    return (seen[..., -growth.shape[-1] :] + growth).amax(-1) > _LEAST_EXTENT


def _gaps(values: Tensor) -> Tensor:
    return values[:, :, None] - values[:, None]
