"""Write TIFF: OME, ImageJ's or plain."""

import json
import math
import re
import uuid
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np
import tifffile

from napari_dprior.io import arrays, imagej, record
from napari_dprior.io.image import Axis, Channel, Image, Lens, look_up_unit
from napari_dprior.io.ome import MEDIA, SAME_MEDIUM, STEPS
from napari_dprior.io.tiff_reading import TAG_UNITS
from napari_dprior.notices import silenced

_MODULO = "openmicroscopy.org/omero/dimension/modulo"
_ADDITIONS = "http://www.openmicroscopy.org/Schemas/Additions/2011-09"
_TYPES = {"float32": "float", "float64": "double"}
_MODES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "spinning-disc": "SpinningDiskConfocal",
    "two-photon": "MultiPhotonMicroscopy",
    "lightsheet": "SPIM",
    "transmitted": "BrightField",
}
_SHARED = ("instruments", "experimenters", "experimenter_groups", "experiments", "rois")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def ome_document(picture: Image, text: str) -> str | None:
    """Return the XML for a picture, or None if OME cannot hold it. `text` is its description."""
    from ome_types import model

    if (folding := _folded(picture)) is None:
        return None
    picture, modulo = folding
    source, image = picture.native.get("ome", (None, None))
    mark = uuid.uuid4().hex
    shared = {name: getattr(source, name) for name in _SHARED if source}
    fields = {name: getattr(image, name) for name in image.model_fields_set} if source else {}
    # The source's own annotation describes its axes, which need not be the picture's.
    annotations = (
        [a for a in source.structured_annotations if a.namespace != _MODULO] if source else []
    )
    known = {annotation.id for annotation in annotations}
    references = [one for one in fields.get("annotation_refs", ()) if one.id in known]
    if modulo:
        value: Any = f'<Modulo namespace="{_ADDITIONS}">{modulo}</Modulo>'
        annotations.append(
            model.XMLAnnotation(id="Annotation:Modulo", namespace=_MODULO, value=value)
        )
        references.append(model.AnnotationRef(id=annotations[-1].id))
    if annotations:
        shared["structured_annotations"] = annotations
    if not source and replace(picture.lens, modality=None) != Lens():
        instrument, fields["objective_settings"] = _instrument(picture.lens)
        shared["instruments"] = [instrument]
        fields["instrument_ref"] = model.InstrumentRef(id=instrument.id)
    fields |= {"name": _NOT_XML.sub("", picture.name) or None, "description": mark}
    fields |= {
        "pixels": _pixels(picture, image.pixels if source else None),
        "annotation_refs": references,
    }
    with silenced():  # Of the source's references to nothing.
        ome = model.OME(
            images=[model.Image(**{"id": "Image:0", **fields})],
            uuid=uuid.uuid4().urn,
            creator=f"napari-dprior {record.VERSION}",
            **shared,
        )
    # The source's own metadata may name the user's folders. Our JSON's escapes look like paths.
    xml = record.without_folders(ome.to_xml(indent=0).strip()).replace(mark, escape(text))
    # Readers know an OME-TIFF by the tag at the very end of its description.
    return f'<?xml version="1.0" encoding="UTF-8"?>{xml}'


def ome_can_hold(picture: Image) -> bool:
    """Tell whether OME has the picture's axes and data type."""
    return _folded(picture) is not None


def _folded(picture: Image) -> tuple[Image, str] | None:
    """Return the picture with the axes that OME has, and the XML for those folded into them.

    An axis with a meaning of its own, such as lifetime, subdivides T, C or Z (OME's "modulo").
    """
    spare = [letter for letter in "ZCT" if letter not in picture.letters]
    unnamed = [n for n, a in enumerate(picture.axes) if a.letter not in "TZCYXS" and not a.meaning]
    if unnamed and (picture.flavour != "ome" or len(unnamed) > len(spare)):
        return None
    letters = list(picture.letters)
    for number in reversed(unnamed):
        letters[number] = spare.pop(spare.index(min(spare, key="ZTC".index)))
    axes: list[Axis] = []
    shape: list[int] = []
    modulo: dict[str, str] = {}
    channels = picture.channels
    for axis, length in zip(picture.relettered(letters).axes, picture.array.shape, strict=True):
        if not axis.meaning:
            axes, shape = [*axes, axis], [*shape, length]
            continue
        if not axes or axes[-1].letter not in "TZC" or axes[-1].letter in modulo:
            if not spare:
                return None
            axes, shape = [*axes, Axis(spare.pop())], [*shape, 1]
        shape[-1] *= length
        host = axes[-1].letter
        modulo[host] = f'<ModuloAlong{host} Type="{axis.meaning}" Start="0" End="{length - 1}"/>'
        if host == "C":
            channels = tuple(channel for channel in channels for _ in range(length))
    array = np.broadcast_to(np.zeros((), picture.array.dtype), shape)
    folded = replace(picture, array=array, axes=tuple(axes), channels=channels)
    fits = len(set(folded.letters)) == len(axes) and re.fullmatch(
        "[TZC]*(YXS?|SYX)", folded.letters
    )
    along = "".join(modulo.get(letter, "") for letter in "ZTC")
    return (folded, along) if fits and array.dtype.char in "bBhHiIfd" else None


