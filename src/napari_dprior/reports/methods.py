"""A paragraph for a paper's methods section, filled in from the records of a batch."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from napari_dprior.reports import gain_records, lengths

Record = Mapping[str, Any]
_OPTICS = {
    "modality": "{}",
    "na": "NA {}",
    "refractive_index": "immersion index {}",
    "sample_index": "sample index {}",
    "wavelength": "emission at {} µm",
    "excitation": "excitation at {} µm",
    "pinhole": "a pinhole of {} Airy units",
    "sheet_thickness": "a sheet {} µm thick",
    "pixel_size": "pixels of {} µm",
    "z_step": "a z step of {} µm",
}
_REPAIRS = {
    "psf_mirrored": "The PSF was mirrored in z to fit the data",
    "hot_pixels": "Hot or dead pixels, which the PSF cannot have given, were replaced",
    "stripes": "The camera's offsets of rows or columns were removed",
    "flicker": "Flicker of the illumination from plane to plane was evened out",
    "unlit_planes": "Blank or unlit planes were left as measured and not used",
    "filtered": "Earlier interpolation or filtering, which the noise showed, was undone",
    "cut_at_zero": "Values that were cut off at a subtracted background counted as upper bounds",
}


def paragraphs(records: Sequence[Record]) -> list[str]:
    """Return a paragraph for each set of records that were treated alike."""
    alike = defaultdict(list)
    for note in records:
        asked = {**note.get("request", {}), "bytes": None}
        alike[note.get("version"), json.dumps(asked, sort_keys=True)].append(note)
    return [" ".join(_sentences(notes)) for notes in alike.values()]


def _sentences(notes: Sequence[Record]) -> Iterator[str]:
    first, options = notes[0], notes[0]["options"]
    in_3d = options.get("z_axis") is not None
    noun = "z-stack" if in_3d else "image"
    subject = f"{len(notes)} {noun}s were" if len(notes) > 1 else f"One {noun} was"
    yield (
        f"{subject} deconvolved {'in 3D' if in_3d else 'plane by plane'} with napari-dprior "
        f"{first['version']}, which builds on Li et al. (CVPR 2018)."
    )
    yield _psf(notes)
    if stated := _optics(notes):
        yield f"The optics were taken as: {stated}."
    yield from _assumed_media(notes)
    if sizes := _psf_sizes(notes):
        yield sizes
    yield _restoration(notes)
    yield from _repairs(notes)
    if options.get("even_bleaching"):
        yield "An exponential trend of the light along z was removed."
    verdicts = Counter(_each(notes, "verdict"))
    if doubted := verdicts.total() - verdicts["deblurred"]:
        fate = "restored nonetheless" if options.get("force") else "left as recorded"
        yield (
            f"Of {verdicts.total()} {'volumes' if in_3d else 'planes'}, {doubted} were judged "
            f"already sharp or unreliable, and {fate}."
        )
    if clipped := max(note.get("clipped", {}).get("light", 0) for note in notes):
        yield f"Keeping the data type clipped up to {100 * clipped:.2g}% of an image's light."
    yield from _widths(notes)


def _psf(notes: Sequence[Record]) -> str:
    options = notes[0]["options"]
    if names := notes[0].get("kernel"):
        files = ", ".join(PureWindowsPath(name).name for name in np.ravel(names))
        return f"The point spread function (PSF) was given, from {files}, and the same for all."
    each = (
        "file"
        if options.get("shared_kernel")
        else "plane"
        if options.get("z_axis") is None
        else "stack and channel"
    )
    how = " by the published algorithm alone" if options.get("method") == "paper" else ""
    varies = sum("psf_planes" in note for note in notes)
    more = f", and varied with depth in {varies} of them" if varies else ""
    more += ", with a skirt of out-of-focus light" if options.get("remove_haze") else ""
    more += (
        ", as a blur that changes across the image" if options.get("mode") == "nonuniform" else ""
    )
    return f"The point spread function (PSF) was estimated from each {each}{how}{more}."


def _optics(notes: Sequence[Record]) -> str:
    """Name what was stated by the user or the files, and not what was fitted."""
    stated = [one for note in notes for one in np.ravel(note["options"].get("optics")) if one]
    parts = []
    for name, phrase in _OPTICS.items():
        values = sorted({one[name] for one in stated if name in one})
        words = list(dict.fromkeys(v if isinstance(v, str) else f"{v:.4g}" for v in values))
        if words:
            parts.append(
                phrase.format(" or ".join(words) if len(words) < 5 else _span(values, ".4g"))
            )
    return ", ".join(parts)


def _assumed_media(notes: Sequence[Record]) -> Iterator[str]:
    assumed = set()
    for note in notes:
        stated = np.ravel(note["options"].get("optics"))
        if not any(one and one.get("refractive_index") for one in stated):
            assumed |= {used["refractive_index"] for used in _each([note], "optics")} - {None}
    if assumed:
        yield f"From the NA, the immersion index was assumed to be {_span(assumed, 'g')}."


def _repairs(notes: Sequence[Record]) -> Iterator[str]:
    each = _each(notes, "repairs")
    noun = "volumes" if notes[0]["options"].get("z_axis") is not None else "planes"
    for name, phrase in _REPAIRS.items():
        if count := sum(bool(repairs.get(name)) for repairs in each):
            yield f"{phrase}, in {count} of {len(each)} {noun}." if len(each) > 1 else f"{phrase}."
    if scales := [scale for repairs in each if (scale := repairs.get("kernel_scale", 1)) < 1]:
        yield (
            f"In {len(scales)} of {len(each)} {noun} the residual showed that the PSF was too "
            f"wide, so it was narrowed to {_span(scales, '.0%')}."
        )


def _psf_sizes(notes: Sequence[Record]) -> str | None:
    sizes = [
        np.reshape(note["psf_widths"], (-1, 3)) * [note["z_step"], *[note["pixel_size"]] * 2]
        for note in notes
        if all(note.get(key) for key in ("psf_widths", "z_step", "pixel_size"))
    ]
    if not (found := [row for rows in sizes for row in rows if row.all()]):
        return None
    deep, *wide = np.transpose(found)
    return (
        f"The PSFs had full widths at half maximum of {_span(np.mean(wide, 0))} µm across and "
        f"{_span(deep)} µm along z."
    )


def _restoration(notes: Sequence[Record]) -> str:
    options = notes[0]["options"]
    how = "a learned restoration"
    if options.get("restoration") == "classic":
        counts = _span([count for count in _each(notes, "iterations") if count] or [0], ".0f")
        stop = "" if options.get("iterations") else ", stopped by cross-validation"
        how = f"{counts} iterations of accelerated Richardson-Lucy{stop}"
    elif options.get("method") == "paper":
        how = "total variation"
    return f"The blur was removed by {how}, with smoothness {options['smoothness']:g}."


def _widths(notes: Sequence[Record]) -> Iterator[str]:
    for key, way in (("across", "Across"), ("along_z", "Along z")):
        found = [gain[key] for gain in _each(notes, gain_records.KEY) if gain and gain[key]]
        if found := [widths for widths in found if widths["unit"] == "µm"]:
            before, after = (
                lengths.in_words(float(np.median([widths[image] for widths in found])))
                for image in ("source", "result")
            )
            count = sum(widths["count"] for widths in found)
            yield f"{way}, the {count} finest features went from a median of {before} to {after}."


def _each(notes: Sequence[Record], key: str) -> list[Any]:
    return [value for note in notes if key in note for value in np.ravel(note[key]).tolist()]


def _span(values: Any, digits: str = ".2f") -> str:
    return " to ".join(dict.fromkeys(format(end, digits) for end in (min(values), max(values))))
