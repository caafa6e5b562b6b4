"""Whether voxels are too coarse for the optics."""

from napari_dprior.optics import Optics
from napari_dprior.psf import theory
from napari_dprior.wording import Notice, in_words, notice

NYQUIST = 0.5
"""In cycles a voxel."""
# Most users sample a little under Nyquist's rate, and lose nothing by it.
_UNDERSAMPLED = 0.7
# A scanner passes twice a lens's frequencies, though the outer ones only faintly.
_BANDS = {"confocal": 2.0, "spinning-disc": 2.0, "two-photon": 2.0}


def of_optics(optics: Optics, *, in_3d: bool) -> str | None:
    """Return `of_cutoffs` in words, for those that the optics decide."""
    axial = theory.axial_cutoff(optics) if in_3d else None
    noun = "stack" if in_3d else "image"
    return in_words(of_cutoffs(theory.lateral_cutoff(optics), axial, optics, noun)) or None


def of_cutoffs(
    cutoff: float | None, axial: float | None, optics: Optics, noun: str
) -> list[Notice]:
    """Return a remark with the steps that Nyquist's rate asks for, if these are much coarser."""
    band = _BANDS.get(optics.modality or "", 1.0)
    if band > 1 and optics.excitation:
        band *= (theory.emission(optics) or optics.excitation) / optics.excitation
    if axial and optics.z_step and optics.sheet_thickness:
        axial += optics.z_step / optics.sheet_thickness
    rates = {"across": (cutoff, optics.pixel_size), "along z": (axial, optics.z_step)}
    coarse = [
        notice("step", microns=step * NYQUIST / rate / band, way=way)
        if step
        else notice("share_of_step", share=NYQUIST / rate / band, way=way)
        for way, (rate, step) in rates.items()
        if rate and rate * band**0.5 > _UNDERSAMPLED
    ]
    return [notice("undersampled", noun=noun, steps=coarse)] if coarse else []
