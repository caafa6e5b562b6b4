"""Refit a PSF voxel by voxel, to the specimen's own structure.

No model has every streak and ring of a real PSF. Fitted to the restoration as it is, the PSF would
hardly change, since the two already explain the stack together. So the restoration is sharpened
first, as the blind methods for planes do (Cho and Lee 2009).
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.estimation.volumes.candidate import Candidate
from napari_dprior.estimation.volumes.trial import Trial
from napari_dprior.networks.volume_restorer import VolumeRestorer
from napari_dprior.restoration.richardson_lucy import RichardsonLucy, after
from napari_dprior.restoration.volume_stages import estimate_of

_ITERATIONS = 14
# Of all the light. A voxel that starts from 0 could never gain any.
_FAINTEST = 1e-9


def refitted(
    trial: Trial, restorer: VolumeRestorer, sharpening: float, check: Callable[[], None]
) -> Candidate:
    """Return the candidate whose PSFs best blur a trial's sharpened restoration into the stack."""
    crop, blur = trial.crop, trial.blur
    specimen = trial.stage.specimen.clone()
    specimen[blur.inside] = estimate_of(restorer, trial.stage, check) * crop.noise.typical
    parts = blur.shares * _sharpened(specimen, sharpening)
    # With each part of the specimen at a sum of 1, as a PSF usually is, the PSFs carry the light.
    light = parts.sum((1, 2, 3), keepdim=True) + 1e-9
    start = light * torch.fft.irfftn(torch.stack(blur.otfs), blur.shape).clamp_(min=_FAINTEST)
    pedestal = crop.background - crop.noise.black + 0.02 * crop.noise.typical
    solver = RichardsonLucy(crop, _BySpecimen(parts / light, blur.inside), pedestal=pedestal)
    factors = after(solver.iterates(start), _ITERATIONS, check) / start.clamp(min=1e-5)
    frame = blur.psfs.shape[1:]
    factors = factors.roll([side // 2 for side in frame], (1, 2, 3))[:, *map(slice, frame)]
    return trial.candidate.corrected(factors.cpu(), trial.offsets)


class _BySpecimen:
    """The `Operator` from a PSF for each part of the specimen, about the origin, to the stack."""

    def __init__(self, parts: Tensor, inside: tuple[slice, ...]) -> None:
        self._shape, self._inside = tuple(parts.shape[1:]), inside
        self._spectra = torch.fft.rfftn(parts, self._shape)

    def forward(self, image: Tensor) -> Tensor:
        spectrum = (torch.fft.rfftn(image, self._shape) * self._spectra).sum(0)
        return torch.fft.irfftn(spectrum, self._shape)[self._inside]

    def adjoint(self, image: Tensor) -> Tensor:
        spectra = torch.fft.rfftn(image, self._shape) * self._spectra.conj()
        return torch.fft.irfftn(spectra, self._shape)


def _sharpened(specimen: Tensor, amount: float) -> Tensor:
    """Subtract a share of the local mean, and give each neighbourhood its light back."""
    crests = (specimen - amount * _box_mean(specimen, 1)).clamp_(min=0) + 1e-3 * specimen
    return crests * _box_mean(specimen, 2) / (_box_mean(crests, 2) + 1e-9)


def _box_mean(volume: Tensor, radius: int) -> Tensor:
    volume = functional.pad(volume[None], (radius,) * 6, mode="circular")[0]
    for axis in range(3):
        volume = volume.unfold(axis, 2 * radius + 1, 1).mean(-1)
    return volume
