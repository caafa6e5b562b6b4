"""Train the estimator on whole searches, from the image as it is and from coarse to fine."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.estimation.planes.inference import (
    Opinion,
    View,
    coarser,
    first_look,
    look_again,
    rescaled,
)
from napari_dprior.networks.estimator import KINDS, Estimator
from napari_dprior.operators.kernels import offsets
from napari_dprior.sensor.observation import Observation
from napari_dprior.simulation.bank import Bank, Draw
from napari_dprior.simulation.exposure import Dice, expose, smoothed
from napari_dprior.training.classifier import classifying_loss, dimmed
from napari_dprior.training.loop import Run, fit
from recipes.kernel_error import Errors, Truth, mistaken_pair

_RATE = 2e-3
_VALIDATION_BATCHES = 6
HARM_DB = 0.5
# The looks at the end of a search that are learned from. The others only lead up to them.
_TAUGHT = 2


class Shape(NamedTuple):
    """Of a batch. Sides are in pixels of the finest level."""

    batch: int
    scene: int
    image: int
    kernel: int
    levels: tuple[int, ...]
    """Of the pyramid, for each look."""
    helped: bool = False
    """Whether shakes may start near the truth, as after a search with the L0 term."""


_SMALL = Shape(88, 160, 128, 29, (0, 0), helped=True)
SHAPES = (
    _SMALL,
    Shape(36, 240, 192, 45, (2, 2, 1, 1, 0, 0)),
    Shape(72, 240, 192, 45, (2, 1), helped=True),
    Shape(40, 240, 192, 45, (0, 0), helped=True),
    _SMALL._replace(batch=72, levels=(0, 0, 0, 0)),
    Shape(40, 360, 288, 61, (2, 2, 1), helped=True),
    _SMALL,
    Shape(18, 360, 288, 61, (0, 0), helped=True),
)


def train_estimator(bank: Bank, held_out: Bank, run: Run, scale: float = 1) -> Mapping[str, float]:
    """Train from scratch, on batches that are `scale` times the usual size."""
    torch.manual_seed(run.seed)
    network = Estimator()
    shapes = [shape._replace(batch=max(2, round(scale * shape.batch))) for shape in SHAPES]

    def loss(bank: Bank, shape: Shape, _: np.random.Generator) -> Tensor:
        return _search(network, bank, shape).loss

    @torch.no_grad()
    def figures(shape: Shape) -> dict[str, float]:
        checked = held_out.fitting(shape.kernel)
        ends = [_search(network, checked, shape) for _ in range(_VALIDATION_BATCHES)]
        _, gains, regrets, moved = (torch.stack(part) for part in zip(*ends, strict=True))
        return {
            "regret_lens_db": regrets[~moved].mean().item(),
            "regret_motion_db": regrets[moved].mean().item(),
            "harmed": (gains < -HARM_DB).float().mean().item(),
        }

    def validate() -> dict[str, float]:
        with_help = {f"helped_{name}": value for name, value in figures(shapes[3]).items()}
        return figures(shapes[1]) | with_help

    losses = [functools.partial(loss, bank.fitting(shape.kernel), shape) for shape in shapes]
    return fit(network, losses, validate, run, _RATE)


class _Outcome(NamedTuple):
    """A search's loss, and for each image its last figures in decibels."""

    loss: Tensor
    gain: Tensor
    regret: Tensor
    is_motion: Tensor


