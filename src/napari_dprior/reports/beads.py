"""What a facility wants to know of a PSF that was measured from beads."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image, ImageDraw

from napari_dprior.notices import in_words
from napari_dprior.optics import Optics
from napari_dprior.result import MeasuredPsf

if TYPE_CHECKING:
    from napari_dprior.psf.bead_field import ChromaticShift

USED, REJECTED = "#00e070", "#ff4070"
"""The colours that mark the beads."""

# In radians. Maréchal's limit for a flawless lens is 0.45 in all terms together.
_MIN_ABERRATION = 0.08
_SIDE = 320
# This power of the light shows the faint wings.
_GAMMA = 0.35


def lines(
    found: MeasuredPsf, optics: Mapping[str, Any], shift: "ChromaticShift | None"
) -> list[str]:
    """Return sentences on the beads, the widths and the aberrations."""
    from napari_dprior.psf import theory

    text = [
        f"{len(found.beads)} bead{'s' * (len(found.beads) != 1)} used, {found.rejected} rejected. "
        f"The PSF is {found.modality}."
    ]
    text.append(f"Width at half maximum: {_widths(found.widths, optics)}.")
    if found.expected_widths:
        text.append(f"These optics should give {_widths(found.expected_widths, optics)}.")
        text += filter(None, [in_words(theory.assumptions(Optics(**optics)))])
    else:
        text.append("Give the NA, the wavelength and the voxel size to compare that with theory.")
    strongest = sorted(found.aberrations.items(), key=lambda term: -abs(term[1]))
    named = [f"{name} {size:+.2f}" for name, size in strongest if abs(size) > _MIN_ABERRATION]
    text.append(f"Aberrations, in radians: {', '.join(named) or 'none to speak of'}.")
    if shift:
        text.append(
            f"Chromatic shift from the first channel: {_widths(shift.middle, optics, '+')}. "
            "The PSF removes it."
        )
        if shift.to_corners:
            text.append(
                f"From the middle to the corners it changes by {_widths(shift.to_corners, optics)}."
            )
    return text


def cells(found: MeasuredPsf, optics: Mapping[str, Any]) -> list[str]:
    """Return the number of beads, and the widths across and along z, for a small table."""
    true = _in_nanometres(found.widths, optics)
    z, y, x = true or found.widths
    widths = [f"{(x + y) / 2:.0f} nm", f"{z:.0f} nm"]
    return [
        str(len(found.beads)),
        *(widths if true else [f"{(x + y) / 2:.1f} px", f"{z:.1f} planes"]),
    ]


def note(
    found: MeasuredPsf, optics: Mapping[str, Any], diameter: float, shift: "ChromaticShift | None"
) -> dict[str, Any]:
    """Return the same for a record. Places and `widths` are in voxels, along z, y and x."""
    return {
        "optics": dict(optics),
        "diameter": diameter,
        "modality": found.modality,
        "widths": list(found.widths),
        "widths_nm": _in_nanometres(found.widths, optics),
        "expected_widths_nm": _in_nanometres(found.expected_widths, optics),
        "aberrations": found.aberrations,
        "chromatic_shift": shift and list(shift.middle),
        "chromatic_shift_nm": _in_nanometres(shift.middle if shift else None, optics),
        "shift_to_corners_nm": _in_nanometres(shift.to_corners if shift else None, optics),
        "beads": found.beads.round(2).tolist(),
        "rejected_beads": found.rejected_beads.round(2).tolist(),
    }


def picture(results: Sequence[tuple[MeasuredPsf, Any]]) -> Image.Image:
    """Draw a row for each PSF and its stack: the beads from above, and the PSF in xy and xz."""
    sheet = Image.new("RGB", (3 * _SIDE, len(results) * _SIDE))
    pen = ImageDraw.Draw(sheet)
    for row, (found, stack) in enumerate(results):
        psf, top, field = found.psf, row * _SIDE, np.asarray(np.fmax.reduce(stack, 0), float)
        field = np.nan_to_num(field - np.nanmedian(field)).clip(0)
        views = {"beads": field, "xy": psf[len(psf) // 2], "xz": psf[:, psf.shape[1] // 2]}
        for column, (name, view) in enumerate(views.items()):
            grey = Image.fromarray(np.uint8(255 * (view / view.max()) ** _GAMMA))
            size = (round(side * _SIDE / max(grey.size)) for side in grey.size)
            sheet.paste(grey.resize(tuple(size), Image.Resampling.BOX), (column * _SIDE, top))  # type: ignore[arg-type]
            pen.text((column * _SIDE + 4, top + 2), name, "yellow")
        for colour, places in ((USED, found.beads), (REJECTED, found.rejected_beads)):
            for y, x in (places[:, 1:] + 0.5) * _SIDE / max(field.shape):
                pen.ellipse((x - 7, top + y - 7, x + 7, top + y + 7), outline=colour)
    return sheet


def _in_nanometres(widths: Sequence[float] | None, optics: Mapping[str, Any]) -> list[float] | None:
    steps = [optics.get(name) for name in ("z_step", "pixel_size", "pixel_size")]
    if widths is None or None in steps:
        return None
    return [1000 * width * float(step or 0) for width, step in zip(widths, steps, strict=True)]


def _widths(widths: Sequence[float], optics: Mapping[str, Any], sign: str = "") -> str:
    if (true := _in_nanometres(widths, optics)) is None:
        z, y, x = (format(width, f"{sign}.1f") for width in widths)
        return f"{x} px in x, {y} px in y, {z} planes in z"
    z, y, x = (format(round(width), f"{sign}d") for width in true)
    return f"{x} nm in x, {y} nm in y, {z} nm in z"
