"""From the optics that a user gave to what is expected of the PSF, and back from the fit."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from napari_dprior.optics import Optics
from napari_dprior.psf import theory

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


@dataclass(frozen=True)
class OpticsPrior:
    """A normal distribution over the logarithms of the lateral and the axial cut-off."""

    mean: Tensor
    covariance: Tensor

    @classmethod
    def of(cls, optics: Optics) -> "OpticsPrior":
        optics = replace(optics, wavelength=theory.emission(optics))
        values = {name: getattr(optics, name) or usual[0] for name, usual in _SETTINGS.items()}
        spreads = [both[1 + bool(getattr(optics, name))] for name, both in _SETTINGS.items()]
        lateral = 2 * values["na"] * values["pixel_size"] / values["wavelength"]
        rate = theory.axial_rate(values["na"], theory.sine(optics), values["wavelength"])
        axial = values["z_step"] * rate
        powers = torch.tensor(_POWERS) * torch.tensor(spreads)
        told, usual = (powers @ powers.T).inverse(), torch.diag(torch.tensor(_USUAL_SPREADS) ** -2)
        covariance = (told + usual).inverse()
        pulls = told @ torch.tensor([lateral, axial]).log()
        mean = covariance @ (pulls + usual @ torch.tensor(_USUAL_CUTOFFS).log())
        return cls(mean, covariance)

    def penalties(self, logs: Tensor) -> Tensor:
        """Return minus the log-prior of ``(count, 2)`` cut-offs, or ``(count, 1)`` lateral ones."""
        known = logs.shape[1]
        apart = logs - self.mean[:known].to(logs)
        squares = ((apart @ self.covariance[:known, :known].inverse().to(logs)) * apart).sum(1)
        # Long tails let clear data overrule a setting that is wrong.
        return 5 * (squares / 8).log1p()


def completed(optics: Optics, cutoff: float, axial: float) -> Optics:
    """Return the optics, with each unknown setting filled in that the cut-offs determine.

    NA can be fitted only if the wavelength and the pixel size are given, and likewise the others.
    """
    na, wavelength, pixel_size = optics.na, theory.emission(optics), optics.pixel_size
    try:
        if wavelength and pixel_size and not na:
            most = 0.99 * (optics.refractive_index or 1.8)
            optics = replace(optics, na=min(most, cutoff * wavelength / (2 * pixel_size)))
        elif na and wavelength and not pixel_size:
            optics = replace(optics, pixel_size=cutoff * wavelength / (2 * na))
        elif na and pixel_size and not wavelength:
            optics = replace(optics, wavelength=2 * na * pixel_size / cutoff)
        if optics.na and (wavelength := theory.emission(optics)) and not optics.z_step:
            rate = theory.axial_rate(optics.na, theory.sine(optics), wavelength)
            optics = replace(optics, z_step=axial / rate)
    except ValueError:
        pass  # No microscope has the value that would fit, so it stays unknown.
    return optics
