"""Whether voxels are too coarse for the optics."""

from napari_dprior.optics import Optics
from napari_dprior.psf import theory

NYQUIST = 0.5
"""In cycles a voxel."""
# Most users sample a little under Nyquist's rate, and lose nothing by it.
_UNDERSAMPLED = 0.7


def of_optics(optics: Optics, *, in_3d: bool) -> str | None:
    """Return `of_cutoffs` for those that the optics decide."""
    axial = theory.axial_cutoff(optics) if in_3d else None
    return of_cutoffs(theory.lateral_cutoff(optics), axial, optics, "stack" if in_3d else "image")


def of_cutoffs(cutoff: float | None, axial: float | None, optics: Optics, noun: str) -> str | None:
    """Return a sentence with the steps that Nyquist's rate asks for, if these are much coarser."""
    rates = {"across": (cutoff, optics.pixel_size), "along z": (axial, optics.z_step)}
    coarse = [
        f"{step * NYQUIST / rate:.2g} µm {way}"
        if step
        else f"{NYQUIST / rate:.0%} of its step {way}"
        for way, (rate, step) in rates.items()
        if rate and rate > _UNDERSAMPLED
    ]
    asked = " and ".join(coarse)
    return f"The {noun} is undersampled: Nyquist's rate asks for {asked}." if coarse else None
