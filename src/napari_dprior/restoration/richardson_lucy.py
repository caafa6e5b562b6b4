"""Poisson maximum likelihood in any number of dimensions (Richardson 1972; Lucy 1974)."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from napari_dprior.operators.memory import Recycler, slabs
from napari_dprior.operators.protocol import Operator
from napari_dprior.sensor.observation import Observation

_MOST_MOMENTUM = 0.95
# Limits on the change of a value in one update, and in the extrapolation that follows it.
_UPDATE_LIMITS, _EXTRAPOLATION_LIMITS = (0.1, 5), (0.2, 2)
# Where less of a value's light was measured than this, its update is damped.
_DAMPED_SENSITIVITY, MIN_SENSITIVITY = 0.1, 0.02
_TINY = 1e-6


class Iterate(NamedTuple):
    """The state after one iteration. Neither part includes the background."""

    estimate: Tensor
    reblurred: Tensor
    """The blur of the point that the iteration started from."""


class RichardsonLucy:
    """The update ``x <- x (1 + B(r / (K x + pedestal)) / Kᵀ measured)``, for the residual ``r``.

    Written with the residual, it ignores missing values and takes saturated ones as lower bounds.
    Dividing by the sensitivity ``Kᵀ measured`` lets the estimate extend beyond the image, so that
    the border does not ring (Bertero and Boccacci 2005).

    Parameters
    ----------
    observed, blur
        The data and ``K``.
    pedestal
        The variance of an empty region, in units of the signal. By default it is the light that
        the background adds. More than that no longer keeps the sum of a few photons.
    back_projector
        ``B``, by default ``Kᵀ``. An unmatched one that amplifies weak frequencies converges in
        fewer iterations (Guo et al. 2020).
    """

    def __init__(
        self,
        observed: Observation,
        blur: Operator,
        *,
        pedestal: Tensor | float | None = None,
        back_projector: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self._observed, self._blur = observed, blur
        self._back_project = back_projector or blur.adjoint
        if pedestal is None:
            pedestal = max(observed.background - observed.noise.black, _TINY)
        self._pedestal, self._memory = pedestal, Recycler()
        self._step = step_sizes(
            blur.adjoint(observed.measured), back_projector and back_projector(observed.measured)
        )

    def update(self, estimate: Tensor) -> tuple[Tensor, Tensor]:
        """Return the factor that one iteration multiplies an estimate by, and its blur."""
        reblurred = self._blur.forward(estimate).clamp_(min=0)
        total = torch.add(reblurred, self._observed.background, out=self._memory.empty(reblurred))
        ratio = self._observed.residual(total, out=total)
        total = torch.add(reblurred, self._pedestal, out=self._memory.empty(reblurred))
        ratio.div_(total).clamp_(min=-1)
        return self._back_project(ratio).mul_(self._step).add_(1), reblurred

    def iterates(
        self,
        start: Tensor,
        *,
        accelerated: bool = True,
        regulariser: Callable[[Tensor], Tensor] | None = None,
    ) -> Iterator[Iterate]:
        """Iterate without end from a positive `start`.

        Acceleration extrapolates the logarithm of the estimate, after Biggs and Andrews (1997).
        Its momentum depends on the iteration alone, so that blocks agree where they meet.
        `regulariser` returns minus the gradient of a penalty, which is added to the factor.
        """
        estimate = ahead = start
        del start  # A large volume would otherwise stay in memory to the end.
        for iteration in itertools.count():
            factor, reblurred = self.update(ahead)
            if regulariser is not None:
                factor += regulariser(ahead)
            for part, before in slabs(factor, ahead):
                part.clamp_(*_UPDATE_LIMITS).mul_(before).clamp_(min=_TINY)
            previous, estimate, ahead = estimate, factor, factor
            yield Iterate(estimate, reblurred)
            if accelerated:
                momentum = min(_MOST_MOMENTUM, iteration / (iteration + 3))
                ahead = self._memory.empty(estimate)
                for change, now, before in slabs(ahead, estimate, previous):
                    torch.div(now, before, out=change).clamp_(*_EXTRAPOLATION_LIMITS)
                    change.log_().mul_(momentum).exp_().mul_(now)
            del previous, reblurred


def step_sizes(sensitivity: Tensor, unmatched: Tensor | None) -> Tensor:
    """Return ``1 / Kᵀ measured``, given that and ``B measured``. Both are overwritten."""
    if unmatched is None:
        return sensitivity.clamp_(min=_DAMPED_SENSITIVITY).reciprocal_()
    # A value that the data reaches mostly through B's negative lobes would diverge.
    share = unmatched.div_(sensitivity.clamp_(min=MIN_SENSITIVITY)).sub_(0.5).mul_(4).clamp_(0, 1)
    return share.div_(sensitivity.clamp_(min=_DAMPED_SENSITIVITY))


def after(iterates: Iterator[Iterate], count: int, check: Callable[[], None]) -> Tensor:
    """Return the estimate after `count` iterations."""
    for _ in itertools.islice(iterates, count - 1):
        check()
    return next(iterates).estimate
