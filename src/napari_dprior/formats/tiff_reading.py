"""The TIFF family: every series of a file, and a set of OME-TIFF files as one."""

import contextlib
import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.sax.saxutils import unescape

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from napari_dprior.arrays.stack import MIN_SIDE
from napari_dprior.formats import (
    arrays,
    colours,
    imagej,
    limits,
    ndtiff,
    notes,
    ome_xml,
    provenance,
    tiff_damage,
    tiff_makers,
)
from napari_dprior.formats.entry import Entry, IncompleteError
from napari_dprior.formats.open_file import OpenFile, as_bytes
from napari_dprior.formats.picture import Axis, Channel, Image, Samples, plain_axes
from napari_dprior.notices import warn

TAG_UNITS = {2: "inch", 3: "cm"}
_PREVIEWS = ("thumbnail", "label", "macro", "overview", "map")
_MODELS = {PHOTOMETRIC.SEPARATED: "cmyk", PHOTOMETRIC.YCBCR: "ycbcr", PHOTOMETRIC.CIELAB: "lab"}
_JPEG = (6, 7, 33003, 33005, 34892)


@dataclass(frozen=True)
class _Tiff:
    """An open file or set of files, and the model of its OME-XML if it has any."""

    file: OpenFile
    raw: OpenFile
    """The same file, for pixels that can be mapped."""
    ome: Any


def entries(path: Path) -> Iterator[Entry]:
    """Yield each series."""
    with tiff_damage.watched(), _opened(path) as first:
        path, xml = _with_metadata(path, first.ome_metadata)
    tiff_damage.check_declared(xml or "")
    names = dict.fromkeys(re.findall(r'<(?:\w+:)?UUID[^>]*FileName="([^"]+)"', xml or ""))
    others = [path.parent / unescape(name, {"&quot;": '"', "&apos;": "'"}) for name in names]
    members = tuple(dict.fromkeys([path, *others])) if len(others) > 1 else (path,)
    # A file that was renamed still finds itself, by its UUID.
    if sum(not member.exists() for member in others) > (path not in others):
        absent = ", ".join(member.name for member in others if not member.exists())
        raise IncompleteError(f"its set of files lacks {absent}")
    file = OpenFile(path, functools.partial(_opened, xml=xml), members[1:])
    with tiff_damage.watched(), file.reader() as reader:
        tiff_damage.check_file(reader)
        limits.check_series(len(reader.series))
        groups = _grouped(reader)
        ome = ome_xml.parsed(xml) if xml and reader.series[0].kind == "ome" else None
    tiff = _Tiff(file, OpenFile(path, as_bytes), ome)
    for number, group in enumerate(groups):
        read = functools.partial(_picture, tiff, group)
        yield Entry(read, members, f"series{number + 1}" if number else "")


@contextlib.contextmanager
def _opened(path: Path, xml: str | None = None) -> Iterator[Any]:
    """Given a name, tifffile would follow a link, and seek the rest of a set beside its target."""
    # Micro-Manager's own index merges the positions, which its OME-XML describes one by one.
    flags: dict[str, Any] = {"is_mmstack": False} if xml else {}
    with path.open("rb") as handle, tifffile.TiffFile(handle, omexml=xml, **flags) as file:
        yield file


def _with_metadata(path: Path, xml: str | None) -> tuple[Path, str | None]:
    """Return the file that describes a set, and its XML."""
    if not (match := re.search(r'BinaryOnly[^>]*MetadataFile="([^"]+)"', xml or "")):
        return path, xml
    master = path.parent / unescape(match[1])
    if not master.is_file():
        raise IncompleteError(f"its metadata is in {master.name}, which is missing")
    if master.suffix.lower() in (".ome", ".xml"):
        return path, master.read_text("utf-8")
    with _opened(master) as file:
        return master, file.ome_metadata


def _grouped(file: Any) -> list[list[int]]:
    """Leave previews out, and join pages that were appended one by one, as ImageJ shows them."""
    groups: list[list[int]] = []
    for number, series in enumerate(file.series):
        if groups and (series.keyframe.is_reduced or series.name.lower() in _PREVIEWS):
            warn(f"Its {series.name.lower() or 'preview'} image is left out.")
        elif groups and _is_appended(series, file.series[groups[-1][0]]):
            groups[-1].append(number)
        else:
            groups.append([number])
    if not groups:
        raise IncompleteError("it holds no image")
    return groups


def _is_appended(series: Any, first: Any) -> bool:
    alike = (series.shape, series.dtype, series.axes) == (first.shape, first.dtype, first.axes)
    return alike and series.kind != "ome" and len(series.pages) == 1 and not series.name


