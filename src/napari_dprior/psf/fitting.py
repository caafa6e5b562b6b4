"""Least squares over a microscope's parameters, by Gauss-Newton steps within their limits."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy
import torch
from torch import Tensor

from napari_dprior.array_types import Pixels
from napari_dprior.operators.fourier import power
from napari_dprior.psf.microscope import Microscope
from napari_dprior.psf.parameters import Parameter

# In spreads.
_DIFFERENCE, _LONGEST_STEP = 0.05, 1.5


def derivatives(
    function: Callable[[Microscope], Tensor], at: Microscope, parameters: Sequence[Parameter]
) -> Tensor:
    """Return the change of a function for one spread of each parameter, by finite differences."""
    here, slopes = function(at), []
    for parameter in parameters:
        step = _DIFFERENCE
        if parameter.apart(parameter.moved(at, step), at) < step / 2:  # It is at its upper limit.
            step = -step
        beside = parameter.moved(at, step)
        slopes.append((function(beside) - here) / parameter.apart(beside, at))
    return torch.stack(slopes)


def as_real(spectra: Tensor) -> Tensor:
    """Return each complex spectrum as one row of real numbers."""
    return torch.view_as_real(spectra).flatten(1)


def without(slopes: Tensor, nuisances: Tensor) -> Tensor:
    """Remove from each row of `slopes` what the rows of `nuisances` can explain."""
    unit = nuisances / nuisances.norm(dim=1, keepdim=True).clamp(min=1e-20)
    gram = unit @ unit.T + 1e-5 * torch.eye(len(unit), device=unit.device)
    return slopes - torch.linalg.solve(gram, unit @ slopes.T).T @ unit


def best_step(
    curvature: Pixels, pull: Pixels, at: Microscope, parameters: Sequence[Parameter]
) -> list[float]:
    """Return the step, in spreads, that minimises ``step curvature step / 2 - pull step``."""
    low, high = (
        np.array([p.apart(p.moved(at, length), at) for p in parameters])
        for length in (-_LONGEST_STEP, _LONGEST_STEP)
    )
    root = scipy.linalg.cholesky(curvature)
    target = scipy.linalg.solve_triangular(root, pull, trans="T")
    return list(scipy.optimize.lsq_linear(root, target, (low, high + 1e-9), "bvls").x.tolist())


# Frequencies that are weaker than this share of the OTF's typical size are hardly restored.
_FLOOR = 0.3


def restoring_filter(used: Tensor, true: Tensor | None = None) -> Tensor:
    """Return the filter that turns ``used - true`` into a restoration's relative error.

    Both are OTFs. It is a regularised ``1 / used``; giving `true` keeps it bounded if they differ
    greatly.
    """
    strength = power(used)
    floor = _FLOOR * strength.sum() / strength.sqrt().sum()
    if true is not None:
        strength = (strength + power(true)) / 2
    return used.conj() / (strength + floor**2)
