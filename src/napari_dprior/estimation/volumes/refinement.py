"""Gauss-Newton steps on a microscope's parameters, from a trial restoration.

A restoration has no negative light, so with the wrong aberrations it cannot explain the stack,
and the residual says how to change them. That does not work for the PSF's size: a narrower PSF
always fits better (Levin et al. 2009). So the size follows the classifier instead.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from napari_dprior.array_types import Index, Pixels
from napari_dprior.estimation.volumes.candidate import Model
from napari_dprior.estimation.volumes.constants import Constants
from napari_dprior.estimation.volumes.statistics import spectrum
from napari_dprior.estimation.volumes.trial import Trial
from napari_dprior.networks.volume_restorer import VolumeRestorer
from napari_dprior.operators.volume import frequencies, transfer
from napari_dprior.psf import fitting, parameters
from napari_dprior.psf.microscope import Microscope
from napari_dprior.psf.mismatch import restoring_filter
from napari_dprior.psf.parameters import Parameter
from napari_dprior.psf.widths import extents
from napari_dprior.restoration.volume_stages import estimate_of

_MOST_FREQUENCIES = 2**15


@dataclass(frozen=True)
class Slopes:
    """What one spread of each free parameter changes.

    They take most of a step's time and change slowly, so several steps share them.
    """

    shape: Index
    """Of the frame that the spectra are taken in. A later trial's may differ."""
    chosen: Tensor
    """The frequencies that hold most of the restoration."""
    inverse: Tensor
    """The restoring filter at those frequencies."""
    otf: Tensor
    """``(parameters, depths, frequencies)``, relative to the OTF."""
    extents: Tensor
    """``(parameters, 6)``, at the middle depth."""


def slopes_at(trial: Trial, constants: Constants) -> Slopes:
    """Differentiate a trial's model."""
    model, blur = _model(trial), trial.blur
    middle, frame = len(blur.otfs) // 2, tuple(blur.psfs.shape[1:])
    inverses = [restoring_filter(otf) for otf in blur.otfs]
    weights = _weights(frequencies(blur.shape, blur.psfs.device), model, constants)
    passed = spectrum(trial.stage.volumes[2], blur.shape) * blur.otfs[middle] * inverses[middle]
    strength = (passed.abs() * weights).flatten()
    chosen = strength.topk(min(_MOST_FREQUENCIES, len(strength)), sorted=False).indices

    def slopes(free: Sequence[Parameter], depth: int) -> Tensor:
        inverse = inverses[depth].flatten()[chosen]

        def measures(microscope: Microscope) -> Tensor:
            psf = microscope.deeper(trial.offsets[depth]).psf(frame).to(inverse.device)
            return torch.cat([transfer(psf, blur.shape).flatten()[chosen] * inverse, extents(psf)])

        return fitting.derivatives(measures, model.microscope, free)

    otf, sizes = slopes(model.free, middle).tensor_split([len(chosen)], 1)
    # Only the parameters of the depth itself act differently at each depth.
    otf = torch.stack([otf] * len(inverses), 1)
    if rows := [n for n, parameter in enumerate(model.free) if parameter in parameters.OF_DEPTH]:
        for depth in set(range(len(inverses))) - {middle}:
            otf[rows, depth] = slopes([model.free[n] for n in rows], depth)[:, : len(chosen)]
    return Slopes(blur.shape, chosen, inverses[middle].flatten()[chosen], otf, sizes.real)


def stepped(
    trial: Trial, slopes: Slopes, restorer: VolumeRestorer | None, constants: Constants
) -> Model:
    """Return the model after one step. With a restorer, the residual is that of its estimate."""
    model = _model(trial)
    sizes = np.array([parameter in parameters.OF_SIZE for parameter in model.free])
    step = np.zeros(len(sizes))

    def solve(rows: Pixels, changes: Tensor, wanted: Tensor, prior: float) -> None:
        free = list(itertools.compress(model.free, rows))
        curvature = (changes @ changes.T).cpu().double().numpy()
        curvature += prior * (1 + constants.damping) * np.eye(len(free))
        pull = (changes @ wanted).cpu().double().numpy() - prior * np.array(model.apart)[rows]
        step[rows] = fitting.best_step(curvature, pull, model.microscope, free)

    changes, residual = _spectral_equations(trial, slopes, restorer, constants)
    solve(~sizes, changes[~sizes], constants.step * residual, constants.prior)
    if trial.judgement is not None:
        growth = constants.size_step * trial.judgement.growth
        solve(sizes, slopes.extents[sizes], growth, constants.size_prior)
    return replace(model, microscope=parameters.moved(model.microscope, model.free, step.tolist()))


def _spectral_equations(
    trial: Trial, slopes: Slopes, restorer: VolumeRestorer | None, constants: Constants
) -> tuple[Tensor, Tensor]:
    """Return what each parameter would add to the blurred specimen, and what is missing from it.

    Both are restored, and in units of the specimen's norm.
    """
    model, crop, blur, stage = _model(trial), trial.crop, trial.blur, trial.stage
    specimen = stage.specimen.clone()
    if restorer is not None:
        specimen[blur.inside] = estimate_of(restorer, stage, lambda: None) * crop.noise.typical
    residual = crop.residual(blur.forward(specimen) + crop.background)
    chosen = frequencies(slopes.shape, specimen.device).flatten(1)[:, slopes.chosen]
    weights = _weights(chosen, model, constants)

    def weighted(volume: Tensor) -> Tensor:
        return spectrum(volume, slopes.shape).flatten()[slopes.chosen] * weights

    shares = blur.by_plane(torch.eye(len(trial.offsets), device=specimen.device)).T
    centred = specimen[blur.inside] - specimen[blur.inside].mean()
    parts = torch.stack([weighted(centred * share[:, None, None]) for share in shares])
    whole = parts.sum(0)
    # Turned by the specimen's phase, a real part changes the OTF's magnitude, and an imaginary
    # part its phase.
    turn = whole.sgn().conj() / whole.abs().norm().clamp(min=1e-20)
    changes = (slopes.otf * parts).sum(1) * turn
    # The magnitude is biased alike in all directions, so it may decide only the asymmetries.
    changes.real[[parameter not in parameters.ASYMMETRIES for parameter in model.free]] = 0
    # No stack tells a gain or a shift of the PSF from one of the specimen.
    nuisances = fitting.as_real(torch.cat([whole[None], 1j * chosen * whole]) * turn)
    # A background that bleaches fits no PSF, and would favour any aberration that mimics it.
    missing = weighted(residual - residual.mean((1, 2), True)) * slopes.inverse * turn
    return fitting.without(fitting.as_real(changes), nuisances), fitting.as_real(missing[None])[0]


def _model(trial: Trial) -> Model:
    assert isinstance(trial.candidate.blur, Model)
    return trial.candidate.blur


def _weights(places: Tensor, model: Model, constants: Constants) -> Tensor:
    """Weight frequencies. Broad bodies hold most of the power, and tell the least of the PSF."""
    lens = model.microscope
    z, y, x = places
    squared = (z / min(lens.axial, 0.5)) ** 2 + (y**2 + x**2) / min(lens.cutoff, 0.5) ** 2
    return (squared + 0.01) ** (constants.whitening / 2)
