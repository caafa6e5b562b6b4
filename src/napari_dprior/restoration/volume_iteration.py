"""Richardson-Lucy as volumes use it: with an unmatched back-projector and Good's roughness."""

import functools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from napari_dprior.operators.fourier import power
from napari_dprior.operators.memory import by_slabs
from napari_dprior.operators.volume import VolumeBlur, faded
from napari_dprior.restoration.richardson_lucy import MIN_SENSITIVITY, Iterate, RichardsonLucy
from napari_dprior.sensor.observation import Observation

_CLASSIC_BOOST = (0.3, 0.0, 0.05)
# The penalty's weight for each unit of noise over contrast, and its share along z, y and x.
_ROUGHNESS, _MAX_ROUGHNESS, _AXIS_WEIGHTS = 0.1, 0.04, (0.6, 1, 1)
# A sharper peak is penalised no more than this curvature is, so that points may stay points.
_MAX_CURVATURE = 1.5


def volume_iterates(
    observed: Observation, blur: VolumeBlur, smoothness: float
) -> Iterator[Iterate]:
    """Iterate steadily, as the classic restoration does. A `smoothness` of 0 has no penalty."""
    back_projector = boosted_back_projector(blur, *_CLASSIC_BOOST)
    pedestal = pedestal_of(observed)
    solver = RichardsonLucy(observed, blur, pedestal=pedestal, back_projector=back_projector)
    weight = min(_MAX_ROUGHNESS, _ROUGHNESS * smoothness * observed.noise.typical)
    return solver.iterates(
        first_estimate(observed, blur),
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
