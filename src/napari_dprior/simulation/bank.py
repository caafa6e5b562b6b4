"""Scenes and kernels that are made beforehand, and kept on the device that trains."""

from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from napari_dprior.networks.estimator import KINDS
from napari_dprior.operators import kernels
from napari_dprior.simulation import blurs, scenes
from napari_dprior.simulation.corpus import Corpus

Choice = TypeVar("Choice")

_SPECIMEN_SHARE = 0.58
_CHUNK = 16
# A kernel fits a frame that leaves out no more of it than this on any side.
_TAIL = 0.004


class Draw(NamedTuple):
    """A batch of sharp scenes and their blurs, a row for each."""

    scene: Tensor
    kernel: Tensor
    is_specimen: Tensor
    kind: Tensor
    """An index into `KINDS`."""
    cutoff: Tensor
    """Of the microscope's lens, or 0."""


@dataclass(frozen=True)
class Bank:
    """Each tensor has a row for every scene or kernel. Even ones are for specimens."""

    scenes: Tensor
    kernels: Tensor
    traits: Tensor
    """Each kernel's kind, its cut-off and the side of the frame that it needs."""

    @classmethod
    def of(
        cls,
        corpus: Corpus,
        counts: tuple[int, int],
        side: int,
        size: int,
        device: torch.device,
        ambiguous: float = 0,
    ) -> "Bank":
        """Make so many scenes of this `side`, and so many kernels of up to this `size`.

        The `ambiguous` share of the specimens and their lenses is of the kinds whose softness is
        hardest to tell apart.
        """
        tasks = [
            (make, length, first, ambiguous)
            for make, length, count in ((_scene, side, counts[0]), (_kernel, size, counts[1]))
            for first in range(0, count, _CHUNK)
        ]
        # Starting processes takes seconds, which only a large bank repays.
        if counts[0] < 500 or torch.get_num_threads() == 1:
            chunks = [_chunk(task, corpus) for task in tasks]
        else:
            with ProcessPoolExecutor(
                torch.get_num_threads(), None, _start_worker, (corpus,)
            ) as pool:
                chunks = list(pool.map(_chunk, tasks))
        split = -(-counts[0] // _CHUNK)
        parts = [*zip(*chunks[:split], strict=True), *zip(*chunks[split:], strict=True)]
        return cls(*(torch.cat([torch.from_numpy(a).to(device) for a in part]) for part in parts))

    def fitting(self, size: int) -> "Bank":
        """Keep the kernels that fit a smaller frame."""
        rows = [n + 2 * (self.traits[n::2, 2] <= size).nonzero()[:, 0] for n in (0, 1)]
        kept = torch.stack([one[: min(map(len, rows))] for one in rows], 1).flatten()
        return Bank(self.scenes, kernels.framed(self.kernels[kept], size), self.traits[kept])

    def draw(self, count: int, side: int, sharp_share: float = 0) -> Draw:
        """Return random crops and kernels, each in a random one of its eight orientations.

        The `sharp_share` loses its blur, beside those that have none in the bank.
        """
        device = self.scenes.device
        is_specimen = torch.rand(count, device=device) < _SPECIMEN_SHARE

        def rows(of: Tensor) -> Tensor:
            return 2 * torch.randint(len(of) // 2, (count,), device=device) + ~is_specimen

        corners = torch.randint(self.scenes.shape[-1] - side + 1, (2, count, 1), device=device)
        down, across = corners + torch.arange(side, device=device)
        scene = self.scenes[rows(self.scenes)[:, None, None], down[..., None], across[:, None]]
        chosen = rows(self.kernels)
        kernel, (kind, cutoff, _) = _turned(self.kernels[chosen]), self.traits[chosen].T
        blurred = torch.rand(count, device=device) >= sharp_share
        dot = kernels.identity(kernel.shape[-1], device)
        kernel = (kernel / kernel.sum((2, 3), True)).where(blurred.view(-1, 1, 1, 1), dot)
        kind, cutoff = kind * blurred, cutoff * blurred
        return Draw(_turned(scene), kernel, is_specimen.view(-1, 1, 1, 1), kind.long(), cutoff)


def _turned(squares: Tensor) -> Tensor:
    down, across, over = torch.rand(3, len(squares), 1, 1, device=squares.device) < 0.5
    squares = torch.where(down, squares.flip(1), squares)
    squares = torch.where(across, squares.flip(2), squares)
    return torch.where(over, squares.mT, squares)[:, None].float().contiguous()


def _chosen(rng: np.random.Generator, shares: Mapping[Choice, float]) -> Choice:
    return list(shares)[rng.choice(len(shares), p=list(shares.values()))]


def _scene(
    rng: np.random.Generator, corpus: Corpus, side: int, picture: int, ambiguous: bool
) -> list[Any]:
    shares = scenes.PICTURES if picture else scenes.AMBIGUOUS if ambiguous else scenes.SPECIMENS
    scene = (scenes.as_given if corpus.stands_alone else _chosen(rng, shares))(rng, corpus, side)
    return [scene.clip(0, 1000).astype(np.float16)]


def _kernel(
    rng: np.random.Generator, corpus: Corpus, size: int, picture: int, ambiguous: bool
) -> list[Any]:
    shares = blurs.OF_PICTURES if picture else blurs.AMBIGUOUS if ambiguous else blurs.OF_SPECIMENS
    blur = _chosen(rng, shares)(rng, size)
    values = np.pad(blur.kernel / blur.kernel.max(), size // 2).astype(np.float32)
    shift = len(values) // 2 - np.round(ndimage.center_of_mass(values)).astype(int)
    kernel = torch.from_numpy(np.roll(values, shift, (0, 1)))
    # The faint rings of a lens reach far, and may be cut off.
    reach = kernels.reach(kernel, 8 * _TAIL if blur.cutoff else _TAIL)
    traits = np.array([KINDS.index(blur.kind), blur.cutoff, 2 * reach + 3], np.float32)
    return [kernels.framed(kernel, size).half().numpy(), traits]


_of_worker: list[Corpus] = []


def _start_worker(corpus: Corpus) -> None:
    torch.set_num_threads(1)
    _of_worker.append(corpus)


def _chunk(task: tuple[Any, int, int, float], corpus: Corpus | None = None) -> list[Any]:
    make, length, first, ambiguous = task
    corpus = corpus or _of_worker[0]
    rng = np.random.default_rng([corpus.seed, length, first])
    made = [
        make(rng, corpus, length, number % 2, number < ambiguous * _CHUNK)
        for number in range(_CHUNK)
    ]
    return [np.stack(part) for part in zip(*made, strict=True)]
