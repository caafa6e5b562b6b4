"""Kernels with few parameters: a lens, a disc, a Gaussian and a straight drift.

Lengths and cut-offs are held as logarithms.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.estimation.candidate import Candidates, Source
from napari_dprior.operators import kernels
from napari_dprior.psf import pupil, shapes

_LARGEST_LENS = 55
_TRIALS_PER_PARAMETER = 6
_ABERRATION = 0.35


@dataclass(frozen=True, eq=False)
class Family:
    """A kind of kernel, and how to search it."""

    source: Source
    make: Callable[[Tensor, int], Tensor]
    """From ``(count, parameters)``, and the largest frame allowed, to kernels."""
    grid: Tensor
    """Members that cover the family about as evenly as users meet it."""
    limits: tuple[tuple[float, float], ...]
    steps: tuple[float, ...]
    """How far to look around a member."""
    spreads: tuple[float, ...] = ()
    """The deviations of the last parameters, which are expected near 0."""
    rounds: int = 3

    def candidates(self, members: Tensor, max_size: int, device: torch.device) -> Candidates:
        """Return the kernels of members, which pay for the size of the family."""
        members = members.clamp(*torch.tensor(self.limits).T)
        last = members[:, members.shape[1] - len(self.spreads) :]
        charges = (last / torch.tensor(self.spreads)).square().sum(1) / 2 + math.log(len(self.grid))
        members = members.to(device)
        cutoffs = members[:, 0].exp() if self.make is _lenses else None
        return Candidates(self.source, self.make(members, max_size), charges.to(device), 1, cutoffs)

    def improved(self, start: Tensor, score: Callable[[Tensor], Tensor]) -> Tensor:
        """Search around a member by an evolution strategy, as rings make many local maxima."""
        generator = torch.Generator().manual_seed(0)
        best, middle, steps = start, start, torch.tensor(self.steps)
        shape = (_TRIALS_PER_PARAMETER * len(steps) // 2, len(steps))
        for _ in range(self.rounds):
            moves = steps * torch.randn(shape, generator=generator)
            trials = torch.cat([best[None], middle[None], middle + moves, middle - moves])
            scores, order = score(trials).cpu().topk(5)
            best, steps = trials[order[0]], 0.6 * steps
            middle = ((scores - scores[0]) / (scores.std() + 1e-3)).softmax(0) @ trials[order]
        return best


@functools.lru_cache(maxsize=24)
def surveyed(family: Family, max_size: int, device: torch.device) -> Candidates:
    """Return the kernels of a family's grid."""
    return family.candidates(family.grid, max_size, device)


def near(kernel: Tensor) -> dict[Family, Tensor]:
    """Return discs and drifts of about a free-form kernel's spread, however large that is."""
    variances, axes = torch.linalg.eigh(kernels.covariance(kernel).cpu())
    radius, length = (2 * variances.sum()).sqrt().item(), (12 * variances[1]).sqrt().item()
    return {
        DISC: _grid(_logs(0.72 * radius, 1.28 * radius, 15), 0.0),
        DRIFT: _grid(_logs(0.8 * length, 1.2 * length, 9), axes[0, 1].atan2(axes[1, 1]), -0.7),
    }


def _logs(least: float, most: float, count: int) -> Tensor:
    return torch.linspace(math.log(least), math.log(most), count)


def _grid(*axes: Tensor | float) -> Tensor:
    return torch.cartesian_prod(*(torch.as_tensor(axis).view(-1) for axis in axes))


def _frame(reach: Tensor, most: int) -> int:
    return min(most, 2 * math.ceil(reach.max().item()) + 1)


def _lenses(members: Tensor, most: int) -> Tensor:
    """Cut each PSF to a frame of its own, so that it does not depend on the others."""
    cutoff = members[:, 0].exp()
    aberrations = functional.pad(members[:, 1:], (0, 7 - members.shape[1]))
    sizes = list(map(pupil.frame_size, cutoff.tolist(), aberrations.norm(dim=1).tolist()))
    psfs = pupil.plane_psf(cutoff, aberrations, min(most, _LARGEST_LENS, max(sizes)))
    inside = 2 * kernels.offsets(psfs).abs() < psfs.new_tensor(sizes)[:, None]
    psfs = psfs * inside[:, None] * inside[:, :, None]
    return psfs / psfs.sum((1, 2), keepdim=True)


def _discs(members: Tensor, most: int) -> Tensor:
    radius, rim = members.exp().T
    return shapes.discs(radius, rim, _frame(radius + rim / 2, most))


def _gaussians(members: Tensor, most: int) -> Tensor:
    reach = 3.5 * (members[:, 0] + members[:, 1:].norm(dim=1) / 2).exp()
    return shapes.gaussians(members[:, 0].exp(), members[:, 1:], _frame(reach, most))


def _streaks(members: Tensor, most: int) -> Tensor:
    length, angle, width = members[:, 0].exp(), members[:, 1], members[:, 2].exp()
    return shapes.streaks(length, angle, width, _frame(length / 2 + 3 * width, most))


def _aberrated_lenses(count: int) -> Tensor:
    aberrations = _ABERRATION * torch.randn(count, 6, generator=torch.Generator().manual_seed(0))
    return torch.cat([_logs(0.17, 0.7, count)[:, None], aberrations], 1)


_CUTOFFS = (math.log(0.08), math.log(0.9))
FOCUS = Family(Source.FOCUS, _lenses, _logs(0.1, 0.9, 24)[:, None], (_CUTOFFS,), (0.05,), rounds=2)
DEFOCUS = Family(
    Source.DEFOCUS,
    _lenses,
    _grid(_logs(0.15, 0.7, 8), torch.tensor([0.4, 0.6, 0.8, 1, 1.25, 1.5, 1.8, 2.2, 2.7])),
    (_CUTOFFS, (0.3, 4.5)),
    (0.1, 0.12),
)
ABERRATION = Family(
    Source.ABERRATION,
    _lenses,
    _aberrated_lenses(80),
    (_CUTOFFS, (-4.5, 4.5), *[(-1.5, 1.5)] * 5),
    (0.08, *[0.17] * 6),
    (1.2, *[2 * _ABERRATION] * 5),
    rounds=4,
)
DISC = Family(
    Source.DISC, _discs, _grid(_logs(1.5, 12, 24), 0.3), ((0.2, 4.3), (0, 1.5)), (0.04, 0.3)
)
GAUSSIAN = Family(
    Source.GAUSSIAN,
    _gaussians,
    _grid(_logs(0.6, 6, 20), 0.0, 0.0),
    ((-0.7, 3), (-1.3, 1.3), (-1.3, 1.3)),
    (0.08, 0.25, 0.25),
    (0.4, 0.4),
)
DRIFT = Family(
    Source.DRIFT,
    _streaks,
    _grid(_logs(4, 20, 6), torch.arange(12) * torch.pi / 12, -0.4),
    ((1, 5.3), (-7, 7), (-1.1, 1)),
    (0.1, 0.08, 0.35),
)
FAMILIES = (FOCUS, DEFOCUS, ABERRATION, DISC, GAUSSIAN, DRIFT)
