"""The constants of the 3D estimate.

scripts/fit_volume_constants.py fits the weights, and compares values of the others.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    """See `refinement.stepped`, and `search.terms` for the order of the weights."""

    step: float = 1.2
    """The specimen absorbs most of the PSF's error, so the residual is multiplied by this."""
    prior: float = 0.001
    """The share of a restoration's power by which one spread of an aberration must improve it."""
    whitening: float = 0.6
    """The power of the frequency by which the spectra are weighted."""
    size_step: float = 1.0
    """The share of the growth that the classifier asks for that a step takes."""
    size_prior: float = 0.01
    """The squared error in the PSF's extents that one spread of its size must remove."""
    damping: float = 1.0
    """How much a long step costs, beside the priors."""
    tolerance: float = 0.3
    """By how much a step may lower the score."""
    weights: tuple[float, ...] = (1.0, 0.1, 0.18, 0.28, 0.23, 0.11)
