"""Fit the model of a microscope to a measured PSF."""

import itertools

import numpy as np
import torch
from torch import Tensor

from napari_dprior.operators.volume import frequencies
from napari_dprior.psf import fitting, parameters
from napari_dprior.psf.microscope import Microscope
from napari_dprior.psf.parameters import Parameter
from napari_dprior.psf.widths import widths

_STARTS_KEPT, _FIRST_STEPS, _STEPS = 3, 5, 14
# Frequencies count by their relative error, down to this share of the strongest.
_OTF_FLOOR = 0.02
# The share of the misfit that one spread of a parameter must explain.
_PRIOR = 0.002


def fitted_to_bead(bead: Tensor, modality: str) -> Microscope:
    """Return the microscope whose PSF is most like a prepared bead."""
    problem = _Problem(bead)
    free = [*parameters.OF_ANY_MICROSCOPE, *parameters.of_sectioning(modality)]
    starts = sorted(_starts(bead, modality), key=problem.misfit)[:_STARTS_KEPT]
    best = min(
        (problem.improved(start, free, _FIRST_STEPS) for start in starts), key=problem.misfit
    )
    return problem.improved(best, free, _STEPS)


def _starts(bead: Tensor, modality: str) -> list[Microscope]:
    """Return several sizes, since a bead is wider than its lens alone would make it."""
    deep, *wide = widths(bead)
    starts = []
    for excess, axial_excess, spherical in itertools.product(*[(1, 1.4, 2)] * 2, (-1, 0, 1)):
        cutoff, axial = excess * 1.1 / min(wide), axial_excess * 0.9 / deep
        softness = 0.14 * (axial_excess**2 - 1) / 2, 0.2 * (excess**2 - 1)
        thickness = 1.5 if modality == "lightsheet" else 0.8 * len(bead) * axial
        start = Microscope(
            modality, cutoff, axial, 0.85, softness=softness, skirt=0.1, thickness=thickness
        )
        starts.append(parameters.ABERRATIONS[4].moved(start, spherical))
    return starts


class _Problem:
    """Compares spectra, weighted as errors in them would show in a restored specimen."""

    def __init__(self, bead: Tensor) -> None:
        self._frame = tuple(bead.shape)
        self._otf = torch.fft.rfftn(bead)
        z, y, x = places = frequencies(self._frame, bead.device)
        self._frequencies = 2 * torch.pi * places
        deep, *wide = widths(bead)
        scaled = (z * deep).square() + (y.square() + x.square()) * wide[0] * wide[1]
        self._weights = 1 / (self._otf.abs() + _OTF_FLOOR) / (scaled + 0.01) ** 0.7

    def misfit(self, microscope: Microscope) -> float:
        return float(self._residual(microscope)[0].square().sum())

    def improved(self, start: Microscope, free: list[Parameter], steps: int) -> Microscope:
        """Take Levenberg-Marquardt steps, with a weak pull towards the start."""
        best, damping = start, 0.01
        for _ in range(steps):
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
        return torch.fft.rfftn(microscope.psf(self._frame)) * self._weights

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
