"""The PSF that a microscope's settings imply, with no fit."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_dprior.array_types import Index, Pixels
from napari_dprior.notices import Notice, in_words, notice
from napari_dprior.optics import Optics
from napari_dprior.psf import geometry
from napari_dprior.psf.microscope import Microscope

# The modalities that a fit can find. A spinning disc or two photons pass for confocal.
_TOLD_APART = ("widefield", "confocal", "lightsheet")

_USUAL_SINE = 0.82
_MAX_SINE = 0.985
# The highest NA of the objectives that are made for each medium, and its index.
_MEDIA = {
    "air": (0.955, 1.0),
    "water": (1.275, 1.333),
    "oil": (1.505, 1.515),
    "a dense oil": (1.75, 1.78),
    "a solid": (1.8, 1.9),
}
# The emitted wavelength over the exciting one, if only one of them is given.
_USUAL_STOKES, _TWO_PHOTON_STOKES = 1.08, 0.58
# Pinholes that are five diameters apart let about this share of the haze through.
_DISC_CROSSTALK = 0.04
# In depths of focus.
_USUAL_SHEET = 1.5
# Indices that are nearer than this are the same.
_MATCHED = 0.002
_ANY_STACK, _LONGEST_SIDE, _DEEPEST = (129, 129, 129), 511, 2000


def theoretical_psfs(optics: Any, shape: Sequence[int] | None, depth: float) -> Pixels:
    """Return the PSF for `plain` optics. Those of a list of optics share one frame."""
    if not (isinstance(depth, numbers.Real) and 0 <= float(depth) <= _DEEPEST):
        raise ValueError(f"depth is {depth!r}. Give a number of µm from 0 to {_DEEPEST}.")
    frame = None if shape is None else _frame(shape)
    each = np.array(optics, object)
    psfs = geometry.stack_centred(
        [theoretical_psf(Optics(**one), frame, float(depth)) for one in each.flat]
    )
    return psfs.reshape(*each.shape, *psfs.shape[1:])


def _frame(shape: Sequence[int]) -> Index:
    sides = np.asarray(shape)
    if (
        sides.shape != (3,)
        or sides.dtype.kind not in "iu"
        or not 1 <= sides.min() <= sides.max() <= _LONGEST_SIDE
    ):
        raise ValueError(f"shape is {shape!r}. Give (d, h, w), each from 1 to {_LONGEST_SIDE}.")
    return tuple((sides | 1).tolist())


def theoretical_psf(optics: Optics, shape: Index | None, depth: float) -> Pixels:
    """Return the PSF of a flawless microscope, with the focus `depth` µm beyond the coverslip."""
    needed = ["na", "excitation" if optics.modality == "two-photon" else "wavelength"]
    needed += ["pixel_size", "z_step"]
    if optics.modality == "lightsheet":
        needed.append("sheet_thickness")
    if depth:
        needed.append("sample_index")
    if missing := [name for name in needed if getattr(optics, name) is None]:
        raise ValueError(f"A theoretical PSF needs {', '.join(missing)}. Add that to the optics.")
    cutoff, axial = lateral_cutoff(optics), axial_cutoff(optics)
    assert cutoff is not None
    assert axial is not None
    microscope = microscope_of(optics, modalities(optics)[0], cutoff, axial)
    microscope = replace(microscope, depth=depth / (optics.z_step or 1))
    return np.asarray(microscope.psf(shape or microscope.frame(_ANY_STACK)))


def microscope_of(optics: Optics, modality: str, cutoff: float, axial: float) -> Microscope:
    """Return a flawless microscope of this size, with every other setting that the optics give."""
    stokes = _usual_stokes(modality)
    if optics.wavelength and optics.excitation:
        stokes = optics.wavelength / optics.excitation
    ratio = optics.sample_index / immersion_index(optics) if optics.sample_index else 1.0
    thickness = _USUAL_SHEET if modality == "lightsheet" else math.inf
    if modality == "lightsheet" and optics.sheet_thickness and optics.z_step:
        thickness = optics.sheet_thickness / optics.z_step * axial
    return Microscope(
        modality,
        cutoff,
        axial,
        sine(optics),
        index_ratio=1.0 if abs(ratio - 1) < _MATCHED else ratio,
        pinhole=optics.pinhole or 1.0,
        stokes=stokes,
        thickness=thickness,
        leak=_DISC_CROSSTALK if modality == "spinning-disc" else 0.0,
    )


def emission(optics: Optics) -> float | None:
    """Return the emitted wavelength, or the usual one for the excitation."""
    return optics.wavelength or (
        optics.excitation and optics.excitation * _usual_stokes(optics.modality)
    )


def lateral_cutoff(optics: Optics) -> float | None:
    """Return `Microscope.cutoff`, if the optics decide it."""
    if optics.na and optics.pixel_size and (wavelength := emission(optics)):
        return 2 * optics.na * optics.pixel_size / wavelength
    return None


def axial_cutoff(optics: Optics) -> float | None:
    """Return `Microscope.axial`, if the optics decide it."""
    if optics.na and optics.z_step and (wavelength := emission(optics)):
        return optics.z_step * axial_rate(optics.na, sine(optics), wavelength)
    return None


def axial_rate(na: float, sine: float, wavelength: float) -> float:
    """Return the pupil's highest axial frequency, in cycles a µm."""
    return na / sine * (1 - math.sqrt(1 - sine**2)) / wavelength


