"""Train the refiner on the pyramid's kernels, and on those that it leads to itself.

The latent step learns from new images only. The kernel step is cheap, so it also goes over the
equations of recent steps again.
"""

import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from napari_dprior.estimation.planes.pyramid import Level, alternate, scale_of, size_at
from napari_dprior.estimation.planes.reduction import resampled
from napari_dprior.estimation.planes.refinement import KernelEquations, kernel_equations, with_room
from napari_dprior.networks.refiner import Refiner
from napari_dprior.operators import kernels
from napari_dprior.operators.uniform import UniformModel
from napari_dprior.psf import shapes
from napari_dprior.sensor.model import Sensor, contrast_range
from napari_dprior.simulation.corpus import Corpus
from napari_dprior.simulation.mistakes import mistaken_pair
from napari_dprior.simulation.planes import Problem, demanding_problem, problem
from napari_dprior.training.kernel_error import Errors, Truth, edge_error
from napari_dprior.training.loop import fit

Batch = TypeVar("Batch", KernelEquations, Truth)

_SIDES, _SHARES = (128, 176, 240, 384), (0.42, 0.36, 0.19, 0.03)
_NEW_STEPS, _RUNS = 3, 12
_REMEMBERED, _REPLAYS, _MOST_REPLAYED, _REPLAYED_PIXELS = 4000, 2, 10, 9000
_VALIDATION_RUNS, _VALIDATION_SIDE = 30, 208
_LOST = 0.55
_LATENT_WEIGHT = 1.0


@dataclass(frozen=True)
class _Step:
    equations: KernelEquations
    truth: Truth
    errors: Errors
    latent_error: Tensor


def _run(rng: np.random.Generator, drawn: Problem, network: Refiner) -> Iterator[_Step]:
    """Take the estimator's steps on one simulated image."""
    true, seen = torch.from_numpy(drawn.kernel), torch.from_numpy(drawn.image.seen)[None, None]
    low, high = contrast_range(seen)
    seen = (seen - low) / (high - low + 1e-9)
    sensor = Sensor.measure(seen)
    finest = Level.of(sensor.observe(seen), sensor)
    sharp = torch.from_numpy(drawn.image.sharp)[None, None] * finest.contrast / (high - low + 1e-9)
    max_size = seen.shape[-1] // 4 | 1
    first, kernel = _start(rng, drawn, finest, max_size)
    for number in range(first, -1, -1):
        level, scale = finest.coarser(number), scale_of(number)
        target = resampled(sharp, scale) if number else sharp
        for _ in range(int(rng.integers(1, 3) if number else rng.integers(3, 8))):
            kernel = with_room(kernel, size_at(max_size, number) + 4)
            equations, latent = kernel_equations(level, kernel, network, lambda: None)
            truth = Truth.of(true, scale, target, level.noise, equations.energy.shape[-2])
            guess = equations.solved(network)
            errors, kernel = truth.errors(guess), guess[0, 0].detach()
            shift = errors.shift[0].detach()
            yield _Step(equations, truth, errors, edge_error(latent, target, shift))
        kernel = kernels.at_full_scale(kernel, scale_of(1))


def _start(
    rng: np.random.Generator, drawn: Problem, finest: Level, max_size: int
) -> tuple[int, Tensor]:
    """Return a level, and a kernel for it as one of the proposers might offer."""
    true, draw = torch.from_numpy(drawn.kernel), rng.random()

    def mistaken(scale: float) -> Tensor:
        guess = torch.from_numpy(mistaken_pair(rng, drawn.kernel, rng.uniform(0.5, 2))[1])
        return kernels.magnified(guess, scale, int(scale * len(guess)) + 2 | 1)

    if drawn.kind in ("lens", "disc", "Gaussian") and draw < 0.65:
        if draw < 0.2:
            width = (kernels.area(true) / (4 * math.pi)) ** 0.5 * rng.uniform(0.6, 1.2)
            return 0, shapes.gaussians(torch.tensor([width]), torch.zeros(1, 2), len(true))[0]
        guess = mistaken(rng.uniform(0.7, 1.2))
        return 0, torch.stack([guess.rot90(turns) for turns in range(4)]).mean(0)
    if draw > 0.85:  # The spectrum cannot tell a kernel from its half turn.
        guess = mistaken(1)
        return 0, guess.lerp(guess.flip(0, 1), 0.5 * (draw > 0.93))
    last = int(rng.integers(2)) + max(0, round(math.log(len(true) / 25, kernels.LEVEL_RATIO)))
    top = max(last + 2, round(math.log(len(true) / rng.uniform(3, 7), kernels.LEVEL_RATIO)))
    model = UniformModel(shapes.gaussians(torch.tensor([0.65]), torch.zeros(1, 2), 5)[0])
    for number in range(top, last - 1, -1):
        model = model if number == top else model.finer(size_at(max_size, number))
        *_, (model, _) = alternate(finest.coarser(number), model, lambda: None)
    # Little can be learned from a wholly wrong kernel, so most of those are replaced.
    shrunk = kernels.magnified(true, scale_of(last), size_at(len(true), last) + 2)
    lost = kernels.likeness(model.weights, shrunk) ** 2 < _LOST and rng.random() < 0.6
    return last, mistaken(scale_of(last)) if lost else model.weights


