"""Richardson-Lucy as volumes use it: with an unmatched back-projector and Good's roughness."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from napari_dprior.operators.volume import VolumeBlur
from napari_dprior.restoration.richardson_lucy import Iterate, RichardsonLucy
from napari_dprior.sensor.observation import Observation

# The back-projector is the adjoint over this power of the OTF. More is faster, and less stable.
_BOOST, _BOOST_FLOOR = 0.3, 0.05
# The penalty's weight for each unit of noise over contrast, and its share along z, y and x.
_ROUGHNESS, _MOST_ROUGHNESS, _AXIS_WEIGHTS = 0.1, 0.04, (0.6, 1, 1)
# A sharper peak is penalised no more than this curvature is, so that points may stay points.
_MOST_CURVATURE = 1.5


def volume_iterates(
    observed: Observation, blur: VolumeBlur, smoothness: float
) -> Iterator[Iterate]:
    """Iterate in the blur's frame. A `smoothness` of 0 turns the penalty off."""
    boosted = blur.otf.conj() * ((1 + _BOOST_FLOOR) / (blur.otf.abs() + _BOOST_FLOOR)) ** _BOOST
    back_projector = functools.partial(blur.back_project, transfer=boosted)
    pedestal = max(observed.background - observed.noise.black, 0.02 * observed.noise.typical)
    solver = RichardsonLucy(observed, blur, pedestal=pedestal, back_projector=back_projector)
    light = (observed.values - observed.background) * observed.measured
    start = blur.adjoint(light).div_(solver.sensitivity).clamp_(min=0.05 * observed.noise.typical)
    weight = min(_MOST_ROUGHNESS, _ROUGHNESS * smoothness * observed.noise.typical)
    regulariser = (lambda estimate: _curvature(estimate).mul_(weight)) if weight else None
    return solver.iterates(start, regulariser=regulariser)


def _curvature(estimate: Tensor) -> Tensor:
    """Return ``∇²√x / √x``, minus the gradient of Good's roughness (Good and Gaskins 1971)."""
    root = estimate.sqrt()
    total = torch.zeros_like(root)
    for axis, weight in enumerate(_AXIS_WEIGHTS):
        sums, roots = total.movedim(axis, 0), root.movedim(axis, 0)
        sums[:-1].add_(roots[1:], alpha=weight)
        sums[1:].add_(roots[:-1], alpha=weight)
        for end in (0, -1):  # An end stands in for its missing neighbour.
            sums[end].add_(roots[end], alpha=weight)
    return total.div_(root).sub_(2 * sum(_AXIS_WEIGHTS)).clamp_(-_MOST_CURVATURE, 20)
