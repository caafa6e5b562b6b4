"""Trial restorations of a crop: to refine a PSF's aberrations, and to tell which way up it is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from napari_dprior.array_types import Index
from napari_dprior.estimation.volumes.proposal import Candidate, Model
from napari_dprior.networks.volume_restorer import VolumeRestorer
from napari_dprior.operators.volume import VolumeBlur, frequencies, margins, transfer
from napari_dprior.progress import Monitor
from napari_dprior.psf import fitting, geometry, parameters
from napari_dprior.psf.fitting import restoring_filter
from napari_dprior.psf.microscope import Microscope
from napari_dprior.psf.parameters import Parameter
from napari_dprior.restoration.richardson_lucy import estimate_after, volume_iterates
from napari_dprior.restoration.unrolled import (
    Solution,
    bin_blur,
    bin_observation,
    enlarge_specimen,
    restore_volume,
    solve_volume,
)
from napari_dprior.sensor.observation import Observation

# They are narrower than those of a restoration, to save time.
_MAX_MARGINS = (12, 16, 16)
# On the binned crop, and then on the crop itself.
_STEADY_ITERATIONS = (20, 15)


@dataclass(frozen=True, eq=False)
class Trial:
    """How a candidate fared."""

    candidate: Candidate
    blur: VolumeBlur
    offsets: tuple[float, ...]
    """The planes of the blur's PSFs, counted from the crop's middle."""
    crop: Observation
    solution: Solution
    misfit: float
    """The logarithm of what the restoration leaves unexplained, with the noise added."""


def try_candidate(
    candidate: Candidate, crop: Observation, restorer: VolumeRestorer, monitor: Monitor
) -> Trial:
    """Run the restoration's solver, without the network that follows it."""
    shape = tuple(crop.values.shape)
    middle = (shape[0] - 1) / 2
    offsets = (-0.9 * middle, 0.0, 0.9 * middle) if candidate.varies_with_depth else (0.0,)
    psfs = candidate.psfs(candidate.frame(shape), offsets).to(crop.values.device)
    margin = tuple(map(min, margins(psfs), _MAX_MARGINS))
    blur = VolumeBlur(psfs, shape, margin, [middle + offset for offset in offsets])
    solution = solve_volume(crop, blur, restorer, Monitor(monitor.check))
    misfit = _misfit(crop, blur.forward(solution.specimen) + crop.background)
    return Trial(candidate, blur, offsets, crop, solution, misfit)


def _misfit(crop: Observation, expected: Tensor) -> float:
    """Compare square roots, which even out Poisson noise.

    Each plane's level is free: a background that bleaches fits no PSF.
    """
    residual = crop.residual(expected)
    levels = residual.sum((1, 2), True) / (crop.measured.sum((1, 2), True) + 1)
    expected = expected + levels
    pair = expected + crop.residual(expected), expected
    seen, modelled = ((values - crop.noise.black).clamp_(min=0).sqrt_() for values in pair)
    # A PSF that fits even the noise is no better for it.
    noise = crop.noise.typical**2 / (4 * modelled.square().mean().item() + 1e-12)
    return math.log1p(torch.dist(seen, modelled).item() ** 2 / crop.values.numel() / noise)


# Gauss-Newton steps on a microscope's aberrations, from trial restorations.
# A restoration has no negative light, so with the wrong aberrations it cannot explain the stack,
# and the residual says how to change them. That does not work for the PSF's size: a narrower PSF
# always fits better (Levin et al. 2009). So the size stays as the network gave it.

_MAX_FREQUENCIES, _STEPS = 2**15, 4
# The specimen absorbs most of the PSF's error, so the residual is multiplied by this.
_OVERSHOOT = 1.2
# The share of a restoration's power by which one spread of an aberration must improve it.
_PRIOR = 0.001
# The power of the frequency by which the spectra are weighted.
_WHITENING = 0.6
# By how much a step may raise the misfit, which is rough.
_TOLERANCE = 0.02
# The rim of a crop is lit from outside, so it is faded out over this many voxels.
_FADE = (5, 8, 8)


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


def refine_aberrations(
    starts: Sequence[Model], crop: Observation, restorer: VolumeRestorer, monitor: Monitor
) -> Model:
    """Go on from the best start. Return the last model that fits about as well as any before."""
    free = starts[0].free
    shaping = tuple(one for one in free if one not in parameters.OF_SIZE)
    candidates = (Candidate(replace(model, free=shaping)) for model in starts)
    trials = (try_candidate(one, crop, restorer, monitor) for one in candidates)
    trial = min(trials, key=lambda one: one.misfit)
    slopes, least = _slopes_at(trial), trial.misfit
    for number in range(_STEPS):
        monitor.report((number + 1) / (_STEPS + 1))
        moved = Candidate(_gauss_newton_step(trial, slopes, restorer))
        following = try_candidate(moved, crop, restorer, monitor)
        if following.misfit > least + _TOLERANCE:
            break
        trial, least = following, min(least, following.misfit)
    return replace(_model(trial), free=free)


