"""The size of a stack's PSF, as its power spectrum shows it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from napari_dprior.estimation.optics_prior import OpticsPrior
from napari_dprior.estimation.volumes.spectrum import VolumeSpectrum
from napari_dprior.optics import Optics
from napari_dprior.psf import theory, zernike
from napari_dprior.psf.microscope import Microscope
from napari_dprior.sensor.observation import Observation

# In depths of focus. A fit can shorten or lengthen a haze only if it has some length.
_SHEETS, _HAZES = (0.4, 1.5), (40.0, 6.0)
# Few lenses are flawless. The spectrum sees this much spherical aberration, but not its sign.
_USUAL_FLAW = zernike.terms(spherical=0.45)
_LEAST_CUTOFF, _ANY_CUTOFF = 0.04, 3.0
# A spectrum cannot show a higher cut-off, so coarser voxels have a proposer of their own.
_SEEN_CUTOFF = 0.75


@dataclass(frozen=True)
class SizeFit:
    """A flawless microscope at the size that explains the spectrum best."""

    microscope: Microscope
    """It keeps each cut-off that the optics state."""
    cost: float
    """In nats."""
    unstated: Microscope
    """The same fit if the optics are only a guide."""
    unstated_cost: float


@dataclass(frozen=True)
class SpectralFit:
    """A fit for each kind of microscope, the best first."""

    kinds: list[SizeFit]
    sharp_cost: float
    """That of no blur at all."""
    signal_to_noise: float
    """The power of the strongest frequencies, over the noise's."""

    @property
    def log_odds(self) -> float:
        """Of any PSF against no blur."""
        return self.sharp_cost - min(kind.unstated_cost for kind in self.kinds)


def fit_spectrum(observed: Observation, optics: Optics, check: Callable[[], None]) -> SpectralFit:
    """Find the cut-offs for each kind of microscope that the optics allow."""
    spectrum = VolumeSpectrum(observed.values, observed.noise.colour)
    expected, stated = OpticsPrior.of(optics), stated_cutoffs(optics)
    lattice = torch.cartesian_prod(*[torch.linspace(-1, 1, 7)] * 2)
    spans = expected.covariance.diag().sqrt().mul(2.5).clamp(0.7, 1.3)

    def search(
        kind: Microscope, held: tuple[float | None, ...], most: float
    ) -> tuple[Microscope, float]:
        free = torch.tensor([value is None for value in held])
        middle = expected.mean.where(free, torch.tensor([value or 1.0 for value in held]).log())
        low, high = math.log(_LEAST_CUTOFF), math.log(most)
        for shrink in (1, 0.3):
            check()
            logs = (
                (middle + shrink * lattice * spans)
                .clamp(low, high)
                .where(free, middle)
                .unique(dim=0)
            )
            forms = kind, replace(kind, aberrations=_USUAL_FLAW)
            costs = torch.minimum(*(spectrum.misfits(form, logs) for form in forms)).cpu()
            costs += expected.penalties(logs)
            middle = (-costs).softmax(0) @ logs if shrink < 1 else logs[costs.argmin()]
        sizes = [value or found for value, found in zip(held, middle.exp().tolist(), strict=True)]
        sized = theory.microscope_of(optics, kind.modality, *sizes)
        return replace(
            sized, thickness=kind.thickness, sheet_order=kind.sheet_order
        ), costs.min().item()

    fits = []
    for kind in _kinds(optics, *expected.mean.exp().tolist()):
        unstated = search(kind, (None, None), _ANY_CUTOFF)
        is_usable = not any(stated) and max(unstated[0].cutoff, unstated[0].axial) <= _SEEN_CUTOFF
        usable = (
            unstated
            if is_usable
            else search(kind, stated, _ANY_CUTOFF if any(stated) else _SEEN_CUTOFF)
        )
        fits.append(SizeFit(*usable, *unstated))
    aspects = torch.stack([torch.zeros(7), torch.linspace(-1.7, 0.7, 7)], 1)
    sharp_cost = spectrum.misfits(None, aspects).min().item()
    return SpectralFit(sorted(fits, key=lambda fit: fit.cost), sharp_cost, spectrum.signal_to_noise)


def stated_cutoffs(optics: Optics) -> tuple[float | None, float | None]:
    """Return the lateral and the axial cut-off, each only if it follows from stated settings."""
    if not (optics.excitation if optics.modality == "two-photon" else optics.wavelength):
        return None, None
    return theory.lateral_cutoff(optics), theory.axial_cutoff(optics)


def _kinds(optics: Optics, cutoff: float, axial: float) -> list[Microscope]:
    """Return each modality in the forms whose spectra differ most."""
    kinds = []
    for modality in theory.modalities(optics):
        kind = theory.microscope_of(optics, modality, cutoff, theory.axial_cutoff(optics) or axial)
        if modality == "widefield":
            kinds += [replace(kind, thickness=length, sheet_order=3.0) for length in _HAZES]
        elif modality == "lightsheet" and not (optics.sheet_thickness and optics.z_step):
            kinds += [replace(kind, thickness=thickness) for thickness in _SHEETS]
        else:
            kinds.append(kind)
    return kinds