def _instrument(lens: Lens) -> tuple[Any, Any]:
    """Return the instrument, and the image's settings of its objective."""
    from ome_types import model

    def medium_of(index: float | None) -> Any:
        near = (n for n, own in MEDIA.items() if abs(own - (index or 0)) < SAME_MEDIUM)
        return next(near, None)

    objective = model.Objective(
        id="Objective:0",
        lens_na=lens.na,
        immersion=medium_of(lens.refractive_index),
        nominal_magnification=lens.magnification,
    )
    settings = model.ObjectiveSettings(
        id=objective.id, refractive_index=lens.refractive_index, medium=medium_of(lens.sample_index)
    )
    return model.Instrument(id="Instrument:0", objectives=[objective]), settings


def _pixels(picture: Image, source: Any) -> Any:
    from ome_types import model

    order = picture.letters.translate(str.maketrans("", "", "YXS"))[::-1]
    order += "".join(letter for letter in "CZT" if letter not in order)
    samples = picture.length("S")
    fields: dict[str, Any] = {f"size_{letter.lower()}": picture.length(letter) for letter in "XYZT"}
    place: dict[str, Any] = {}
    for letter, field in STEPS.items():
        axis = picture.axis(letter)
        if axis.step and (unit := look_up_unit(axis.unit)) and unit.is_length != (letter == "T"):
            fields |= {field: axis.step, f"{field}_unit": unit.symbol}
            if axis.origin and unit.is_length:
                position = f"position_{letter.lower()}"
                place |= {position: axis.origin, f"{position}_unit": unit.symbol}
    planes = [model.Plane(the_z=0, the_c=0, the_t=0, **place)] if place else []
    sizes = [picture.length(letter) for letter in "ZTC"]
    if source:  # Those of a run that stopped early may lie beyond the picture.
        own = (p for p in source.planes if np.less((p.the_z, p.the_t, p.the_c), sizes).all())
        planes = [plane.model_copy(update={"hash_sha1": None}) for plane in own]
    return model.Pixels(
        id="Pixels:0",
        dimension_order=model.Pixels_DimensionOrder(f"XY{order}"),
        type=model.PixelType(_TYPES.get(picture.array.dtype.name, picture.array.dtype.name)),
        size_c=picture.length("C") * samples,
        interleaved=picture.letters.endswith("S"),
        big_endian=False,
        channels=[_channel(picture, n, source) for n in range(picture.length("C"))],
        tiff_data_blocks=[model.TiffData(ifd=0, plane_count=int(np.prod(sizes)))],
        planes=planes,
        **fields,
    )


def _channel(picture: Image, number: int, source: Any) -> Any:
    from ome_types import model

    fields: dict[str, Any] = {"id": f"Channel:0:{number}", "samples_per_pixel": picture.length("S")}
    if source and len(source.channels) == picture.length("C"):
        return source.channels[number].model_copy(update=fields)
    channel = picture.channels[number] if number < len(picture.channels) else Channel()
    given: dict[str, Any] = {
        "name": _NOT_XML.sub("", channel.name),
        "color": channel.colour,
        "emission_wavelength": channel.emission,
        "excitation_wavelength": channel.excitation,
        "pinhole_size": channel.pinhole_size,
        "acquisition_mode": _MODES.get(channel.modality or picture.lens.modality or ""),
    }
    return model.Channel(**fields, **{name: value for name, value in given.items() if value})


MAX_CLASSIC_BYTES = 2**32 - 2**26


