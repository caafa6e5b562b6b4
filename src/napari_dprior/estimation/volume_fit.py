"""A stack's PSF: its kind and size from the spectrum, and its aberrations from the likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from napari_dprior.estimation.optics_prior import OpticsPrior
from napari_dprior.estimation.volume_spectrum import VolumeSpectrum
from napari_dprior.monitor import Monitor
from napari_dprior.operators.volume import VolumeBlur, margins
from napari_dprior.optics import MODALITIES, Optics
from napari_dprior.psf import pupil
from napari_dprior.psf.microscope import Microscope
from napari_dprior.restoration.richardson_lucy import after
from napari_dprior.restoration.volume_iteration import volume_iterates
from napari_dprior.sensor.observation import Observation

_SECTIONS = {"widefield": (0.0,), "confocal": (0.0, 1.0, 2.5), "lightsheet": (0.8, 1.6)}
_MODALITY_PRIOR = {"widefield": 0.45, "confocal": 0.15, "lightsheet": 0.05}
_LIMITS = ((0.04, 0.04), (2.5, 2.5))
_SPHERICAL_ABERRATION = (0.0, 0.0, 0.0, 0.0, 0.0, 0.45)
_TRIAL_ITERATIONS = 14
_TRIAL_MARGINS = (12, 16, 16)
# For each aberration, in the order of the search: the step between trials, in radians.
_SEARCH = (
    ("spherical", 0.35),
    ("astigmatism", 0.3),
    ("oblique astigmatism", 0.3),
    ("coma x", 0.2),
    ("coma y", 0.2),
    ("spherical", 0.15),
)
_MOST_STEPS = 3
# The share by which a radian of aberration must lower the misfit.
_ABERRATION_PENALTY = 0.004


@dataclass(frozen=True)
class SpectrumFit:
    """The microscope that explains a stack's spectrum best."""

    microscope: Microscope
    log_odds: float
    """Of this PSF against no blur at all."""
    signal_to_noise: float
    """The power of the strongest frequencies, over the noise's."""


def fit_spectrum(observed: Observation, optics: Optics, check: Callable[[], None]) -> SpectrumFit:
    """Find the modality and the cut-offs, starting from what the optics say."""
    spectrum, expected = (
        VolumeSpectrum(observed.values, observed.noise.colour),
        OpticsPrior.of(optics),
    )
    low, high = torch.tensor(_LIMITS).log()
    lattice = torch.cartesian_prod(*[torch.linspace(-1, 1, 7)] * 2)
    wide = torch.diag(expected.covariance.diag().sqrt().mul(2.5).clamp(0.5, 1.3))

    def search(kind: Microscope) -> tuple[float, Microscope]:
        middle = expected.mean
        for shrink in (1, 0.3):
            check()
            logs = (middle + shrink * lattice @ wide).clamp(low, high)
            costs = spectrum.misfits(kind, logs).cpu() + expected.penalties(logs)
            middle = (-costs).softmax(0) @ logs if shrink < 1 else logs[costs.argmin()]
        cutoff, axial = middle.exp().tolist()
        found = Microscope(kind.modality, cutoff, axial, expected.sine, kind.section)
        return costs.min().item() - math.log(_MODALITY_PRIOR[kind.modality]), found

    kinds = [
        Microscope(modality, 0.4, 0.4, round(expected.sine, 1) - 0.03, section, aberrations)
        for modality in ([optics.modality] if optics.modality else MODALITIES)
        for section in _SECTIONS[modality]
        for aberrations in (Microscope.aberrations, _SPHERICAL_ABERRATION)
    ]
    cost, best = min(map(search, kinds), key=lambda found: found[0])
    aspects = torch.stack([torch.zeros(7), torch.linspace(-1.7, 0.7, 7)], 1)
    return SpectrumFit(
        best, spectrum.misfits(None, aspects).min().item() - cost, spectrum.signal_to_noise
    )


def with_aberrations(microscope: Microscope, stack: Observation, monitor: Monitor) -> Microscope:
    """Fit each aberration in turn, by how well a short restoration explains the stack.

    The power spectrum does not depend on their signs. A restoration that allows no negative voxel
    fits better with the right ones.
    """
    shape, device = tuple(stack.values.shape), stack.values.device
    frame = microscope.frame(shape)
    needed = margins(microscope.psf(frame, device))
    margin = min(needed[0], _TRIAL_MARGINS[0]), *[min(needed[1], _TRIAL_MARGINS[1])] * 2

    def reblurred(trial: Microscope, stack: Observation) -> Tensor:
        blur = VolumeBlur(trial.psf(frame, device), shape, margin)
        specimen = after(volume_iterates(stack, blur, 0), _TRIAL_ITERATIONS, monitor.check)
        return blur.forward(specimen) + stack.background

    # A background that bleaches fits no PSF, and would favour any aberration that mimics it.
    stack = replace(stack, values=stack.values - _offsets(stack, reblurred(microscope, stack)))

    def cost(trial: Microscope) -> float:
        expected = reblurred(trial, stack)
        misfit = _misfit(stack, expected + _offsets(stack, expected))
        penalty = _ABERRATION_PENALTY * sum(term**2 for term in trial.aberrations)
        return math.log(misfit + 1e-20) + penalty

    least = cost(microscope)
    for number, (name, step) in enumerate(_SEARCH):
        monitor.report(number / len(_SEARCH))
        microscope, least = _along(microscope, pupil.ABERRATIONS.index(name), step, least, cost)
    return microscope


def _misfit(stack: Observation, expected: Tensor) -> float:
    """Return the mean squared error of the square roots, which even out Poisson noise."""
    values = expected + stack.residual(expected)
    seen, modelled = ((v - stack.noise.black).clamp_(min=0).sqrt_() for v in (values, expected))
    return (seen.sub_(modelled).square_().sum() / (stack.measured.sum() + 1)).item()


def _offsets(stack: Observation, expected: Tensor) -> Tensor:
    """Return by how much each plane as a whole is brighter than expected."""
    return stack.residual(expected).sum((1, 2), True) / (stack.measured.sum((1, 2), True) + 1)


def _along(
    start: Microscope, term: int, step: float, here: float, cost: Callable[[Microscope], float]
) -> tuple[Microscope, float]:
    """Walk downhill along one aberration, and end at the bottom of a parabola."""

    def moved(steps: float) -> Microscope:
        terms = list(start.aberrations)
        terms[term] += steps * step
        return replace(start, aberrations=tuple(terms))

    costs, best = {0: here}, 0
    for _ in range(_MOST_STEPS):
        costs |= {n: cost(moved(n)) for n in (best - 1, best + 1) if n not in costs}
        if best == (best := min(costs, key=costs.__getitem__)):
            before, after = costs[best - 1] - costs[best], costs[best + 1] - costs[best]
            shift = (before - after) / (2 * (before + after) + 1e-12)
            return moved(best + shift), costs[best] - shift * (before - after) / 4
    return moved(best), costs[best]
