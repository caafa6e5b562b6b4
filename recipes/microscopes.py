"""Random microscopes that vary as real beads do, and wrong guesses at them."""

import math
from dataclasses import replace

import numpy as np

from napari_dprior.psf import parameters
from napari_dprior.psf.microscope import SCANNING, Microscope
from napari_dprior.simulation.kernels import log_uniform

Rng = np.random.Generator

_MODALITIES = {
    "widefield": 0.6,
    "confocal": 0.18,
    "spinning-disc": 0.06,
    "two-photon": 0.04,
    "lightsheet": 0.12,
}
# The sine and the index ratio: oil on water and on glycerol, air on water, and water on tissue.
_MISMATCHES = ((0.92, 0.88), (0.92, 0.94), (0.8, 1.34), (0.9, 1.04))
_ABERRATIONS = [
    *parameters.ABERRATIONS,
    parameters.APODISATION,
    *parameters.ASYMMETRIES,
    *parameters.SKIRT_WIDTHS,
]
# These cannot be negative, and most microscopes have little of them.
_BLURS = [*parameters.SOFTNESS, parameters.SKIRT]


def ideal_microscope(rng: Rng) -> Microscope:
    """Return a flawless microscope that samples about as users do, at times far too coarsely."""
    coarse = rng.random() < 0.12
    cutoff = log_uniform(rng, 0.8, 3) if coarse else log_uniform(rng, 0.22, 0.8)
    axial = log_uniform(rng, 0.3, 1.2) if coarse else log_uniform(rng, 0.13, 0.7)
    microscope = _with_any_modality(rng, Microscope("", cutoff, axial, rng.uniform(0.55, 0.95)))
    if microscope.modality in SCANNING:
        fineness = 0.7 / min(1, microscope.stokes) ** 0.5
        return replace(microscope, cutoff=fineness * cutoff, axial=fineness * axial)
    return microscope


def with_aberrations(rng: Rng, ideal: Microscope) -> Microscope:
    """Add aberrations, softness and scattering. A quarter of the microscopes have hardly any."""
    size = 0.2 if rng.random() < 0.25 else rng.uniform(0.4, 1.1)
    amounts = size * rng.standard_t(4, len(_ABERRATIONS)).clip(-5, 5)
    microscope = parameters.moved(ideal, _ABERRATIONS, amounts.tolist())
    microscope = parameters.moved(microscope, _BLURS, (size * rng.exponential(size=3)).tolist())
    if ideal.modality == "widefield" and rng.random() < 0.4:
        return replace(
            microscope,
            thickness=log_uniform(rng, 3, 14),
            sheet_order=log_uniform(rng, 1.5, 5),
            sheet_offset=rng.normal(0, 0.06),
        )
    return microscope


def in_another_medium(rng: Rng, microscope: Microscope) -> Microscope:
    """Put the focus deep in a specimen whose index is not the immersion medium's."""
    sine, ratio = _MISMATCHES[rng.integers(len(_MISMATCHES))]
    return replace(
        microscope,
        sine=sine + rng.uniform(-0.06, 0.02),
        index_ratio=ratio ** rng.uniform(0.7, 1.05),
        depth=rng.uniform(4, 30) / microscope.axial,
        direction=int(rng.choice((-1, 1))),
    )


def random_microscope(rng: Rng, mismatched: float = 0.2) -> Microscope:
    """Return any microscope. This share of them looks into another medium."""
    microscope = with_aberrations(rng, ideal_microscope(rng))
    return in_another_medium(rng, microscope) if rng.random() < mismatched else microscope


def mistaken(rng: Rng, true: Microscope, error: float) -> Microscope:
    """Return a microscope with some parameters wrong, by about `error` spreads either way."""
    if true.modality == "widefield" and rng.random() < 0.4:
        true = replace(true, thickness=min(true.thickness, 20))
    free = [parameters.CUTOFF, parameters.AXIAL, parameters.SINE, *_ABERRATIONS, *_BLURS]
    if true.modality in SCANNING or math.isfinite(true.thickness):
        free += parameters.of_sectioning(true.modality)
    free += [parameters.DEPTH] if true.varies_with_depth else []
    wrong = rng.random(len(free)) < rng.uniform(0.3, 1)
    return parameters.moved(true, free, (error * wrong * rng.normal(size=len(free))).tolist())


def _with_any_modality(rng: Rng, microscope: Microscope) -> Microscope:
    modality = str(rng.choice(list(_MODALITIES), p=list(_MODALITIES.values())))
    microscope = replace(microscope, modality=modality)
    if modality == "lightsheet":
        thickness, leak = log_uniform(rng, 0.15, 4), 0.06 * rng.random() ** 2
        return replace(microscope, thickness=thickness, leak=leak, sheet_offset=rng.normal(0, 0.08))
    if modality == "two-photon":
        return replace(microscope, stokes=rng.uniform(0.5, 0.65))
    if modality in SCANNING:
        leak = rng.uniform(0.02, 0.1) if modality == "spinning-disc" else 0.02 * rng.random() ** 3
        return replace(microscope, pinhole=log_uniform(rng, 0.5, 2.5), leak=leak)
    return microscope
