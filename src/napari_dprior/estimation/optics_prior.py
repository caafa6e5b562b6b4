"""From the optics that a user gave to what is expected of the PSF, and back from the fit."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from napari_dprior.optics import Optics

# For each setting: a typical value, and the spread of its logarithm if unknown, and if given.
_SETTINGS = {
    "na": (1.0, 0.7, 0.06),
    "wavelength": (0.55, 0.18, 0.03),
    "pixel_size": (0.12, 3.0, 0.01),
    "z_step": (0.3, 3.0, 0.06),
}
# The powers with which they enter the lateral and the axial cut-off.
_POWERS = ((1.0, -1.0, 1.0, 0.0), (2.0, -1.0, 0.0, 1.0))
# Microscopists sample near Nyquist's rate.
_USUAL_CUTOFFS, _USUAL_SPREADS = (0.45, 0.35), (0.55, 0.7)
_USUAL_SINE = 0.82
_MEDIA = (1.0, 1.333, 1.515, 1.9)


@dataclass(frozen=True)
class OpticsPrior:
    """A normal distribution over the logarithms of the lateral and the axial cut-off."""

    mean: Tensor
    covariance: Tensor
    sine: float

    @classmethod
    def of(cls, optics: Optics) -> "OpticsPrior":
        values = {name: getattr(optics, name) or usual[0] for name, usual in _SETTINGS.items()}
        spreads = [both[1 + bool(getattr(optics, name))] for name, both in _SETTINGS.items()]
        sine = min(0.97, optics.na / _index(optics)) if optics.na else _USUAL_SINE
        lateral = 2 * values["na"] * values["pixel_size"] / values["wavelength"]
        axial = values["z_step"] * _axial_rate(values["na"], sine, values["wavelength"])
        powers = torch.tensor(_POWERS) * torch.tensor(spreads)
        told, usual = (powers @ powers.T).inverse(), torch.diag(torch.tensor(_USUAL_SPREADS) ** -2)
        covariance = (told + usual).inverse()
        pulls = told @ torch.tensor([lateral, axial]).log()
        mean = covariance @ (pulls + usual @ torch.tensor(_USUAL_CUTOFFS).log())
        return cls(mean, covariance, sine)

    def penalties(self, logs: Tensor) -> Tensor:
        """Return minus the log-prior of ``(count, 2)`` cut-offs, or ``(count, 1)`` lateral ones."""
        known = logs.shape[1]
        apart = logs - self.mean[:known].to(logs)
        squares = ((apart @ self.covariance[:known, :known].inverse().to(logs)) * apart).sum(1)
        # Long tails let clear data overrule a setting that is wrong.
        return 5 * (squares / 8).log1p()


def fitted(optics: Optics, cutoff: float, axial: float | None = None) -> Optics:
    """Return the optics, with the one setting that each cut-off determines filled in or corrected.

    NA can be fitted only if the wavelength and the pixel size are given, and likewise the others.
    """
    na, wavelength, pixel_size = optics.na, optics.wavelength, optics.pixel_size
    try:
        if wavelength and pixel_size:
            most = 0.99 * (optics.refractive_index or 1.8)
            optics = replace(optics, na=min(most, cutoff * wavelength / (2 * pixel_size)))
        elif na and wavelength:
            optics = replace(optics, pixel_size=cutoff * wavelength / (2 * na))
        elif na and pixel_size:
            optics = replace(optics, wavelength=2 * na * pixel_size / cutoff)
        if axial and optics.na and optics.wavelength and not optics.z_step:
            rate = _axial_rate(optics.na, optics.na / _index(optics), optics.wavelength)
            optics = replace(optics, z_step=axial / rate)
    except ValueError:
        pass  # No microscope has the value that would fit, so it stays unknown.
    return optics


def _index(optics: Optics) -> float:
    return optics.refractive_index or next(n for n in _MEDIA if (optics.na or 0) < 0.955 * n)


def _axial_rate(na: float, sine: float, wavelength: float) -> float:
    """Return the pupil's highest axial frequency, in cycles a µm."""
    return na / sine * (1 - math.sqrt(1 - sine**2)) / wavelength
