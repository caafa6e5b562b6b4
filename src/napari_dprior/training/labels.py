"""Label a trial restoration by the change that the true PSF would make to it."""

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.operators.fourier import power
from napari_dprior.operators.volume import VolumeBlur, transfer
from napari_dprior.psf.mismatch import restoring_filter

# A restoration with this squared error, relative to its variance, is labelled half right.
_TOLERANCE = 0.02
_INNER = slice(2, -2), slice(3, -3), slice(3, -3)


def unexplained(target: Tensor, estimate: Tensor) -> Tensor:
    """Return what is left of a volume, once an estimate's offset, gain and shift are fitted."""
    terms = torch.stack([estimate, *torch.gradient(estimate)]).flatten(1)
    terms, flat = (
        functional.normalize(terms - terms.mean(1, True)),
        target.flatten() - target.mean(),
    )
    amounts = torch.linalg.solve(terms @ terms.T + 1e-4 * torch.eye(4), terms @ flat)
    return (flat - amounts @ terms).view_as(target)


def classes_of(specimen: Tensor, blur: VolumeBlur, true_psf: Tensor) -> Tensor:
    """Return the probabilities of the `CLASSES`, for a specimen in the blur's frame."""
    restored = specimen[blur.inside][_INNER]
    change = unexplained(_error(specimen, blur, true_psf)[_INNER], restored)
    error = (_energies(change) / (_energies(restored) + 1e-9)).mean()
    right = _TOLERANCE / (_TOLERANCE + 1e-3 + error)
    sharper, fuller = (
        functional.cosine_similarity(change.flatten(), (part - part.mean()).flatten(), 0)
        for part in (restored - _box_mean(restored, 3), _box_mean(restored, 9))
    )
    kinds = (8 * torch.stack([sharper, -sharper, fuller])).softmax(0)
    return torch.cat([right[None], (1 - right) * kinds])


def _energies(volume: Tensor) -> Tensor:
    slopes = torch.stack([volume.diff(dim=axis).square().mean() for axis in range(3)])
    return torch.stack([volume.var(), slopes.sum()])


def _box_mean(volume: Tensor, side: int) -> Tensor:
    for axis in range(3):
        places = torch.arange(volume.shape[axis])
        near = ((places[:, None] - places).abs() <= side // 2).float()
        volume = (volume.movedim(axis, -1) @ (near / near.sum(0))).movedim(-1, axis)
    return volume


def _error(specimen: Tensor, blur: VolumeBlur, true_psf: Tensor) -> Tensor:
    """Return what must be added to the specimen for the true PSF to give the same image."""
    (used,), spectrum = blur.otfs, torch.fft.rfftn(specimen - specimen.mean())
    true = transfer(VolumeBlur(true_psf, blur.shape, (0, 0, 0)).psfs[0], blur.shape)
    # No image tells a brighter PSF from a brighter specimen.
    weights = power(spectrum).sqrt() / (power(used) + power(true) + 1e-4)
    true = true * ((weights * power(used)).sum() / (weights * power(true)).sum()).sqrt()
    change = (used - true) * restoring_filter(used, true) * spectrum
    return torch.fft.irfftn(change, blur.shape)[blur.inside]
