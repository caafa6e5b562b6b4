"""Write an ImageJ hyperstack, OME-TIFF or plain TIFF: the first that holds the picture."""

import json
import math
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_dprior.formats import arrays, imagej, notes, ome_writing, record
from napari_dprior.formats.picture import Image, Lens
from napari_dprior.formats.tiff_reading import TAG_UNITS

MOST_CLASSIC_BYTES = 2**32 - 2**26


def write(path: Path, picture: Image, report: Callable[[float], None] = lambda _: None) -> None:
    """Write a picture with its record; a lazy one is computed a block at a time."""
    array, note = picture.array, notes.of(picture)
    # A bool is stored in one bit, which cannot be filled in block by block.
    array = array.astype(np.uint8) if array.dtype == bool else array
    keywords, big = _layout(picture), array.nbytes > MOST_CLASSIC_BYTES
    if _fits_imagej(picture):
        keywords |= _as_imagej(picture, note) | {"truncate": big}
    elif (xml := ome_writing.document(picture, json.dumps(note))) is not None:
        keywords |= {"description": xml.encode(), "metadata": None, "bigtiff": big}
    else:
        keywords |= {"metadata": {"axes": picture.letters, **note}, "bigtiff": big}
    if isinstance(array, np.ndarray):
        tifffile.imwrite(path, array, byteorder="<", ome=False, **keywords)
        return
    from napari_dprior.arrays.block_writing import store

    shape, dtype = array.shape, array.dtype.newbyteorder("<")
    with tifffile.TiffWriter(
        path,
        bigtiff=keywords.pop("bigtiff", False),
        imagej=keywords.pop("imagej", False),
        byteorder="<",
        ome=False,
    ) as file:
        place = file.write(shape=shape, dtype=dtype, returnoffset=True, **keywords)
    store(array, arrays.MappedTarget(path, place[0], shape, dtype), report)


def write_for_imagej(path: Path, picture: Image) -> None:
    """Write a small picture with its axes in ImageJ's order. They are read back in their own."""
    order = sorted(range(len(picture.axes)), key=lambda n: "TZCYX".index(picture.letters[n]))
    note, turned = notes.of(picture), picture.transposed(order)
    note[notes.KEY]["order"] = np.argsort(order).tolist()
    tifffile.imwrite(path, turned.array, **_layout(turned) | _as_imagej(turned, note))


def suffix_for(picture: Image) -> str:
    """Return how a picture's file should end. Fiji reads OME's metadata only under ".ome.tif"."""
    stored = picture.array.dtype if picture.array.dtype != bool else np.uint8
    picture = replace(picture, array=np.broadcast_to(np.zeros((), stored), picture.array.shape))
    return ".tif" if _fits_imagej(picture) or not ome_writing.can_hold(picture) else ".ome.tif"


def _layout(picture: Image) -> dict[str, Any]:
    """Return the tags that say what the pixels are."""
    samples, count = picture.samples, picture.length("S")
    grey = "miniswhite" if samples.inverted else "minisblack"
    keywords: dict[str, Any] = {"photometric": "rgb" if samples.rgb else grey}
    if count > 1:
        keywords["planarconfig"] = "contig" if picture.letters.endswith("S") else "separate"
        extra = count - (3 if samples.rgb else 1)
        keywords["extrasamples"] = [0] * (extra - samples.alpha) + [2] * samples.alpha or None
    if samples.orientation != 1:
        keywords["extratags"] = [(274, "H", 1, samples.orientation, False)]
    across, down = picture.axis("X"), picture.axis("Y")
    steps = [axis.step or 1.0 for axis in (across, down)]
    if (across.step or down.step) and all(2**-31 < step < 2**31 for step in steps):
        codes = {unit: code for code, unit in TAG_UNITS.items() if unit == down.unit}
        keywords["resolution"] = 1 / steps[0], 1 / steps[1]
        keywords["resolutionunit"] = codes.get(across.unit, 1)
    return keywords


def _fits_imagej(picture: Image) -> bool:
    dtype, samples = picture.array.dtype, picture.samples
    colour = dtype == np.uint8 and samples.rgb and picture.length("S") == 3
    named = any(c.name or c.emission or c.excitation or c.modality for c in picture.channels)
    plane = math.prod(map(picture.length, "YXS")) * dtype.itemsize
    return (
        picture.flavour != "ome"
        and not named
        and picture.lens == Lens()
        and dtype.char in "BHf"
        and plane < MOST_CLASSIC_BYTES // 2  # ImageJ has no BigTIFF.
        and re.fullmatch("T?Z?C?YXS" if colour else "T?Z?C?YX", picture.letters) is not None
    )


def _as_imagej(picture: Image, note: dict[str, Any]) -> dict[str, Any]:
    metadata = imagej.metadata_of(picture)
    info = metadata.get("Info")
    if kept := (notes.parsed(info).get("info") if notes.parsed(info) else info):
        note = note | {"info": record.without_folders(kept)}
    keywords = {"imagej": True, "metadata": metadata | {"Info": json.dumps(note)}}
    # ImageJ takes a single channel's colours from the page, not from its own tag.
    if len(luts := metadata.get("LUTs", ())) == 1 and not picture.samples.inverted:
        indexed = picture.array.dtype == np.uint8
        keywords["colormap"] = luts[0].astype(np.uint16) * 257
        keywords["photometric"] = "palette" if indexed else "minisblack"
    return keywords
