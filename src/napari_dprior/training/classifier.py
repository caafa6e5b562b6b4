"""Train the classifier with binary cross-entropy."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.networks import weight_files
from napari_dprior.networks.classifier import Classifier
from napari_dprior.networks.execution import half_precision
from napari_dprior.training.loop import fit
from napari_dprior.training.patches import ClassifierBatches, SharpImages

_PAIRS = 12
_VALIDATION_BATCHES = 20


def train_classifier(
    training: SharpImages,
    validation: SharpImages,
    output: Path,
    *,
    width: int,
    steps: int,
    seed: int = 0,
    start_from: str | None = None,
    resume: bool = False,
) -> Mapping[str, float]:
    """Train from scratch, or fine-tune `start_from`, and return the validation accuracy."""
    torch.manual_seed(seed)
    if start_from is None:
        network = Classifier(width)
    else:
        network = weight_files.load(Classifier, weight_files.classifier_path(start_from))
    batches = ClassifierBatches(training, seed)
    held_out, rng = ClassifierBatches(validation, seed + 1), np.random.default_rng(seed)
    checks = [held_out.draw(rng, _PAIRS) for _ in range(_VALIDATION_BATCHES)]

    def loss(rng: np.random.Generator) -> Tensor:
        patches, labels = batches.draw(rng, _PAIRS)
        with half_precision(patches.device):
            logits = network.logit(patches)
        return functional.binary_cross_entropy_with_logits(logits, labels)

    @torch.no_grad()
    def validate() -> dict[str, float]:
        right = torch.cat([network(patches).round() == labels for patches, labels in checks])
        return {"validation_accuracy": right.float().mean().item()}

    rate = 2e-3 if start_from is None else 3e-4
    return fit(network, loss, validate, output, steps=steps, rate=rate, seed=seed, resume=resume)
