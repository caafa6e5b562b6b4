"""A paragraph for a paper's methods section, filled in from the records of a batch."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from napari_dprior.io import kernel_file
from napari_dprior.notices import length_in_words
from napari_dprior.reports.gain import GAIN_KEY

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
    "jitter": "Planes that had moved sideways were aligned",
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
    plain = [note for note in notes if not _was_restored(note)]
    if len(plain) == len(notes):
        yield (
            f"{_counted(len(notes), noun).capitalize()} examined with napari-dprior "
            f"{first['version']}, and left as recorded."
        )
        return
    yield (
        f"{_counted(len(notes) - len(plain), noun).capitalize()} deconvolved "
        f"{'in 3D' if in_3d else 'plane by plane'} with napari-dprior "
        f"{first['version']}, which builds on Li et al. (CVPR 2018)."
    )
    yield from _psf(notes)
    if stated := _optics([one for note in notes for one in _known_optics(note)]):
        yield f"The optics were taken as: {stated}."
    yield from _assumed_media(notes)
    if sizes := _psf_sizes(notes):
        yield sizes
    yield _restoration(notes)
    yield from _repairs(notes)
    if options.get("even_bleaching"):
        yield "An exponential trend of the light along z was removed."
    verdicts = Counter(_each(notes, "verdict"))
    if alone := verdicts["left alone"] + sum(map(bool, _each(notes, "left_alone"))):
        counted = _counted(alone, "volume" if in_3d else "plane").capitalize()
        yield f"{counted} not chosen or no fluorescence, and left as recorded."
    if doubted := verdicts["already sharp"] + verdicts["unreliable"]:
        fate = "restored nonetheless" if options.get("force") else "left as recorded"
        yield (
            f"Of {verdicts.total()} {'volumes' if in_3d else 'planes'}, "
            f"{doubted} {'was' if doubted == 1 else 'were'} judged "
            f"already sharp or unreliable, and {fate}."
        )
    if clipped := max(note.get("clipped", {}).get("light", 0) for note in notes):
        yield f"Keeping the data type clipped up to {100 * clipped:.2g}% of an image's light."
    yield from _widths(notes)


def _was_restored(note: Record) -> bool:
    if "verdict" not in note:
        return not all(np.ravel(note.get("left_alone", "")))
    return bool(np.any(np.array(note.get("blur_kind", note["verdict"])) != "none"))


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}s were" if count > 1 else f"one {noun} was"


def _psf(notes: Sequence[Record]) -> Iterator[str]:
    start = "The point spread function (PSF) was"
    if not (names := notes[0].get("kernel")):
        yield f"{start} {_estimated(notes)}."
        if pooled := [count for count in _each(notes, "pooled") if count > 1]:
            own = sum(
                count == 0 and kind != "none"
                for count, kind in zip(
                    _each(notes, "pooled"), _each(notes, "blur_kind"), strict=False
                )
            )
            yield (
                f"Each was estimated from {_span(pooled, 'd')} of the images."
                + f" In {own}, the blur differed and was estimated on its own." * bool(own)
            )
        return
    origins = [one for note in notes for one in note.get(kernel_file.ORIGINS_KEY, ())]
    ways = dict.fromkeys(
        filter(None, (_origin(one, len({o.get("name") for o in origins}) > 1) for one in origins))
    )
    files = ", ".join(PureWindowsPath(name).name for name in np.ravel(names))
    yield f"{start} {'; '.join(ways) or f'supplied as {files}'}, and was the same for all images."
    if any(origin.get("shift_nm") for origin in origins):
        yield (
            "The chromatic shift between the channels was measured on the same beads, and "
            "removed as part of the PSF."
        )


def _origin(origin: kernel_file.Origin, named: bool) -> str:
    count, size = origin.get("count", 1), origin.get("diameter")
    ways = {
        "beads": f"measured from {count} bead{'s' * (count > 1)}"
        + (f" of {1000 * size:.0f} nm" if size else ""),
        "theory": "computed from vectorial diffraction theory",
        "estimate": f"estimated from {count} image{'s' * (count > 1)}",
    }
    way = ways.get(origin.get("kind", ""), "")
    return f"{way} for {origin['name']}" if way and named and origin.get("name") else way


def _known_optics(note: Record) -> list[Mapping[str, Any]]:
    """Return what the user, the files and a given PSF state, and not what was fitted."""
    steps = {name: note[name] for name in ("pixel_size", "z_step") if note.get(name)}
    steps = (
        steps
        if note["options"].get("z_axis") is not None
        else {k: v for k, v in steps.items() if k != "z_step"}
    )
    stated = [*np.ravel(note["options"].get("optics")), *np.ravel(note.get("file_optics", []))]
    stated += [origin.get("optics") for origin in note.get(kernel_file.ORIGINS_KEY, ())]
    return [{**(one or {}), **steps} for one in stated]


def _estimated(notes: Sequence[Record]) -> str:
    options = notes[0]["options"]
    each = "from each plane" if options.get("z_axis") is None else "from each stack and channel"
    if options.get("shared_kernel") is True:
        each = "from each file and channel"
    elif any(count > 1 for count in _each(notes, "pooled")):
        each = "from the data, once for each channel of the images that were taken alike"
    how = " by the published algorithm alone" if options.get("method") == "paper" else ""
    varies = sum("psf_planes" in note for note in notes)
    more = f", and varied with depth in {varies} of them" if varies else ""
    more += ", with a skirt of out-of-focus light" if options.get("remove_haze") else ""
    more += (
        ", as a blur that changes across the image" if options.get("mode") == "nonuniform" else ""
    )
    return f"estimated {each}{how}{more}"


def _optics(stated: Sequence[Mapping[str, Any]]) -> str:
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
        how = f"{counts} iteration{'s' * (counts != '1')} of accelerated Richardson-Lucy{stop}"
    elif options.get("method") == "paper":
        how = "total variation"
    return f"The blur was removed by {how}, with smoothness {options['smoothness']:g}."


def _widths(notes: Sequence[Record]) -> Iterator[str]:
    for key, way in (("across", "Across"), ("along_z", "Along z")):
        found = [gain[key] for gain in _each(notes, GAIN_KEY) if gain and gain[key]]
        if found := [widths for widths in found if widths["unit"] == "µm"]:
            before, after = (
                length_in_words(float(np.median([widths[image] for widths in found])))
                for image in ("source", "result")
            )
            count = sum(widths["count"] for widths in found)
            one, many = "finest feature went from", f"{count} finest features went from a median of"
            yield f"{way}, the {many if count > 1 else one} {before} to {after}."


def _each(notes: Sequence[Record], key: str) -> list[Any]:
    return [value for note in notes if key in note for value in np.ravel(note[key]).tolist()]


def _span(values: Any, digits: str = ".2f") -> str:
    return " to ".join(dict.fromkeys(format(end, digits) for end in (min(values), max(values))))
