"""The TIFF family: every series of a file, and a set of OME-TIFF files as one."""

import functools
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.sax.saxutils import unescape

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from napari_dprior.formats import arrays, colours, imagej, notes, ome_xml, tiff_damage, tiff_makers
from napari_dprior.formats.entry import Entry, IncompleteError
from napari_dprior.formats.picture import Axis, Picture, Samples, plain_axes

TAG_UNITS = {2: "inch", 3: "cm"}
_PREVIEWS = ("thumbnail", "label", "macro", "overview", "map")
_MODELS = {PHOTOMETRIC.SEPARATED: "cmyk", PHOTOMETRIC.YCBCR: "ycbcr", PHOTOMETRIC.CIELAB: "lab"}
_JPEG = (6, 7, 33003, 33005, 34892)


def entries(path: Path) -> Iterator[Entry]:
    """Yield each series. The file stays open until the last has been taken."""
    with tiff_damage.watched(), tifffile.TiffFile(path) as first:
        path, xml = _with_metadata(path, first.ome_metadata)
    tiff_damage.check_declared(xml or "")
    names = dict.fromkeys(re.findall(r'<(?:\w+:)?UUID[^>]*FileName="([^"]+)"', xml or ""))
    others = [path.parent / unescape(name, {"&quot;": '"', "&apos;": "'"}) for name in names]
    members = tuple(dict.fromkeys([path, *others])) if len(others) > 1 else (path,)
    with tifffile.TiffFile(path, omexml=xml) as file:
        with tiff_damage.watched():
            # A file that was renamed still finds itself, by its UUID.
            if sum(not member.exists() for member in others) > (path not in others):
                absent = ", ".join(member.name for member in others if not member.exists())
                raise IncompleteError(f"its set of files lacks {absent}")
            tiff_damage.check_file(file)
            groups = _grouped(file)
        ome = ome_xml.parsed(xml) if xml and groups[0][0].kind == "ome" else None
        for number, group in enumerate(groups):
            read = functools.partial(_picture, file, xml, group, ome, number)
            yield Entry(read, members, f"series{number + 1}" if number else "")


def _with_metadata(path: Path, xml: str | None) -> tuple[Path, str | None]:
    """Return the file that describes a set, and its XML."""
    if not (match := re.search(r'BinaryOnly[^>]*MetadataFile="([^"]+)"', xml or "")):
        return path, xml
    master = path.parent / unescape(match[1])
    if not master.is_file():
        raise IncompleteError(f"its metadata is in {master.name}, which is missing")
    if master.suffix.lower() in (".ome", ".xml"):
        return path, master.read_text("utf-8")
    with tifffile.TiffFile(master) as file:
        return master, file.ome_metadata


def _grouped(file: Any) -> list[list[Any]]:
    """Leave previews out, and join pages that were appended one by one, as ImageJ shows them."""
    groups: list[list[Any]] = []
    for series in file.series:
        if groups and (series.keyframe.is_reduced or series.name.lower() in _PREVIEWS):
            warnings.warn(
                f"Its {series.name.lower() or 'preview'} image is left out.", stacklevel=2
            )
        elif groups and _is_appended(series, groups[-1][0]):
            groups[-1].append(series)
        else:
            groups.append([series])
    if not groups:
        raise IncompleteError("it holds no image")
    return groups


def _is_appended(series: Any, first: Any) -> bool:
    alike = (series.shape, series.dtype, series.axes) == (first.shape, first.dtype, first.axes)
    return alike and series.kind != "ome" and len(series.pages) == 1 and not series.name


