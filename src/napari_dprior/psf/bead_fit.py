"""Fit the model of a microscope to a measured PSF."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from napari_dprior.array_types import Index, Pixels
from napari_dprior.operators.volume import faded, frequencies
from napari_dprior.optics import Optics
from napari_dprior.progress import Monitor
from napari_dprior.psf import boxes, fitting, parameters, theory
from napari_dprior.psf.microscope import Microscope
from napari_dprior.psf.parameters import Parameter
from napari_dprior.psf.widths import widths

_FIRST_STEPS, _STEPS = 2, 4
# A thick sheet can imitate widefield, so other modalities must leave under this share of misfit.
_CLEARLY_BETTER = 0.6
# Frequencies count by their relative error, down to this share of the strongest.
_OTF_FLOOR = 0.02
# The share of the misfit that one spread of a parameter must explain.
_PRIOR = 0.002


@dataclass(frozen=True)
class BeadFit:
    """A microscope, and what may still be changed in it."""

    microscope: Microscope
    free: list[Parameter]
    radii: tuple[float, ...]
    """Of the bead, in voxels along each axis."""

    @classmethod
    def started(
        cls, bead: Tensor, optics: Optics, radii: tuple[float, ...], monitor: Monitor
    ) -> "BeadFit":
        """Fit each modality that the optics allow, and keep the best. Stated optics are held."""
        problem, fits = _Problem(bead, radii, monitor), []
        modalities = theory.modalities(optics)
        for number, modality in enumerate(modalities):
            start = min(_starts(bead, replace(optics, modality=modality)), key=problem.misfit)
            free = _free(optics, modality)
            fits.append(cls(problem.improved(start, free, _FIRST_STEPS), free, radii))
            monitor.report((number + 1) / (len(modalities) + 2))
        costs = [problem.misfit(fit.microscope) for fit in fits]
        costs[0] *= _CLEARLY_BETTER
        return fits[int(np.argmin(costs))].refitted(bead, monitor)

    def refitted(self, bead: Tensor, monitor: Monitor) -> "BeadFit":
        """Take further steps, towards this image of the bead."""
        problem = _Problem(bead, self.radii, monitor)
        return replace(self, microscope=problem.improved(self.microscope, self.free, _STEPS))

    def planes(self, frame: Index, bead: Pixels) -> tuple[Pixels, Pixels]:
        """Return the light of a point and that of a bead, with their core where `bead` has it."""
        light = self.microscope.planes(frame)
        spectrum = torch.fft.rfftn(light / light.sum())
        sphere = sphere_transfer(frame, self.radii)
        cores = bead, torch.fft.irfftn(spectrum * sphere, frame).numpy()
        theirs, own = (boxes.centre_of(core) - np.array(core.shape) // 2 for core in cores)
        turn = torch.tensordot(
            torch.tensor(own - theirs).float(), frequencies(frame, light.device), 1
        )
        spectrum *= (2j * torch.pi * turn).exp()
        point, blurred = (torch.fft.irfftn(s, frame).numpy() for s in (spectrum, spectrum * sphere))
        return point, blurred


def sphere_transfer(frame: Index, radii: tuple[float, ...]) -> Tensor:
    """Return the spectrum of a solid bead."""
    scaled = frequencies(frame, torch.device("cpu")) * torch.tensor(radii).view(3, 1, 1, 1)
    angle = (2 * torch.pi * scaled.double().norm(dim=0)).clamp(min=1e-3)
    return (3 * (angle.sin() - angle * angle.cos()) / angle**3).float()


def _free(optics: Optics, modality: str) -> list[Parameter]:
    stated = {
        parameters.CUTOFF: theory.lateral_cutoff(optics),
        parameters.AXIAL: theory.axial_cutoff(optics),
        parameters.SINE: optics.na,
        parameters.PINHOLE: optics.pinhole,
    }
    # Every plane of a widefield PSF holds the same light, which sets the level of its far haze.
    sectioning = [] if modality == "widefield" else parameters.of_sectioning(modality)
    every = [*parameters.OF_ANY_MICROSCOPE, *sectioning]
    return [parameter for parameter in every if not stated.get(parameter)]


def _starts(bead: Tensor, optics: Optics) -> list[Microscope]:
    """Return several sizes, since a bead is wider than its lens alone would make it."""
    deep, *wide = widths(bead)
    starts = []
    for excess, axial_excess, spherical in itertools.product(*[(1, 1.5)] * 2, (-1, 0, 1)):
        cutoff = theory.lateral_cutoff(optics) or excess * 1.1 / min(wide)
        axial = theory.axial_cutoff(optics) or axial_excess * 0.9 / deep
        start = theory.microscope_of(optics, optics.modality or "", cutoff, axial)
        softness = 0.07 * (axial_excess**2 - 1), 0.2 * (excess**2 - 1)
        start = replace(start, softness=softness, skirt=0.05, index_ratio=1.0)
        starts.append(parameters.ABERRATIONS[4].moved(start, spherical))
    return starts


class _Problem:
    """Compares spectra, weighted as errors in them would show in a restored specimen."""

    def __init__(self, bead: Tensor, radii: tuple[float, ...], monitor: Monitor) -> None:
        self._frame, self._check = tuple(bead.shape), monitor.check
        self._otf, self._sphere = torch.fft.rfftn(faded(bead)), sphere_transfer(self._frame, radii)
        z, y, x = places = frequencies(self._frame, bead.device)
        self._frequencies = 2 * torch.pi * places
        deep, *wide = widths(bead)
        scaled = (z * deep).square() + (y.square() + x.square()) * wide[0] * wide[1]
        self._weights = 1 / (self._otf.abs() + _OTF_FLOOR) / (scaled + 0.01) ** 0.7
        # The sum of each plane depends on what was taken for background.
        self._weights[:, 0, 0] = 0

    def misfit(self, microscope: Microscope) -> float:
        return float(self._residual(microscope)[0].square().sum())

    def improved(self, start: Microscope, free: list[Parameter], steps: int) -> Microscope:
        """Take Levenberg-Marquardt steps, with a weak pull towards the start."""
        best, damping = start, 0.01
        for _ in range(steps):
            self._check()
            residual, phase, nuisances = self._residual(best)
            slopes = fitting.derivatives(self._spectrum, best, free) * phase
            slopes = fitting.without(fitting.as_real(slopes), nuisances).double()
            misfit = float(residual.square().sum())
            apart = np.array([parameter.apart(best, start) for parameter in free])
            pull = (slopes @ residual.double()).numpy() / misfit - _PRIOR * apart
            for _ in range(5):
                curvature = (slopes @ slopes.T).numpy() / misfit
                curvature += (damping + _PRIOR) * np.eye(len(free))
                trial = parameters.moved(best, free, fitting.best_step(curvature, pull, best, free))
                if self.misfit(trial) < misfit:
                    best, damping = trial, damping / 3
                    break
                damping *= 5
            else:
                break
        return best

    def _spectrum(self, microscope: Microscope) -> Tensor:
        return torch.fft.rfftn(microscope.psf(self._frame)) * self._sphere * self._weights

    def _residual(self, microscope: Microscope) -> tuple[Tensor, Tensor, Tensor]:
        """Return the residual at the best shift and gain, their factor, and their derivatives."""
        model, seen = self._spectrum(microscope), self._otf * self._weights
        factor = torch.ones_like(model)
        for _ in range(4):
            moved = model * factor
            nuisances = fitting.as_real(torch.cat([moved[None], 1j * self._frequencies * moved]))
            residual = fitting.as_real((seen - moved)[None])[0]
            gain, *shift = torch.linalg.solve(nuisances @ nuisances.T, nuisances @ residual)
            turn = torch.tensordot(torch.stack(shift).clamp(-1, 1), self._frequencies, 1)
            factor = factor * (1 + gain.clamp(min=-0.5)) * torch.complex(turn.cos(), turn.sin())
        return fitting.as_real((seen - model * factor)[None])[0], factor, nuisances