def sine(optics: Optics) -> float:
    """Return the sine of the objective's half angle."""
    return min(_MAX_SINE, optics.na / immersion_index(optics)) if optics.na else _USUAL_SINE


def immersion_index(optics: Optics) -> float:
    """Return the index as given, or else that of air, water or oil, whichever the NA needs."""
    return optics.refractive_index or _medium(optics.na or 0)[1]


def assumptions(optics: Optics) -> list[Notice]:
    """Return a remark if the immersion medium had to be assumed."""
    name, index = _medium(optics.na or 0)
    is_assumed = optics.na and not optics.refractive_index
    return [notice("assumed_immersion", medium=name, index=index)] if is_assumed else []


def modalities(optics: Optics) -> tuple[str, ...]:
    """Return those that the optics leave open, the usual one first. A pinhole is not widefield."""
    implied = "confocal" if optics.pinhole else "lightsheet" if optics.sheet_thickness else None
    return (stated,) if (stated := optics.modality or implied) else _TOLD_APART


def _medium(na: float) -> tuple[str, float]:
    return next((name, index) for name, (most, index) in _MEDIA.items() if na <= most)


def _usual_stokes(modality: str | None) -> float:
    return _TWO_PHOTON_STOKES if modality == "two-photon" else _USUAL_STOKES


NYQUIST = 0.5
"""In cycles a voxel."""
# Most users sample a little under Nyquist's rate, and lose nothing by it.
_UNDERSAMPLED = 0.7
# A scanner passes twice a lens's frequencies, though the outer ones only faintly.
_BANDS = {"confocal": 2.0, "spinning-disc": 2.0, "two-photon": 2.0}


def describe_undersampling(optics: Optics, *, in_3d: bool) -> str | None:
    """Return `check_sampling` in words, for those that the optics decide."""
    axial = axial_cutoff(optics) if in_3d else None
    noun = "stack" if in_3d else "image"
    return in_words(check_sampling(lateral_cutoff(optics), axial, optics, noun)) or None


def check_sampling(
    cutoff: float | None, axial: float | None, optics: Optics, noun: str
) -> list[Notice]:
    """Return a remark with the steps that Nyquist's rate asks for, if these are much coarser."""
    band = _BANDS.get(optics.modality or "", 1.0)
    if band > 1 and optics.excitation:
        band *= (emission(optics) or optics.excitation) / optics.excitation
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
