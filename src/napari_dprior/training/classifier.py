"""Train the classifier: to tell blurred from sharp, and to rank trial restorations."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.estimation.assess import blur_scores
from napari_dprior.estimation.planes.trial import LEAST_ERROR
from napari_dprior.networks import weight_files
from napari_dprior.networks.classifier import STRIDE, Classifier
from napari_dprior.networks.execution import half_precision
from napari_dprior.simulation.corpus import Corpus
from napari_dprior.training.lessons import Lessons
from napari_dprior.training.loop import checkpoint_version, fit
from napari_dprior.training.rankings import Rankings

_KERNELS = 8000
_IMAGES, _RANKED = 14, 7
_VALIDATION_BATCHES = 30
_RANKING_WEIGHT = 0.7
# More makes the map smoother, and the verdict on a whole image less sure.
_CELL_WEIGHT = 0.25


def train_classifier(
    training: Corpus,
    validation: Corpus,
    output: Path,
    *,
    width: int,
    steps: int,
    seed: int = 0,
    start_from: str | None = None,
    resume: bool = False,
) -> Mapping[str, float]:
    """Train from scratch, or fine-tune `start_from`, and return the validation figures."""
    torch.manual_seed(seed)
    if start_from is None:
        network = Classifier(width)
        for layer in (network.cr2, network.cr4, network.cr6, network.cr8):
            torch.nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
    else:
        network = weight_files.load(Classifier, weight_files.classifier_path(start_from))
    if resume:
        network = Classifier(network.width, checkpoint_version(output))
    lessons, rankings = Lessons(training, seed, _KERNELS), Rankings(training, seed, _KERNELS)
    held_out, rng = (validation, seed + 1, _KERNELS // 10), np.random.default_rng(seed)
    images, trials = Lessons(*held_out).images, Rankings(*held_out).trials
    checks = [(images(rng, _IMAGES), trials(rng, _RANKED)) for _ in range(_VALIDATION_BATCHES)]

    def loss(rng: np.random.Generator) -> Tensor:
        images = lessons.images(rng, _IMAGES)
        trials = None if network.e9 is None else rankings.trials(rng, _RANKED)
        with half_precision(torch.device("cpu")):
            total = _classifying(network, *images)
            return total + _RANKING_WEIGHT * _ranking(network, *trials) if trials else total

    def validate() -> dict[str, float]:
        rows = [_figures(network, *images[:2], *trials) for images, trials in checks]
        return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}

    rate = 2e-3 if start_from is None else 3e-4
    return fit(network, loss, validate, output, steps=steps, rate=rate, seed=seed, resume=resume)


def _classifying(network: Classifier, images: Tensor, labels: Tensor, wanted: Tensor) -> Tensor:
    """Ask each cell a little too, so that a cell that sees nothing says nothing."""
    cells = network.activation(images).float()
    logits = blur_scores(functional.interpolate(cells, scale_factor=float(STRIDE)), images)
    entropy = functional.binary_cross_entropy_with_logits
    each = entropy(cells, wanted)
    return entropy(logits, labels) + _CELL_WEIGHT * each


def _errors(network: Classifier, restored: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``(images, kernels, cells)`` squared errors: as they seem, and as they are."""
    seeming, _ = network.opinions(restored.flatten(0, 1))
    true = functional.avg_pool2d(errors.flatten(0, 1), STRIDE)
    shape = (*restored.shape[:2], -1)
    return seeming.reshape(shape) + LEAST_ERROR, true.reshape(shape) + LEAST_ERROR


def _ranking(network: Classifier, restored: Tensor, errors: Tensor) -> Tensor:
    seeming, true = _errors(network, restored, errors)
    misses = (seeming.mean(2) / true.mean(2)).log()
    # Only the differences between kernels decide; the cells' own errors teach faster.
    apart = functional.smooth_l1_loss(misses, misses.mean(1, True).expand_as(misses), beta=0.3)
    return 3 * apart + 0.3 * functional.smooth_l1_loss(seeming.log(), true.log())


@torch.no_grad()
def _figures(
    network: Classifier, images: Tensor, labels: Tensor, restored: Tensor, errors: Tensor
) -> dict[str, float]:
    right = network(images).round() == labels.round()
    figures = {"validation_accuracy": right[labels != 0.5].float()}
    if network.e9 is not None:
        seeming, true = (found.mean(2) for found in _errors(network, restored, errors))
        chosen = true.gather(1, seeming.argmin(1, True))[:, 0]
        figures["regret_db"] = 10 * (chosen / true.amin(1)).log10()
    return {name: values.mean().item() for name, values in figures.items()}
