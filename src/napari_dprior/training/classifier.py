"""Train the paper's classifier alone, to tell blurred from sharp."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.estimation.blur_map import blur_scores
from napari_dprior.estimation.planes.levels import MAX_NOISE
from napari_dprior.networks import weight_files
from napari_dprior.networks.classifier import STRIDE, Classifier
from napari_dprior.networks.estimator import KINDS
from napari_dprior.networks.execution import half_precision
from napari_dprior.sensor import filters
from napari_dprior.simulation.bank import Bank, Draw
from napari_dprior.simulation.corpus import Corpus
from napari_dprior.simulation.exposure import Dice, Exposure, expose
from napari_dprior.training.loop import Run, checkpoint_version, fit

_SCENE, _KERNEL = 96, 33
_MAX_SCENES = 8000
_RATE, _TUNING_RATE = 2e-3, 3e-4
_INNER = ..., slice(_KERNEL // 2, -(_KERNEL // 2)), slice(_KERNEL // 2, -(_KERNEL // 2))
_VALIDATION_BATCHES = 20
# A scene that varies by this share of the noise, or by this much of unit contrast, half shows.
_HALF_SEEN, _FLAT = 0.4, 0.004
# More makes the map smoother, and the verdict on a whole image less sure.
_CELL_WEIGHT = 0.25


def train_on_images(
    training: Corpus, validation: Corpus, run: Run, width: int, start_from: str | None
) -> Mapping[str, float]:
    """Train on a user's own images: from scratch at this `width`, or on from another model."""
    torch.manual_seed(run.seed)
    if start_from is None:
        network, rate = untrained(width), _RATE
    else:
        network = weight_files.load(Classifier, weight_files.classifier_path(start_from))
        rate = _TUNING_RATE
    if run.resume:
        network = Classifier(network.width, checkpoint_version(run.output))
    count = min(_MAX_SCENES, 64 + 8 * run.steps)
    bank, held_out = (
        Bank.of(corpus, (count // part, count // part), _SCENE + 32, _KERNEL, run.device)
        for corpus, part in ((training, 1), (validation, 4))
    )
    return train_classifier(network, bank, held_out, run, rate=rate)


def untrained(width: int) -> Classifier:
    """Return a classifier whose layers keep the signal's variance."""
    network = Classifier(width)
    for layer in (network.cr2, network.cr4, network.cr6, network.cr8):
        torch.nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
    return network


def train_classifier(
    network: Classifier, bank: Bank, held_out: Bank, run: Run, batch: int = 20, rate: float = _RATE
) -> Mapping[str, float]:
    """Train a classifier, and return the share of held-out patches that it judges rightly."""
    bank, held_out = bank.fitting(_KERNEL), held_out.fitting(_KERNEL)

    def judged(bank: Bank) -> tuple[Tensor, Draw, Exposure]:
        drawn = bank.draw(batch, _SCENE, sharp_share=0.2)
        taken = dimmed(expose(drawn, for_estimate=True))
        with half_precision(run.device):
            return network.activation(taken.seen[_INNER]).float(), drawn, taken

    def loss(_: np.random.Generator) -> Tensor:
        return classifying_loss(*judged(bank), _INNER)

    @torch.no_grad()
    def validate() -> dict[str, float]:
        batches = (judged(held_out) for _ in range(_VALIDATION_BATCHES))
        right = [(c.mean((1, 2, 3)) > 0) == (_blurriness(drawn) > 0.5) for c, drawn, _ in batches]
        return {"validation_accuracy": torch.cat(right).float().mean().item()}

    return fit(network, [loss], validate, run, rate)


def dimmed(taken: Exposure) -> Exposure:
    """Lower the contrast of noisy images, as the estimator's input is, and vary it."""
    gain = (MAX_NOISE / taken.deviation.mean((2, 3), True)).clamp(max=1)
    gain = gain * Dice(gain).log_uniform(0.5, 1.4)
    names = "seen", "sharp", "noise", "deviation"
    return taken._replace(**{name: gain * getattr(taken, name) for name in names})


def _blurriness(drawn: Draw) -> Tensor:
    """Return a soft label, so that the logit goes on rising with the blur.

    It is ½ at an area of the kernel that depends on its kind. A microscope in focus is sharp, but
    the same softness in a photograph is a fault.
    """
    specimen, area = drawn.is_specimen.flatten(), 1 / drawn.kernel.square().sum((1, 2, 3))
    borderline = torch.where(drawn.kind == KINDS.index("diffraction"), 70.0, 30.0)
    borderline = borderline.where(drawn.kind != KINDS.index("defocus"), 18)
    borderline = borderline.where(specimen, 9).where(drawn.kind < KINDS.index("drift"), 3.5)
    return 1 / (1 + (borderline / area) ** 3)


def classifying_loss(cells: Tensor, drawn: Draw, taken: Exposure, inner: tuple[Any, ...]) -> Tensor:
    """Judge the C9 maps of the images' `inner` parts. A cell that sees nothing must say nothing."""
    cells, seen, clean = cells.float(), taken.seen[inner], (taken.seen - taken.noise)[inner]
    detail = functional.avg_pool2d((clean - filters.box_mean(clean, STRIDE)).square(), STRIDE)
    signal, noise = filters.box_mean(detail, 1), taken.deviation.mean((2, 3), True)
    visible = signal / (signal + (_HALF_SEEN * noise).square() + _FLAT**2)
    label = _blurriness(drawn).view(-1, 1, 1, 1) - 0.5
    whole = 0.5 + (label * visible.amax((2, 3), True)).flatten()
    logits = blur_scores(functional.interpolate(cells, scale_factor=float(STRIDE)), seen)
    entropy = functional.binary_cross_entropy_with_logits
    return entropy(logits, whole) + _CELL_WEIGHT * entropy(cells, 0.5 + label * visible)