def _search(network: Estimator, bank: Bank, shape: Shape) -> _Outcome:
    drawn = bank.draw(shape.batch, shape.scene)
    taken = dimmed(expose(drawn, for_estimate=True))
    optics, margin = stated_optics(drawn), (shape.scene - shape.image) // 2
    inner = ..., slice(margin, -margin), slice(margin, -margin)
    values, is_motion = taken.seen[inner], drawn.kind >= KINDS.index("drift")
    pyramid = [Observation(values, taken.unsaturated[inner], torch.ones_like(values))]
    for _ in range(level := shape.levels[0]):
        pyramid.append(coarser(pyramid[-1]))
    views = {n: View.of(pyramid[n], shape.batch, n, optics) for n in {*shape.levels}}
    truths = {n: Truth.of(taken, drawn.kernel, n, margin) for n in {*shape.levels}}
    kernel, features = first_look(network, views[level], shape.kernel >> level | 1)
    loss = _kernel_loss(truths[level], kernel, truths[level].errors(kernel, kernel)).mean() / 2
    if not level:
        loss = loss + 2 * classifying_loss(
            network.classifier.c9(features.float()), drawn, taken, inner
        )
    kernel = kernel.detach()
    if shape.helped:
        kernel = helped(kernel, truths[level].kernels(kernel.shape[-1]), is_motion)
    for left, number in enumerate(shape.levels, -len(shape.levels)):
        if number < level:
            kernel, level = rescaled(kernel, 2, shape.kernel >> number | 1), number
        with torch.set_grad_enabled(torch.is_grad_enabled() and left >= -_TAUGHT):
            answer, truth = look_again(network, views[level], kernel), truths[level]
        if left >= -_TAUGHT:
            errors = truth.errors(answer.likeliest, answer.cautious)
            gain, regret = truth.plain - errors.decibels, errors.decibels - truth.best
            each = _kernel_loss(truth, answer.likeliest, errors) + truth.divergence(answer.smooth)
            # A loss counts twice, so that doubt gives a narrower kernel.
            each = each + errors.decibels + (-gain).relu()
            each = each + truth.divergence(answer.cautious, errors.shift) / 2
            before, shift = truth.compared(kernel)
            each = each + 3 * truth.latent_loss(answer.latent, shift)
            unlike = torch.stack([errors.unlike.detach(), before], 1)
            facts = gain.detach(), regret.detach(), unlike, drawn.kind, taken.haze
            loss = loss + (each + _opinion_loss(answer.opinion, *facts)).mean()
        kernel = answer.likeliest.detach()
    return _Outcome(loss, gain, regret, is_motion)


def _kernel_loss(truth: Truth, kernel: Tensor, errors: Errors) -> Tensor:
    centre = torch.cat([(kernel.sum(axis) * offsets(kernel)).sum(-1) for axis in (2, 3)], 1)
    drift = functional.smooth_l1_loss(centre, torch.zeros_like(centre), reduction="none").sum(1)
    return (
        2 * truth.divergence(kernel, errors.shift) + 2 * (errors.unlike + 0.03).log() + drift / 10
    )


def helped(own: Tensor, true: Tensor, is_motion: Tensor) -> Tensor:
    """Replace some of the first kernels by a rough copy of the truth, and a few by any other."""
    dice = Dice(own)
    rough = mistaken_pair(true, dice.uniform(0.2, 2))[1]
    # A spectrum cannot tell a kernel from its half turn, and a coarser level leaves it soft.
    rough = rough.lerp(rough.flip(2, 3), dice.uniform(0.2, 0.7) * dice.chance(0.15))
    rough = smoothed(rough, dice.uniform(0.3, 1.1) * dice.chance(0.45)).clamp(min=0) + 1e-9
    rough = rough / rough.sum((2, 3), True)
    kernel = rough.where(is_motion.view(-1, 1, 1, 1) & dice.chance(0.65), own)
    return rough.roll(1, 0).where(dice.chance(0.08), kernel)


def stated_optics(drawn: Draw) -> Tensor:
    """Return what users say of their lens: often nothing, mostly the truth, at times a mistake."""
    dice, cutoff = Dice(drawn.scene), drawn.cutoff.view(-1, 1, 1, 1)
    logs = (cutoff + 1e-3).log() + dice.normal(0.07)
    logs = logs.where((cutoff > 0) & dice.chance(0.9), dice.uniform(math.log(0.12), math.log(1.5)))
    known = drawn.is_specimen & (dice.uniform() < torch.where(cutoff > 0, 0.25, 0.06))
    return torch.cat([known.float(), known * logs], 1).flatten(1)


def _opinion_loss(
    opinion: Opinion, gain: Tensor, regret: Tensor, unlike: Tensor, kind: Tensor, haze: Tensor
) -> Tensor:
    wanted = torch.column_stack([gain / 3, 2 * regret.clamp(min=0).log1p(), (unlike + 0.03).log()])
    found = [opinion.gain / 3, 2 * opinion.regret, opinion.kernel_error, opinion.given_error]
    harmed = (gain < -HARM_DB).float()
    return (
        0.6
        * functional.smooth_l1_loss(torch.cat(found, 1), wanted, reduction="none", beta=0.3).sum(1)
        + functional.binary_cross_entropy_with_logits(opinion.harm[:, 0], harmed, reduction="none")
        + 0.6 * functional.cross_entropy(opinion.kinds, kind, reduction="none")
        - 2 * (haze[:, 0] < 1) * (haze * opinion.haze.log_softmax(1)).sum(1)
    )
