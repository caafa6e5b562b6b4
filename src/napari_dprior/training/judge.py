"""Train the judge to pick an image's true kernel from among many."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.networks.judge import Judge, describe_kernels
from napari_dprior.operators.kernels import framed
from napari_dprior.simulation.corpus import Corpus
from napari_dprior.simulation.kernels import Array
from napari_dprior.simulation.mistakes import mistaken_pair
from napari_dprior.simulation.scenarios import any_kernel, scenario
from napari_dprior.training.feeding import ONE_CPU, SMALL_BATCHES, Batching, Hardware
from napari_dprior.training.loop import fit

_KERNELS = 16000
_RIVALS = 1000
_SIDES_AND_BATCHES = ((78, 24), (110, 14), (110, 14), (174, 7))
_VALIDATION_BATCHES = 60


class _Batch(NamedTuple):
    planes: Tensor
    kernels: Tensor
    """The kernel of each plane, as the judge is shown it."""
    rivals: Tensor
    """The numbers of other kernels."""


def train_judge(
    training: Corpus,
    validation: Corpus,
    output: Path,
    *,
    steps: int,
    width: int = 16,
    seed: int = 0,
    resume: bool = False,
    batching: Batching = SMALL_BATCHES,
    hardware: Hardware = ONE_CPU,
) -> Mapping[str, float]:
    """Train from scratch, and return the nats that an image tells about its kernel."""
    torch.manual_seed(seed)
    network, device = Judge(width).to(hardware.device), hardware.device
    true, shown, rows = zip(*hardware.drawn(_kernel, (seed, 1), range(_KERNELS)), strict=True)
    described, size = torch.from_numpy(np.concatenate(rows)).to(device), max(map(len, shown))

    def draw(corpus: Corpus, draws: int, rng: np.random.Generator) -> _Batch:
        side, count = _SIDES_AND_BATCHES[rng.integers(len(_SIDES_AND_BATCHES))]
        own = rng.integers(len(true), size=draws * count)
        planes = np.stack([scenario(rng, corpus, true[n], side).seen for n in own])
        kernels = torch.stack([framed(torch.from_numpy(shown[n]), size) for n in own])
        rivals = rng.integers(len(true), size=_RIVALS - 1)
        return _Batch(torch.from_numpy(planes)[:, None], kernels, torch.from_numpy(rivals))

    def surprises(batch: _Batch, batching: Batching) -> Tensor:
        """Return the cross-entropy by profile alone, and with the shape, above chance."""
        planes, kernels, rivals = (part.to(device) for part in batch)
        with hardware.half_precision():
            images = network.describe_images(batching.turned(planes))
        own = network(images, describe_kernels(batching.turned(kernels))).diagonal(0, 1, 2)
        profile, shape = torch.cat([own[..., None], network(images, described[rivals])], 2)
        right = rivals.new_zeros(len(images))
        losses = [functional.cross_entropy(s, right) for s in (profile, profile.detach() + shape)]
        return torch.stack(losses) - np.log(_RIVALS)

    held_out = partial(draw, validation, 1)
    checks = list(hardware.drawn(held_out, (seed, 2), range(_VALIDATION_BATCHES)))

    @torch.no_grad()
    def validate() -> dict[str, float]:
        nats = -torch.stack([surprises(batch, SMALL_BATCHES) for batch in checks])
        return dict(zip(("profile_nats", "total_nats"), nats.mean(0).tolist(), strict=True))

    def loss(batch: _Batch) -> Tensor:
        by_profile, with_shape = surprises(batch, batching)
        return by_profile + 0.4 * with_shape

    batches = partial(hardware.drawn, partial(draw, training, batching.draws), (seed,))
    return fit(
        network, batches, loss, validate, output, steps=steps, rate=2e-3, seed=seed, resume=resume
    )


def _kernel(rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Return a true kernel, the one that the judge is shown for it, and that one's description."""
    kind, true = any_kernel(rng, shaken=0.12)
    shown = true
    # An estimate is never exact, so some kernels are shown a little wrong.
    if kind != "lens" and len(true) > 1 and rng.random() < 0.4:
        true, shown = mistaken_pair(rng, true, 0.4)
    return true, shown, describe_kernels(torch.from_numpy(shown)[None]).numpy()