def _picture(file: Any, xml: str | None, group: list[Any], ome: Any, number: int) -> Picture:
    series, page = group[0], group[0].keyframe
    with tiff_damage.watched():
        large = arrays.is_large((len(group), *series.shape), series.dtype)
        parts = [_pixels(file, xml, one, large) for one in group]
    array, letters = (np.stack(parts), "Q" + series.axes) if group[1:] else (parts[0], series.axes)
    shaped = (file.shaped_metadata or [{}])[0] if series.kind == "shaped" else {}
    picture = _coloured(Picture(array, _tagged_axes(letters, page)), file, page, shaped)
    text = None
    if ome and number < len(ome.images):
        picture = ome_xml.described(replace(picture, axes=plain_axes(picture.letters)), ome, number)
        text = ome.images[number].description
    elif file.is_imagej:
        table = None if page.colormap is None else colours.eight_bit(page.colormap)
        picture = imagej.described(picture, file.imagej_metadata, table)
        text = file.imagej_metadata.get("Info")
    else:
        picture = tiff_makers.calibrated(picture, shaped.get("steps", {}))
        picture = tiff_makers.described(picture, file)
    return notes.completed(picture, notes.parsed(text) or shaped)


def _pixels(file: Any, xml: str | None, series: Any, large: bool) -> Any:
    tiff_damage.check_series(series)
    if not large:
        array = series.asarray()
        if array.shape != series.shape:
            raise IncompleteError(f"it holds {array.shape} of the {series.shape} that it declares")
        return array
    path = Path(file.filehandle.path)
    if series.dataoffset is not None and series.keyframe.parent is file:
        dtype = series.dtype.newbyteorder(file.byteorder)
        source: Any = arrays.Mapped(path, series.dataoffset, series.shape, dtype)
    else:
        import zarr

        # This store opens the file for each read, so it outlives `file`.
        number = next(n for n, other in enumerate(file.series) if other is series)
        store = tifffile.imread(path, omexml=xml, series=number, level=0, aszarr=True)
        source = zarr.open(store, mode="r")
    return arrays.in_blocks(source, series.axes)


def _tagged_axes(letters: str, page: Any) -> tuple[Axis, ...]:
    def axis(letter: str) -> Axis:
        pixels, length = page.tags.valueof(f"{letter}Resolution", (0, 0))[:2]
        if letter not in "XY" or not pixels or not length or pixels == length:
            return Axis("Q" if letter == "I" else letter)
        return Axis(letter, length / pixels, TAG_UNITS.get(page.resolutionunit, ""))

    return tuple(map(axis, letters))


def _coloured(picture: Picture, file: Any, page: Any, shaped: dict[str, Any]) -> Picture:
    """Say what the samples mean, and turn other colour models into grey or RGB."""
    model, count = page.photometric, picture.length("S")
    # Given four planes and no other word, tifffile calls them RGBA.
    if shaped and "axes" not in shaped and count == 4 and not picture.letters.endswith("S"):
        return picture.relettered(picture.letters.replace("S", "Q"))
    samples = Samples(
        rgb=count >= 3 and model in (PHOTOMETRIC.RGB, *_MODELS),
        alpha=count > 1 and tuple(page.extrasamples[-1:]) in ((1,), (2,)),
        inverted=model == PHOTOMETRIC.MINISWHITE,
        orientation=int(page.tags.valueof("Orientation", 1)),
    )
    picture = replace(picture, samples=samples)
    decoded = model == PHOTOMETRIC.YCBCR and page.compression in _JPEG
    if model in _MODELS and samples.rgb and not decoded:
        picture = picture.transposed(picture.image_last())
        return replace(picture, array=colours.to_rgb(picture.array, _MODELS[model]))
    # From a microscope, a palette only colours intensities; elsewhere it holds the colours.
    scientific = file.is_imagej or file.is_ome or file.is_lsm or file.is_stk
    if model == PHOTOMETRIC.PALETTE and count == 1 and not scientific:
        array = colours.through_palette(picture.array, colours.eight_bit(page.colormap))
        rgb = array.ndim > len(picture.axes)
        axes = picture.axes + plain_axes("S" * rgb)
        return replace(picture, array=array, axes=axes, samples=replace(samples, rgb=rgb))
    return picture
