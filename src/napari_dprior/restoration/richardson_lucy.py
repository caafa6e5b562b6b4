"""Poisson maximum likelihood in any number of dimensions (Richardson 1972; Lucy 1974)."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from napari_dprior.operators.fourier import power
from napari_dprior.operators.planes import Operator
from napari_dprior.operators.volume import Recycler, VolumeBlur, by_slabs, faded, slabs
from napari_dprior.sensor.noise import local_level
from napari_dprior.sensor.observation import Observation

_MAX_MOMENTUM = 0.95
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
                momentum = min(_MAX_MOMENTUM, iteration / (iteration + 3))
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


def estimate_after(iterates: Iterator[Iterate], count: int, check: Callable[[], None]) -> Tensor:
    """Return the estimate after `count` iterations."""
    for _ in itertools.islice(iterates, count - 1):
        check()
    return next(iterates).estimate


_HELD_OUT_EVERY = 7
_PATIENCE = 4


class Stop(NamedTuple):
    """The best iteration, and its squared error on the held-out values."""

    error: float
    iterations: int


def cross_validate(
    observed: Observation,
    iterate: Callable[[Observation], Iterator[Iterate]],
    most: int,
    least_progress: float,
    check: Callable[[], None],
) -> Stop:
    """Iterate on most lines of the image, and stop where the other lines are predicted best.

    Each further iteration must lower the error by the share `least_progress`.
    """
    held_out = _held_out_lines(observed)
    weights = held_out / observed.noise.deviation(local_level(observed.values)).square()
    iterates = itertools.islice(iterate(observed.weighted(1 - held_out)), most)
    best = Stop(math.inf, 1)
    for number, (_, reblurred) in enumerate(iterates, 1):
        check()
        error = (observed.residual(reblurred + observed.background).square() * weights).sum().item()
        if error < best.error * (1 - least_progress * (number - best.iterations)):
            best = Stop(error, number)
        if number >= best.iterations + _PATIENCE:
            break
    return best


def _held_out_lines(observed: Observation) -> Tensor:
    """Hold out whole lines along the scan, since noise is correlated along it."""
    mask = torch.zeros(observed.values.shape, device=observed.values.device)
    down, across = observed.noise.colour
    for number, plane in enumerate(mask.view(-1, *observed.shape)):
        first = 3 * (number + 1) % _HELD_OUT_EVERY  # Neighbouring planes lose different lines.
        (plane.T if down > across else plane)[first::_HELD_OUT_EVERY] = 1
    return mask


_CLASSIC_BOOST = (0.3, 0.0, 0.05)
# The penalty's weight for each unit of noise over contrast, and its share along z, y and x.
_ROUGHNESS, _MAX_ROUGHNESS, _AXIS_WEIGHTS = 0.1, 0.04, (0.6, 1, 1)
# A sharper peak is penalised no more than this curvature is, so that points may stay points.
_MAX_CURVATURE = 1.5


def volume_iterates(
    observed: Observation, blur: VolumeBlur, smoothness: float, start: Tensor | None = None
) -> Iterator[Iterate]:
    """Iterate steadily, as the classic restoration does. A `smoothness` of 0 has no penalty."""
    back_projector = boosted_back_projector(blur, *_CLASSIC_BOOST)
    pedestal = pedestal_of(observed)
    solver = RichardsonLucy(observed, blur, pedestal=pedestal, back_projector=back_projector)
    weight = min(_MAX_ROUGHNESS, _ROUGHNESS * smoothness * observed.noise.typical)
    return solver.iterates(
        first_estimate(observed, blur) if start is None else start,
        regulariser=(lambda estimate: curvature(estimate).mul_(weight)) if weight else None,
    )


def boosted_back_projector(
    blur: VolumeBlur, exponent: float | Tensor, lateral: float | Tensor, floor: float | Tensor
) -> Callable[[Tensor], Tensor]:
    """Return the adjoint over two powers of the OTF. Higher ones are quicker, and less stable.

    `exponent` is that of the OTF's magnitude. `lateral` is that of its largest magnitude at each
    lateral frequency, which mixes no planes, and so does not disturb the stack's first and last.
    `floor` is added to both magnitudes.
    """

    def boost(rows: Tensor) -> tuple[Tensor]:
        strength = ((power(rows).sqrt() + floor) / (1 + floor)).log()
        return (rows.conj() * (-exponent * strength - lateral * strength.amax(1, True)).exp(),)

    # A sudden end of the PSF, once amplified, would echo the stack's own ends as false planes.
    otfs = (blur.transfer_of(faded(psf)).transpose(0, 1) for psf in blur.psfs)
    transfers = [by_slabs(boost, [otf])[0].transpose(0, 1) for otf in otfs]
    return functools.partial(blur.back_project, transfers=transfers)


def pedestal_of(observed: Observation) -> float:
    """Return the variance of an empty region, in units of the signal."""
    return max(observed.background - observed.noise.black, 0.02 * observed.noise.typical)


def first_estimate(observed: Observation, blur: VolumeBlur) -> Tensor:
    """Return the stack blurred once more, which extends it smoothly over the blur's frame."""
    light = (observed.values - observed.background) * observed.measured
    sensitivity = blur.adjoint(observed.measured).clamp_(min=MIN_SENSITIVITY)
    return blur.adjoint(light).div_(sensitivity).clamp_(min=0.05 * observed.noise.typical)


def curvature(estimate: Tensor) -> Tensor:
    """Return ``∇²√x / √x``, minus the gradient of Good's roughness (Good and Gaskins 1971)."""
    root = estimate.sqrt()
    total = torch.zeros_like(root)
    for axis, weight in enumerate(_AXIS_WEIGHTS):
        # An end stands in for its missing neighbour.
        steps = root.diff(dim=axis)
        total.narrow(axis, 0, steps.shape[axis]).add_(steps, alpha=weight)
        total.narrow(axis, 1, steps.shape[axis]).sub_(steps, alpha=weight)
    return total.div_(root).clamp_(-_MAX_CURVATURE, 20)
