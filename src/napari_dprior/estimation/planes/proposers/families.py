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

from napari_dprior.estimation.planes.candidate import Candidate, Source
from napari_dprior.estimation.planes.clues import Clues
from napari_dprior.monitor import Monitor
from napari_dprior.operators import kernels
from napari_dprior.psf import pupil, shapes

_LARGEST_LENS = 55
_MOVES = 2
_IMPROVED = 2
_SPECTRUM_WEIGHT, _JUDGE_WEIGHT, _HOPELESS = 0.15, 0.6, 12.0
# In the logarithm of the area.
_WIDTH_STEP = 0.3
_LONGEST_DRIFT, _RESEMBLANCE = 18, 0.6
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

    def members(self, parameters: Tensor, max_size: int, device: torch.device) -> "Members":
        """Return the kernels for ``(count, parameters)``."""
        parameters = parameters.clamp(*torch.tensor(self.limits).T)
        last = parameters[:, parameters.shape[1] - len(self.spreads) :]
        penalties = (last / torch.tensor(self.spreads)).square().sum(1) / 2
        made = self.make(parameters.to(device), max_size)
        return Members(self, parameters, made, penalties.to(device))


@dataclass(frozen=True, eq=False)
class Members:
    """Kernels of one family."""

    family: Family
    parameters: Tensor
    kernels: Tensor
    penalties: Tensor
    """In nats, for parameters that are unusually large."""

    def candidate(self, number: int) -> Candidate:
        cutoff = self.parameters[number, 0].exp().item() if self.family.make is _lenses else None
        return Candidate(self.family.source, kernels.trimmed(self.kernels[number]), cutoff=cutoff)


def from_families(clues: Clues, monitor: Monitor) -> list[Candidate]:
    """Propose the likeliest member of each family, and the likeliest round blur of each width.

    The spectrum hardly tells a soft specimen from a wide blur, so the width is left to the score.
    """
    fit = _Fit(clues, 0, monitor)
    grids = [_surveyed(family, clues.max_size, fit.device) for family in FAMILIES]
    costs = [fit.costs(members, rough=True) for members in grids]
    least = torch.cat(costs).min().item()
    close = [cost.min().item() < least + fit.hopeless for cost in costs]
    ranks = torch.stack([cost.min() for cost in costs]).argsort().argsort().tolist()
    found = [
        fit.improved(members, cost, near and rank < _IMPROVED)
        for members, cost, near, rank in zip(grids, costs, close, ranks, strict=True)
    ]
    by_width: dict[int, tuple[float, Members, int]] = {}
    for members, cost in zip(grids, costs, strict=True):
        widths = (-members.kernels.square().sum((1, 2)).log() / _WIDTH_STEP).round().tolist()
        for number, (width, one) in enumerate(zip(widths, cost.tolist(), strict=True)):
            best = by_width.get(width, (least + fit.hopeless,))[0]
            if members.family is not DRIFT and one < best:
                by_width[width] = one, members, number
    return found + [members.candidate(number) for _, members, number in by_width.values()]


def resembling(kernel: Tensor, clues: Clues, monitor: Monitor) -> list[Candidate]:
    """Return the disc or the drift that a free form too large for their grids may really be."""
    variances, axes = torch.linalg.eigh(kernels.covariance(kernel).cpu())
    radius, length = (2 * variances.sum()).sqrt().item(), (12 * variances[1]).sqrt().item()
    if length < _LONGEST_DRIFT:
        return []
    if variances[0] > variances[1] / 3:
        family, grid = DISC, _grid(_logs(0.72 * radius, 1.28 * radius, 15), 0.0)
    else:
        angle = axes[0, 1].atan2(axes[1, 1])
        family, grid = DRIFT, _grid(_logs(0.8 * length, 1.2 * length, 9), angle, -0.7)
    fit, members = (
        _Fit(clues, len(kernel), monitor),
        family.members(grid, clues.max_size, kernel.device),
    )
    if kernels.likeness(kernel, members.kernels[len(grid) // 2]) < _RESEMBLANCE:
        return []
    return [fit.improved(members, fit.costs(members), True)]


class _Fit:
    """Fits members by their likelihood."""

    def __init__(self, clues: Clues, size: int, monitor: Monitor) -> None:
        self._clues, self._check = clues, monitor.check
        self._likelihood = clues.likelihood(size)
        self.device, self.hopeless = clues.level.observed.values.device, _HOPELESS

    def costs(self, members: Members, rough: bool = False) -> Tensor:
        """Return negative log-probabilities. The spectrum's model is rough, so it counts less."""
        self._check()
        costs = _SPECTRUM_WEIGHT * self._likelihood.spectrum.misfits(members.kernels, rough=rough)
        costs -= _JUDGE_WEIGHT * self._likelihood.judged(members.kernels).sum(0)
        if self._clues.lens and members.family.make is _lenses:
            costs = costs + self._clues.lens.penalties(members.parameters[:, :1]).to(costs)
        return costs + members.penalties

    def improved(self, members: Members, costs: Tensor, search: bool) -> Candidate:
        """Search around the best member by an evolution strategy; rings make local maxima."""
        family, number = members.family, int(costs.argmin())
        generator, steps = torch.Generator().manual_seed(0), torch.tensor(family.steps)
        middle = members.parameters[number]
        for _ in range(family.rounds if search else 0):
            moves = steps * torch.randn((_MOVES * len(steps), len(steps)), generator=generator)
            centres = torch.stack([members.parameters[number], middle])
            tried = torch.cat([centres, middle + moves, middle - moves])
            members = family.members(tried, self._clues.max_size, self.device)
            least, order = self.costs(members, rough=True).cpu().topk(5, largest=False)
            number, steps = int(order[0]), 0.6 * steps
            middle = ((least[0] - least) / (least.std() + 1e-3)).softmax(0) @ tried[order]
        return members.candidate(number)


@functools.lru_cache(maxsize=24)
def _surveyed(family: Family, max_size: int, device: torch.device) -> Members:
    return family.members(family.grid, max_size, device)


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
    _aberrated_lenses(48),
    (_CUTOFFS, (-4.5, 4.5), *[(-1.5, 1.5)] * 5),
    (0.08, *[0.17] * 6),
    (1.2, *[2 * _ABERRATION] * 5),
    rounds=3,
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
