"""Getting simulated examples to a network: drawn in other processes, and shown in several views."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from napari_dprior.networks.execution import half_precision

Drawn = TypeVar("Drawn")


@dataclass(frozen=True)
class Hardware:
    """Where a training runs. This changes its speed and its rounding, but not its examples."""

    device: torch.device = torch.device("cpu")  # noqa: RUF009
    workers: int = 0
    """The processes that simulate examples, beside the one that trains. They need `fork`."""

    def drawn(
        self, draw: Callable[[np.random.Generator], Drawn], seed: Sequence[int], numbers: range
    ) -> Iterator[Drawn]:
        """Draw once for each number, with a generator that depends on it and on the seed alone."""
        draws = _Draws(draw, seed)
        if not self.workers:
            return map(draws.__getitem__, numbers)
        loader = DataLoader(
            draws,
            batch_size=None,
            sampler=numbers,
            num_workers=self.workers,
            collate_fn=lambda one: one,
            multiprocessing_context="fork",
            prefetch_factor=4,
        )
        return iter(loader)

    def half_precision(self) -> torch.autocast:
        """Return a context that uses bfloat16 where the device is quick at it."""
        if self.device.type == "cuda":
            return torch.autocast("cuda", torch.bfloat16)
        return half_precision(self.device)


@dataclass(frozen=True)
class Batching:
    """The size of a training step, in multiples of the small batch that suits a CPU."""

    draws: int = 1
    """How many times as many examples are simulated."""
    views: int = 1
    """In how many of its eight orientations each is shown. A GPU turns faster than CPUs draw."""

    def turned(self, planes: Tensor) -> Tensor:
        """Join the views of ``(batch, ..., n, n)`` along the batch. Odd views swap the axes."""
        sources = planes, planes.flip(-1)
        return torch.cat([sources[n // 4].rot90(n, (-2, -1)) for n in range(self.views)])

    def repeated(self, values: Tensor) -> Tensor:
        """Repeat ``(batch, ...)`` for each view."""
        return torch.cat([values] * self.views)


ONE_CPU, SMALL_BATCHES = Hardware(), Batching()


@dataclass(frozen=True)
class _Draws(Dataset[Drawn], Generic[Drawn]):
    draw: Callable[[np.random.Generator], Drawn]
    seed: Sequence[int]

    def __getitem__(self, number: int) -> Drawn:
        return self.draw(np.random.default_rng([*self.seed, number]))