def _picture(tiff: _Tiff, group: list[int]) -> Image:
    with tiff.file.reader() as file:
        series = file.series[group[0]]
        limits.check_shape("Q" + series.axes, (len(group), *series.shape))
        large = arrays.is_large((len(group), *series.shape), series.dtype)
        shaped = (file.shaped_metadata or [{}])[0] if series.kind == "shaped" else {}
        letters = "Q" * (len(group) > 1) + _letters(series, shaped)
        levels = []
        for level in range(1 if len(group) > 1 else len(series.levels)):
            with tiff_damage.watched():
                parts = [_pixels(tiff, file, number, level, large) for number in group]
            array, page = (
                np.stack(parts) if len(parts) > 1 else parts[0],
                series.levels[level].keyframe,
            )
            if array.ndim == len(letters):
                levels.append(
                    _coloured(Image(array, _tagged_axes(letters, page)), file, page, shaped)
                )
        picture = replace(levels[0], coarser=_pyramid(levels))
        return _described(picture, tiff.ome, file, group[0], shaped)


def _letters(series: Any, shaped: dict[str, Any]) -> str:
    """With no names for its axes, an array may end in a few channels."""
    *leading, last = series.shape
    if shaped and "axes" not in shaped and series.axes.endswith("QYX"):
        return series.axes[:-3] + ("YXC" if last < MIN_SIDE <= min(leading[-2:]) else "QYX")
    return str(series.axes)


def _pyramid(levels: list[Image]) -> tuple[Any, ...]:
    """Return the coarser levels that differ from the finest only along Y and X."""

    def planes(level: Image) -> list[tuple[str, int]]:
        return [
            (x, n) for x, n in zip(level.letters, level.array.shape, strict=True) if x not in "YX"
        ]

    return tuple(level.array for level in levels[1:] if planes(level) == planes(levels[0]))


def _described(picture: Image, ome: Any, file: Any, number: int, shaped: dict[str, Any]) -> Image:
    text, page = None, file.series[number].keyframe
    if ome and (image := _ome_image(ome, file.series, number)):
        picture = ome_xml.described(replace(picture, axes=plain_axes(picture.letters)), ome, image)
        text = image.description
    elif file.is_imagej:
        table = None if page.colormap is None else colours.eight_bit(page.colormap)
        picture = imagej.described(picture, file.imagej_metadata, table)
        picture = tiff_makers.described(picture, file) if file.is_micromanager else picture
        text = file.imagej_metadata.get("Info")
    else:
        picture = tiff_makers.calibrated(picture, shaped.get("steps", {}))
        picture = tiff_makers.described(picture, file)
    if file.is_ndtiff and len(
        names := ndtiff.channel_names(Path(file.filehandle.path))
    ) == picture.length("C"):
        picture = replace(picture, channels=tuple(map(Channel, names)))
    found = notes.parsed(text) or shaped
    header = (
        "" if found else f"{picture.name} {text if ome or file.is_imagej else page.description}"
    )
    picture = replace(picture, deconvolved_by=provenance.program_in(header))
    return notes.completed(picture, found, found.get(notes.KEY, {}).get("order"))


def _ome_image(ome: Any, every_series: list[Any], number: int) -> Any:
    """Return the image that describes a series. One without pixels in the file has no series."""
    if len(ome.images) == len(every_series):
        return ome.images[number]
    remaining, found = iter(ome.images), None
    for series in every_series[: number + 1]:
        wanted = series.name or "", series.keyframe.imagewidth
        found = next((i for i in remaining if (i.name or "", i.pixels.size_x) == wanted), None)
    return found


def _pixels(tiff: _Tiff, file: Any, number: int, level: int, large: bool) -> Any:
    series = file.series[number].levels[level]
    part = tiff_damage.complete_part(series)
    if not large:
        array = series.asarray()
        if array.shape != series.shape:
            raise IncompleteError(f"it holds {array.shape} of the {series.shape} that it declares")
        return array[part]
    source: Any = _Decoded(tiff.file, number, level, series.shape, series.dtype)
    if series.dataoffset is not None and series.keyframe.parent is file:
        dtype = series.dtype.newbyteorder(file.byteorder)
        source = arrays.Mapped(tiff.raw, series.dataoffset, series.shape, dtype)
    return arrays.in_blocks(source, series.axes)[part]


class _Decoded:
    """A level of a series, of which only the strips or tiles that are asked for are decoded."""

    def __init__(self, file: OpenFile, number: int, level: int, shape: Any, dtype: Any) -> None:
        self._file, self._number, self._level = file, number, level
        self.shape, self.ndim, self.dtype = shape, len(shape), dtype
        self._array: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Decoded, (self._file, self._number, self._level, self.shape, self.dtype)

    def __getitem__(self, place: Any) -> Any:
        import zarr

        with self._file.reader() as file:
            if self._array is None:
                store = file.series[self._number].aszarr(level=self._level)
                self._array = zarr.open(store, mode="r")
            box, within = arrays.window_of(place, self.shape)
            return self._array[box][within]


def _tagged_axes(letters: str, page: Any) -> tuple[Axis, ...]:
    def axis(letter: str) -> Axis:
        pixels, length = page.tags.valueof(f"{letter}Resolution", (0, 0))[:2]
        if letter not in "XY" or not pixels or not length or pixels == length:
            return Axis("Q" if letter == "I" else letter)
        return Axis(letter, length / pixels, TAG_UNITS.get(page.resolutionunit, ""))

    return tuple(map(axis, letters))


def _coloured(picture: Image, file: Any, page: Any, shaped: dict[str, Any]) -> Image:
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