def _joined(parts: Sequence[Batch]) -> Batch:
    names = [field.name for field in fields(parts[0])]
    return type(parts[0])(*(torch.cat([getattr(p, n).detach() for p in parts]) for n in names))


def _untrained() -> Refiner:
    """Return a network that hardly changes what it is given."""
    network = Refiner()
    for layer in (network.latent_step.out, *network.kernel_step.outputs):
        for parameter in layer.parameters():
            parameter.data *= 0.05
    return network


def train_refiner(
    training: Corpus,
    validation: Corpus,
    output: Path,
    *,
    steps: int,
    stop: int | None = None,
    earlier: Refiner | None = None,
    seed: int = 0,
    resume: bool = False,
) -> Mapping[str, float]:
    """Train, and return the errors that runs on held-out images end with.

    An `earlier` network is trained on, more gently and on more demanding problems.
    A checkpoint holds no images, so a resumed run goes on with other ones than an unbroken run.
    """
    torch.manual_seed(seed)
    network = earlier.requires_grad_() if earlier else _untrained()
    draw = demanding_problem if earlier else problem
    # Several runs are under way at once, so that a batch mixes images and levels.
    runs: dict[int, Iterator[_Step]] = {}
    remembered: deque[tuple[KernelEquations, Truth]] = deque(maxlen=_REMEMBERED)

    def run(rng: np.random.Generator, corpus: Corpus, side: int) -> Iterator[_Step]:
        return _run(rng, draw(rng, corpus, side), network)

    def new_loss(slot: int, rng: np.random.Generator) -> Tensor:
        while (step := next(runs.get(slot, iter(())), None)) is None:
            side = int(rng.choice(_SIDES, p=_SHARES))
            runs[slot] = run(rng.spawn(1)[0], training, side)
        remembered.append((_joined([step.equations]), step.truth))
        return step.errors.loss[0] + _LATENT_WEIGHT * (step.latent_error + 2e-5).log()

    def replayed_loss(rng: np.random.Generator) -> Tensor:
        shape = remembered[int(rng.integers(len(remembered)))][0].kernel.shape
        alike = [pair for pair in remembered if pair[0].kernel.shape == shape]
        count = min(_MOST_REPLAYED, 1 + _REPLAYED_PIXELS // shape.numel())
        equations, truths = zip(
            *(alike[n] for n in rng.permutation(len(alike))[:count]), strict=True
        )
        guesses = _joined(equations).solved(network, int(rng.integers(4)), rng.random() < 0.5)
        return _joined(truths).errors(guesses).loss.sum()

    def loss(rng: np.random.Generator) -> Tensor:
        new = [new_loss(slot, rng) for slot in rng.choice(_RUNS, _NEW_STEPS, replace=False)]
        return torch.stack([*new, *(replayed_loss(rng) for _ in range(_REPLAYS))]).sum()

    @torch.no_grad()
    def validate() -> dict[str, float]:
        rngs = (np.random.default_rng([seed, 1, n]) for n in range(_VALIDATION_RUNS))
        ends = [[*run(rng, validation, _VALIDATION_SIDE)][-1].errors for rng in rngs]
        return {
            "error_db": torch.cat([end.decibels for end in ends]).mean().item(),
            "kernel_error": torch.cat([end.unlike + 0.01 for end in ends])
            .log()
            .mean()
            .exp()
            .item(),
        }

    return fit(
        network,
        loss,
        validate,
        output,
        steps=steps,
        rate=1e-3 if earlier else 1.5e-3,
        seed=seed,
        resume=resume,
        stop=stop,
    )