def _slopes_at(trial: Trial) -> Slopes:
    """Differentiate a trial's model."""
    model, blur = _model(trial), trial.blur
    middle, frame = len(blur.otfs) // 2, tuple(blur.psfs.shape[1:])
    inverses = [restoring_filter(otf) for otf in blur.otfs]
    weights = _weights(frequencies(blur.shape, blur.psfs.device), model)
    passed = _spectrum(trial.solution.volumes[2], blur.shape) * blur.otfs[middle] * inverses[middle]
    strength = (passed.abs() * weights).flatten()
    chosen = strength.topk(min(_MAX_FREQUENCIES, len(strength)), sorted=False).indices

    def slopes(free: Sequence[Parameter], depth: int) -> Tensor:
        inverse = inverses[depth].flatten()[chosen]

        def measures(microscope: Microscope) -> Tensor:
            psf = microscope.deeper(trial.offsets[depth]).psf(frame).to(inverse.device)
            return transfer(psf, blur.shape).flatten()[chosen] * inverse

        return fitting.derivatives(measures, model.microscope, free)

    # Only the parameters of the depth itself act differently at each depth.
    otf = torch.stack([slopes(model.free, middle)] * len(inverses), 1)
    if rows := [n for n, parameter in enumerate(model.free) if parameter in parameters.OF_DEPTH]:
        for depth in set(range(len(inverses))) - {middle}:
            otf[rows, depth] = slopes([model.free[n] for n in rows], depth)
    return Slopes(blur.shape, chosen, inverses[middle].flatten()[chosen], otf)


def _gauss_newton_step(trial: Trial, slopes: Slopes, restorer: VolumeRestorer) -> Model:
    model = _model(trial)
    changes, residual = (
        part.cpu().double().numpy() for part in _equations(trial, slopes, restorer)
    )
    # A long step costs as much again as the prior does.
    curvature = changes @ changes.T + 2 * _PRIOR * np.eye(len(changes))
    pull = _OVERSHOOT * changes @ residual - _PRIOR * np.array(model.apart)
    step = fitting.best_step(curvature, pull, model.microscope, model.free)
    return replace(model, microscope=parameters.moved(model.microscope, model.free, step))


def _equations(trial: Trial, slopes: Slopes, restorer: VolumeRestorer) -> tuple[Tensor, Tensor]:
    """Return what each parameter would add to the blurred specimen, and what is missing from it.

    Both are restored, and in units of the specimen's norm.
    """
    model, crop, blur = _model(trial), trial.crop, trial.blur
    solution = trial.solution._replace(specimen=trial.solution.specimen.clone())
    specimen = restore_volume(solution, restorer, Monitor())
    residual = crop.residual(blur.forward(specimen) + crop.background)
    chosen = frequencies(slopes.shape, specimen.device).flatten(1)[:, slopes.chosen]
    weights = _weights(chosen, model)

    def weighted(volume: Tensor) -> Tensor:
        return _spectrum(volume, slopes.shape).flatten()[slopes.chosen] * weights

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


def _weights(places: Tensor, model: Model) -> Tensor:
    """Weight frequencies. Broad bodies hold most of the power, and tell the least of the PSF."""
    lens = model.microscope
    z, y, x = places
    squared = (z / min(lens.axial, 0.5)) ** 2 + (y**2 + x**2) / min(lens.cutoff, 0.5) ** 2
    return (squared + 0.01) ** (_WHITENING / 2)


def _spectrum(volume: Tensor, shape: Index) -> Tensor:
    """Return the spectrum of a crop in a larger frame, without its mean and its rim."""
    volume = volume - volume.mean()
    for axis, (side, fade) in enumerate(zip(volume.shape, _FADE, strict=True)):
        places = torch.arange(side, device=volume.device) + 0.5
        window = (places.minimum(side - places) / min(fade, side / 3)).clamp(max=1)
        volume = volume * (window * torch.pi / 2).sin().square().view(-1, *[1] * (2 - axis))
    return torch.fft.rfftn(volume, shape)


def converged_misfit(psf: Tensor, crop: Observation, monitor: Monitor) -> float:
    """Return the misfit of a long, steady restoration, by which unlike PSFs can be compared.

    What the short solver leaves unexplained depends more on its pace than on the PSF.
    """
    psf = psf.to(crop.values.device)
    blur = VolumeBlur(psf, crop.values.shape, tuple(map(min, margins(psf), _MAX_MARGINS)))
    coarse = volume_iterates(bin_observation(crop), bin_blur(blur), 0)
    start = enlarge_specimen(estimate_after(coarse, _STEADY_ITERATIONS[0], monitor.check), blur)
    iterates = volume_iterates(crop, blur, 0, start)
    specimen = estimate_after(iterates, _STEADY_ITERATIONS[1], monitor.check)
    return _misfit(crop, blur.forward(specimen) + crop.background)


# A PSF that differs from its mirror image by less than this share of its norm is not checked.
_MIN_ASYMMETRY = 0.15
# In the logarithm of the misfit.
_MUCH_WORSE = 0.1
_WIDEST = 64


def fits_better_mirrored(crop: Observation, psf: Tensor, monitor: Monitor) -> bool:
    """Tell whether the PSF's mirror image in z explains the middle of a crop much better."""
    # A chromatic shift along z is no lopsidedness.
    psf = psf.roll(len(psf) // 2 - round(geometry.centre_of(psf.numpy())[0]), 0)
    if psf.dist(psf.flip(0)) < _MIN_ASYMMETRY * psf.norm():
        return False
    starts = (max(0, side - _WIDEST) // 2 for side in crop.values.shape[1:])
    window = [slice(start, start + _WIDEST) for start in starts]
    middle = crop.cropped(lambda values: values[:, *window])
    given, mirrored = (converged_misfit(one, middle, monitor) for one in (psf, psf.flip(0)))
    return given > mirrored + _MUCH_WORSE