def write(path: Path, image: Image, report: Callable[[float], None] = lambda _: None) -> None:
    """Write a image with its record; a lazy one is computed a block at a time."""
    array, note = image.array, record.notes_of(image)
    # A bool is stored in one bit, which cannot be filled in block by block.
    array = array.astype(np.uint8) if array.dtype == bool else array
    keywords, big = _layout(image), array.nbytes > MAX_CLASSIC_BYTES
    if _fits_imagej(image):
        keywords |= _as_imagej(image, note) | {"truncate": big}
    elif (xml := ome_document(image, json.dumps(note))) is not None:
        keywords |= {"description": xml.encode(), "metadata": None, "bigtiff": big}
    else:
        keywords |= {"metadata": {"axes": image.letters, **note}, "bigtiff": big}
    if isinstance(array, np.ndarray):
        tifffile.imwrite(path, array, byteorder="<", ome=False, **keywords)
        return
    from napari_dprior.io.arrays import store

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


def write_for_imagej(path: Path, image: Image) -> None:
    """Write a small image with its axes in ImageJ's order. They are read back in their own."""
    order = sorted(range(len(image.axes)), key=lambda n: "TZCYX".index(image.letters[n]))
    note, turned = record.notes_of(image), image.transposed(order)
    note[record.IMAGE_KEY]["order"] = np.argsort(order).tolist()
    tifffile.imwrite(path, turned.array, **_layout(turned) | _as_imagej(turned, note))


def suffix_for(image: Image) -> str:
    """Return how a image's file should end. Fiji reads OME's metadata only under ".ome.tif"."""
    stored = image.array.dtype if image.array.dtype != bool else np.uint8
    image = replace(image, array=np.broadcast_to(np.zeros((), stored), image.array.shape))
    return ".tif" if _fits_imagej(image) or not ome_can_hold(image) else ".ome.tif"


def _layout(image: Image) -> dict[str, Any]:
    """Return the tags that say what the pixels are."""
    samples, count = image.samples, image.length("S")
    grey = "miniswhite" if samples.inverted else "minisblack"
    keywords: dict[str, Any] = {"photometric": "rgb" if samples.rgb else grey}
    if count > 1:
        keywords["planarconfig"] = "contig" if image.letters.endswith("S") else "separate"
        extra = count - (3 if samples.rgb else 1)
        keywords["extrasamples"] = [0] * (extra - samples.alpha) + [2] * samples.alpha or None
    if samples.orientation != 1:
        keywords["extratags"] = [(274, "H", 1, samples.orientation, False)]
    across, down = image.axis("X"), image.axis("Y")
    steps = [axis.step or 1.0 for axis in (across, down)]
    if (across.step or down.step) and all(2**-31 < step < 2**31 for step in steps):
        codes = {unit: code for code, unit in TAG_UNITS.items() if unit == down.unit}
        keywords["resolution"] = 1 / steps[0], 1 / steps[1]
        keywords["resolutionunit"] = codes.get(across.unit, 1)
    return keywords


def _fits_imagej(image: Image) -> bool:
    dtype, samples = image.array.dtype, image.samples
    colour = dtype == np.uint8 and samples.rgb and image.length("S") == 3
    named = any(c.name or c.emission or c.excitation or c.modality for c in image.channels)
    plane = math.prod(map(image.length, "YXS")) * dtype.itemsize
    return (
        image.flavour != "ome"
        and not named
        and image.lens == Lens()
        and dtype.char in "BHf"
        and plane < MAX_CLASSIC_BYTES // 2  # ImageJ has no BigTIFF.
        and re.fullmatch("T?Z?C?YXS" if colour else "T?Z?C?YX", image.letters) is not None
    )


def _as_imagej(image: Image, note: dict[str, Any]) -> dict[str, Any]:
    metadata = imagej.metadata_of(image)
    info = metadata.get("Info")
    if kept := (record.parse_notes(info).get("info") if record.parse_notes(info) else info):
        note = note | {"info": record.without_folders(kept)}
    keywords = {"imagej": True, "metadata": metadata | {"Info": json.dumps(note)}}
    # ImageJ takes a single channel's colours from the page, not from its own tag.
    if len(luts := metadata.get("LUTs", ())) == 1 and not image.samples.inverted:
        indexed = image.array.dtype == np.uint8
        keywords["colormap"] = luts[0].astype(np.uint16) * 257
        keywords["photometric"] = "palette" if indexed else "minisblack"
    return keywords
