"""Richardson-Lucy as volumes use it: with an unmatched back-projector and Good's roughness."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from napari_dprior.operators.memory import Recycler
from napari_dprior.operators.volume import VolumeBlur, faded
from napari_dprior.restoration.richardson_lucy import Iterate, RichardsonLucy
from napari_dprior.sensor.observation import Observation


class Boost(NamedTuple):
    """The back-projector is the adjoint over two powers of the OTF. More is less stable."""

    power: float
    """Of the OTF's magnitude."""
    lateral_power: float
    """Of its largest magnitude at each lateral frequency. This mixes no planes, so it does not
    disturb the stack's first and last."""
    floor: float
    """It is added to both magnitudes."""


_CLASSIC = Boost(0.3, 0.0, 0.05)
# The penalty's weight for each unit of noise over contrast, and its share along z, y and x.
_ROUGHNESS, _MOST_ROUGHNESS, _AXIS_WEIGHTS = 0.1, 0.04, (0.6, 1, 1)
# A sharper peak is penalised no more than this curvature is, so that points may stay points.
_MOST_CURVATURE = 1.5


def volume_solver(observed: Observation, blur: VolumeBlur, boost: Boost) -> RichardsonLucy:
    """Return the solver, which works in the blur's frame."""
    boosted = []
    for psf in blur.psfs:
        # A sudden end of the PSF, once amplified, would echo the stack's own ends as false planes.
        otf = blur.transfer_of(faded(psf))
        weakness = otf.abs().add_(boost.floor).reciprocal_().mul_(1 + boost.floor)
        lateral = weakness.amin(0) ** boost.lateral_power
        boosted.append(otf.mul_(weakness.pow_(boost.power).mul_(lateral)).conj().resolve_conj())
    back_projector = functools.partial(blur.back_project, transfers=boosted)
    pedestal = max(observed.background - observed.noise.black, 0.02 * observed.noise.typical)
    return RichardsonLucy(observed, blur, pedestal=pedestal, back_projector=back_projector)


def first_estimate(observed: Observation, blur: VolumeBlur, solver: RichardsonLucy) -> Tensor:
    """Return the stack blurred once more, which extends it smoothly over the blur's frame."""
    light = (observed.values - observed.background) * observed.measured
    return blur.adjoint(light).div_(solver.sensitivity).clamp_(min=0.05 * observed.noise.typical)


def volume_iterates(
    observed: Observation, blur: VolumeBlur, smoothness: float
) -> Iterator[Iterate]:
    """Iterate steadily, as the classic restoration does. A `smoothness` of 0 has no penalty."""
    solver = volume_solver(observed, blur, _CLASSIC)
    start = first_estimate(observed, blur, solver)
    return solver.iterates(start, regulariser=roughness(smoothness * observed.noise.typical))


def roughness(noise: float) -> Callable[[Tensor], Tensor] | None:
    """Return the regulariser for this much noise over contrast."""
    weight, memory = min(_MOST_ROUGHNESS, _ROUGHNESS * noise), Recycler()
    return (lambda estimate: _curvature(estimate, memory).mul_(weight)) if weight else None


def _curvature(estimate: Tensor, memory: Recycler) -> Tensor:
    """Return ``∇²√x / √x``, minus the gradient of Good's roughness (Good and Gaskins 1971)."""
    root = torch.sqrt(estimate, out=memory.empty(estimate))
    total = memory.empty(root).zero_()
    for axis, weight in enumerate(_AXIS_WEIGHTS):
        sums, roots = total.movedim(axis, 0), root.movedim(axis, 0)
        sums[:-1].add_(roots[1:], alpha=weight)
        sums[1:].add_(roots[:-1], alpha=weight)
        for end in (0, -1):  # An end stands in for its missing neighbour.
            sums[end].add_(roots[end], alpha=weight)
    return total.div_(root).sub_(2 * sum(_AXIS_WEIGHTS)).clamp_(-_MOST_CURVATURE, 20)
