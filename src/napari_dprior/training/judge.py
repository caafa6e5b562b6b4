"""Train the judge to pick an image's true kernel from among many."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.networks.execution import half_precision
from napari_dprior.networks.judge import Judge, describe_kernels
from napari_dprior.simulation.corpus import Corpus
from napari_dprior.simulation.mistakes import mistaken_pair
from napari_dprior.simulation.scenarios import any_kernel, scenario
from napari_dprior.training.loop import fit

_KERNELS = 12000
_RIVALS = 1000
_SIDES_AND_BATCHES = ((78, 24), (78, 24), (110, 12))
_VALIDATION_BATCHES = 30


def train_judge(
    training: Corpus,
    validation: Corpus,
    output: Path,
    *,
    steps: int,
    seed: int = 0,
    resume: bool = False,
) -> Mapping[str, float]:
    """Train from scratch, and return the nats that an image tells about its kernel."""
    torch.manual_seed(seed)
    network, rng = Judge(), np.random.default_rng(seed)
    # An estimate is never exact, so some kernels are shown to the judge a little wrong.
    drawn = (any_kernel(rng) for _ in range(_KERNELS))
    pairs = [
        mistaken_pair(rng, kernel, 0.4)
        if kind != "lens" and len(kernel) > 1 and rng.random() < 0.4
        else (kernel, kernel)
        for kind, kernel in drawn
    ]
    pool = [true for true, _ in pairs]
    described = torch.cat([describe_kernels(torch.from_numpy(shown)[None]) for _, shown in pairs])

    def surprises(rng: np.random.Generator, corpus: Corpus) -> Tensor:
        """Return the cross-entropy by profile alone, and with the shape, above chance."""
        side, count = _SIDES_AND_BATCHES[rng.integers(len(_SIDES_AND_BATCHES))]
        drawn = rng.integers(len(pool), size=_RIVALS)
        planes = np.stack([scenario(rng, corpus, pool[n], side).seen for n in drawn[:count]])
        with half_precision(described.device):
            images = network.describe_images(torch.from_numpy(planes)[:, None])
        profile, shape = network(images, described[drawn])
        right = torch.arange(count)
        losses = [functional.cross_entropy(s, right) for s in (profile, profile.detach() + shape)]
        return torch.stack(losses) - np.log(_RIVALS)

    @torch.no_grad()
    def validate() -> dict[str, float]:
        rng = np.random.default_rng(seed)
        nats = -torch.stack([surprises(rng, validation) for _ in range(_VALIDATION_BATCHES)])
        return dict(zip(("profile_nats", "total_nats"), nats.mean(0).tolist(), strict=True))

    def loss(rng: np.random.Generator) -> Tensor:
        return surprises(rng, training) @ torch.tensor([1.0, 0.4])

    return fit(network, loss, validate, output, steps=steps, rate=2e-3, seed=seed, resume=resume)
