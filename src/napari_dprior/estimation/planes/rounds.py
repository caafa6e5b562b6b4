"""The two ways to take a candidate one round further.

The refiner alone suits dim and soft images. On hard edges it stalls short of the truth, and so
does the L0 term alone. Their errors differ, so the mean of their kernels is better than either.
"""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from napari_dprior.estimation.planes import refinement
from napari_dprior.estimation.planes.candidate import Candidate
from napari_dprior.estimation.planes.clues import Clues
from napari_dprior.estimation.planes.pyramid import (
    alternate,
    kernel_at,
    levels_to_spare,
    scale_of,
    size_at,
)
from napari_dprior.operators import kernels
from napari_dprior.operators.uniform import UniformModel

Round = Callable[[Candidate, Clues, Callable[[], None]], Candidate]

_STEPS = 2


def by_refiner(candidate: Candidate, clues: Clues, check: Callable[[], None]) -> Candidate:
    """Take the refiner's steps."""
    work = _Work(candidate, clues, check)
    kernel = work.shrunk(candidate.kernel)
    for turn in range(candidate.steps, candidate.steps + _STEPS):
        kernel = work.stepped(kernel, turn)
    return replace(candidate, kernel=work.finished(kernel), steps=candidate.steps + _STEPS)


def with_l0_term(candidate: Candidate, clues: Clues, check: Callable[[], None]) -> Candidate:
    """Run the pyramid's iterations before each of those steps, and average all the kernels."""
    work = _Work(candidate, clues, check)
    found = [work.shrunk(candidate.kernel)]
    for turn in range(candidate.steps, candidate.steps + _STEPS):
        found.append(work.alternated(found[-1]))
        found.append(work.stepped(found[-1], turn))
    kernel = work.finished(kernels.blended([(kernel, 1.0) for kernel in found[:0:-1]]))
    steps, passes = candidate.steps + _STEPS, candidate.l0_passes + _STEPS
    return replace(candidate, kernel=kernel, steps=steps, l0_passes=passes)


class _Work:
    """Steps at the level that suits a candidate: the finest, unless the kernel is broad."""

    def __init__(self, candidate: Candidate, clues: Clues, check: Callable[[], None]) -> None:
        self._number = max(0, levels_to_spare(candidate.kernel) - 1)
        self._level, self._refiner = clues.level.coarser(self._number), clues.networks.refiner
        self._frame, self._check = size_at(clues.max_size, self._number) + 4, check

    def shrunk(self, kernel: Tensor) -> Tensor:
        return kernel_at(kernel, self._number)

    def stepped(self, kernel: Tensor, turn: int) -> Tensor:
        return refinement.stepped(
            self._level, kernel, turn, self._frame, self._refiner, self._check
        )

    def alternated(self, kernel: Tensor) -> Tensor:
        model = UniformModel(refinement.with_room(kernel, self._frame))
        *_, (model, _) = alternate(self._level.cropped(model.size), model, self._check)
        return model.weights

    def finished(self, kernel: Tensor) -> Tensor:
        kernel = refinement.with_room(kernel, self._frame)
        return kernels.trimmed(kernels.at_full_scale(kernel, scale_of(self._number)))
