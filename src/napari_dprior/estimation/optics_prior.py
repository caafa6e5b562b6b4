"""From the optics that a user gave to what is expected of the PSF, and back from the fit."""

from dataclasses import replace

import torch
from torch import Tensor

from napari_dprior.optics import Optics
from napari_dprior.psf import theory

# The spread of a cut-off's logarithm if all of its settings are stated, and all but the wavelength.
_STATED, _WITHOUT_WAVELENGTH, _USUAL_WAVELENGTH = 0.05, 0.25, 0.55


def stated_cutoffs(optics: Optics) -> tuple[float | None, float | None]:
    """Return the lateral and the axial cut-off, each only if it follows from stated settings."""
    if not (optics.excitation if optics.modality == "two-photon" else optics.wavelength):
        return None, None
    return theory.lateral_cutoff(optics), theory.axial_cutoff(optics)


def expected_cutoffs(optics: Optics) -> tuple[Tensor, Tensor]:
    """Return the logarithms of the two cut-offs, and their spreads, which are 1 if unknown."""
    spread = _STATED if any(stated_cutoffs(optics)) else _WITHOUT_WAVELENGTH
    optics = replace(optics, wavelength=theory.emission(optics) or _USUAL_WAVELENGTH)
    cutoffs = theory.lateral_cutoff(optics), theory.axial_cutoff(optics)
    spreads = torch.tensor([spread if cutoff else 1.0 for cutoff in cutoffs])
    return torch.tensor([cutoff or 1.0 for cutoff in cutoffs]).log(), spreads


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
