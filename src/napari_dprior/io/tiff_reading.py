"""Read TIFF, with its makers' metadata, and as much of a damaged file as is whole."""

import contextlib
import functools
import logging
import math
import re
import struct
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.sax.saxutils import unescape

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from napari_dprior.io import arrays, imagej, ndtiff, record
from napari_dprior.io.arrays import OpenFile, acquired_part, as_bytes
from napari_dprior.io.entry import Entry, IncompleteError, check_planes, check_series, check_shape
from napari_dprior.io.image import Axis, Channel, Image, Lens, Samples, plain_axes, positive
from napari_dprior.io.ome import (
    airy_units,
    apply_xml,
    emission_in,
    excitation_for,
    modality_of,
    named_lens,
    parse_xml,
)
from napari_dprior.io.stack import MIN_SIDE
from napari_dprior.notices import Routine, warn

# The tags that say what the pixels are, where they lie, or how they are calibrated.
_VITAL_TAGS = "258|270|273|279|282|283|320|324|325|338|339|347|33629|34412|50838|50839"
_FATAL = re.compile(
    rf"TiffTag ({_VITAL_TAGS}) .*invalid value offset|invalid (page )?offset|invalid offset to"
    r"|corrupted (tag list|file|page)|failed to read|missing data"
)
# All the series of a file are listed at once. Together they may be this many times the limit.
_FULL_SERIES = 10
# `complete_part` deals with these.
_ABSENT_PLANES = re.compile(r"is missing \d+ frames")


class _Listener(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self.messages: list[str] = []
        self._thread = threading.get_ident()

    def filter(self, entry: logging.LogRecord) -> bool:
        if entry.thread != self._thread or entry.levelno < logging.WARNING:
            return True
        self.messages.append(entry.getMessage())
        return False


@contextlib.contextmanager
def watch_for_damage() -> Iterator[None]:
    """Turn what tifffile only logs into an error, or else a warning."""
    logger, listener = logging.getLogger("tifffile"), _Listener()
    level = logger.level
    logger.setLevel(min(logger.getEffectiveLevel(), logging.WARNING))
    logger.addFilter(listener)
    try:
        yield
    finally:
        logger.removeFilter(listener)
        logger.setLevel(level)
    for message in dict.fromkeys(listener.messages):
        plain = re.sub(r"<tifffile\.(\w+ \d+)?[^>]*>", r"\1", message).strip()
        if _ABSENT_PLANES.search(message):
            continue
        if _FATAL.search(message):
            raise IncompleteError(f"part of the file is missing ({plain})")
        warn(f"The TIFF is irregular: {plain}", stacklevel=3)


def check_declared(xml: str) -> None:
    """Refuse OME-XML that declares too much, before its planes are listed."""
    images = re.split(r"<(?:\w+:)?Pixels\b", xml)[1:]
    check_series(len(images))
    for along in re.findall(r"<(?:\w+:)?ModuloAlong[ZTC]\b([^>]*)", xml):
        start, end, step = (_number(along, name) for name in ("Start", "End", "Step"))
        check_planes(abs((end - start) / (step or 1)))
    unplaced = 0.0
    for pixels in images:
        sizes = {x: _number(pixels.partition(">")[0], f"Size{x}") or 1 for x in "ZTC"}
        declared = math.prod(sizes.values()) / (_number(pixels, "SamplesPerPixel") or 1)
        check_planes(declared)
        blocks = re.findall(r"<(?:\w+:)?TiffData\b([^>]*)", pixels)
        counts = [_number(block, "(?:PlaneCount|NumPlanes)") for block in blocks]
        check_planes(sum(counts))
        unplaced += max(0, declared - len(blocks))
        if blocks and all(counts) and sum(counts) < sizes["Z"] and len(images) == 1:
            raise IncompleteError(f"it declares {declared:,.0f} planes, and they are not all there")
    check_planes(unplaced / _FULL_SERIES)


def _number(text: str, attribute: str) -> float:
    match = re.search(rf"""\b{attribute}\s*=\s*["']\s*([-+]?\d[\d.]*(?:[eE][-+]?\d+)?)""", text)
    return float(match[1]) if match else 0.0


def check_file(file: Any) -> None:
    """Check the count of ImageJ's images, and that the chain of pages has its end."""
    handle, metadata = file.filehandle, file.imagej_metadata or {}
    promised, page = metadata.get("images", 1), file.pages.first
    if promised > 1 and page.is_contiguous:
        there = (handle.size - page.dataoffsets[0]) // page.nbytes
        if there < promised:
            raise IncompleteError(f"{promised - there} of its {promised} images are missing")
    elif promised > len(file.pages):
        raise IncompleteError(f"{promised - len(file.pages)} of its {promised} images are missing")
    if not (file.is_imagej or file.is_lsm or file.is_ndpi or file.is_scanimage):
        handle.seek(file.pages.next_page_offset)
        link = handle.read(file.tiff.offsetsize)
        if len(link) < file.tiff.offsetsize or (
            struct.unpack(file.tiff.offsetformat, link)[0] >= handle.size
        ):
            raise IncompleteError(f"it is cut off after page {len(file.pages)}")


def complete_part(series: Any) -> slice:
    """Return the time points of a series that were acquired, and refuse any other loss."""
    if series.dataoffset is not None:
        short = series.dataoffset + series.nbytes - series.keyframe.parent.filehandle.size
        if short > 0:
            raise IncompleteError(f"its last {short:,} bytes of pixels are missing")
        if _is_damaged(series.keyframe):
            raise IncompleteError("its strips or tiles do not fill its planes")
        return slice(None)
    pages = list(series)
    present = np.array([page is not None for page in pages])
    if damaged := sum(page is not None and _is_damaged(page) for page in pages):
        raise IncompleteError(
            f"strips or tiles are missing in {damaged} of its {len(pages)} planes"
        )
    if present.all():
        if any(0 in page.databytecounts for page in pages):
            warn("Some of its strips or tiles are left empty, and read as 0.")
        return slice(None)
    if series.axes[0] == "T" and present.any():
        by_time = present.reshape(series.shape[0], -1)
        if (done := int(by_time.all(1).argmin())) and not by_time[done + 1 :].any():
            return acquired_part(by_time, "TC")[0]
    raise IncompleteError(f"{(~present).sum()} of its {len(pages)} planes are missing")


def _is_damaged(page: Any) -> bool:
    """Tell whether a page has fewer strips, tiles or bytes than its size needs."""
    layout, lengths = page.keyframe, page.databytecounts
    ends = (start + n for start, n in zip(page.dataoffsets, lengths, strict=False))
    if max(ends, default=0) > page.parent.filehandle.size:
        return True
    if layout.compression == 1 and not layout.is_subsampled and all(lengths):
        if sum(lengths) < layout.size * np.min(layout.bitspersample) // 8:
            return True
        if not layout.is_tiled:  # Raw strips are read as one, however they are counted.
            return False
    # A slide scanner may store a whole plane as one JPEG.
    needed = 1 if page.parent.is_ndpi else math.prod(layout.chunked)
    return min(len(lengths), len(page.dataoffsets)) < needed


Steps = dict[str, tuple[Any, str]]


# From the objective's image to the pinhole, in Zeiss's LSM 700 and later. It is approximate.
_LSM_RELAY = 1.9
# Prairie View writes this pixel size into MetaMorph's tags, whatever the objective.
_PLACEHOLDER = 99


def apply_makers_metadata(image: Image, file: Any) -> Image:
    """Add what Zeiss's LSM, MetaMorph, Micro-Manager, ScanImage, Aperio or FEI say."""
    steps: Steps = {}
    channels: list[Channel] = []
    lens = Lens()
    told: Any
    if file.is_lsm and (lsm := file.lsm_metadata):
        steps = {axis: (1e6 * lsm.get(f"VoxelSize{axis}", 0), "µm") for axis in "XYZ"}
        steps["T"] = lsm.get("TimeIntervall"), "s"
        lens = named_lens(lsm.get("ScanInformation", {}).get("Objective"))
        lens, channels = replace(lens, modality="confocal"), _lsm_channels(lsm, lens)
        if lsm.get("SpectralScan") and "C" in image.letters:
            axes = (Axis("Q", name="wavelength") if a.letter == "C" else a for a in image.axes)
            image = replace(image, axes=tuple(axes))
    elif file.is_stk and (stk := file.stk_metadata):
        unit = str(stk.get("CalibrationUnits", ""))
        if stk.get("SpatialCalibration") and stk.get("XCalibration") != _PLACEHOLDER:
            steps = {axis: (stk.get(f"{axis}Calibration"), unit) for axis in "XY"}
            steps["Z"] = next(iter(stk.get("ZDistance", ())), None), unit
        told = {item.get("name"): item.get("value") for item in stk.get("PlaneProperty", ())}
        lens, channels = _metamorph_optics(told | {"wavelength": stk.get("wavelength")})
    elif file.is_metaseries and (told := (file.metaseries_metadata or {}).get("PlaneInfo")):
        if told.get("spatial-calibration-state"):
            unit = str(told.get("spatial-calibration-units", ""))
            steps = {x: (told.get(f"spatial-calibration-{x.lower()}"), unit) for x in "XY"}
        lens, channels = _metamorph_optics(told)
        image = replace(image, z_position=told.get("z-position"))
    elif file.is_scanimage and (told := (file.scanimage_metadata or {}).get("FrameData")):
        steps = {"Z": (told.get("SI.hStackManager.actualStackZStepSize"), "µm")}
        if np.shape(corners := told.get("SI.hRoiManager.imagingFovUm")) == (4, 2):
            sides = zip("XY", np.ptp(corners, axis=0), strict=True)
            steps |= {axis: (side / image.length(axis), "µm") for axis, side in sides}
    elif file.is_micromanager and (told := (file.micromanager_metadata or {}).get("Summary")):
        steps = dict.fromkeys("XY", (told.get("PixelSize_um"), "µm"))
        steps |= {"Z": (told.get("z-step_um"), "µm"), "T": (told.get("Interval_ms"), "ms")}
        channels = [Channel(str(name)) for name in told.get("ChNames", ())]
    elif file.is_svs and (size := re.search(r"MPP = ([\d.]+)", file.pages.first.description)):
        steps = dict.fromkeys("XY", (size[1], "µm"))
    elif file.is_fei and (scan := (file.fei_metadata or {}).get("Scan")):
        steps = {"X": (scan.get("PixelWidth"), "m"), "Y": (scan.get("PixelHeight"), "m")}
    if len(channels) == image.length("C"):
        image = replace(image, channels=tuple(channels))
    return apply_makers_calibration(replace(image, lens=lens), steps)


def apply_makers_calibration(image: Image, steps: Steps) -> Image:
    """Give axes a step and its unit, by their letters."""

    def axis(old: Axis) -> Axis:
        step, unit = steps.get(old.letter, (None, ""))
        return replace(old, step=positive(step), unit=unit) if positive(step) else old

    return replace(image, axes=tuple(map(axis, image.axes)))


def _metamorph_optics(told: dict[str, Any]) -> tuple[Lens, list[Channel]]:
    na, index = positive(told.get("_MagNA_")), positive(told.get("_MagRI_"))
    emission = positive(told.get("wavelength"))
    return Lens(na, index if na else None), [Channel(emission=emission)] if emission else []


def _lsm_channels(lsm: dict[str, Any], lens: Lens) -> list[Channel]:
    table = lsm.get("ChannelColors") or {}
    pairs = list(zip(table.get("ColorNames", ()), table.get("Colors", ()), strict=False))
    tracks = [t for t in lsm.get("ScanInformation", {}).get("Tracks", ()) if t.get("Acquire")]
    detected = [
        _lsm_channel(detector, track, lens)
        for track in tracks
        if not (track.get("IsBleachTrack") or track.get("IsRatioTrack"))
        for detector in track.get("DetectionChannels", ())
        if detector.get("Acquire")
    ]
    detected = detected if len(detected) == len(pairs) else [Channel()] * len(pairs)
    return [
        replace(channel, name=str(name), colour=tuple(colour[:3]))
        for channel, (name, colour) in zip(detected, pairs, strict=True)
    ]


def _lsm_channel(detector: dict[str, Any], track: dict[str, Any], lens: Lens) -> Channel:
    band = detector.get("SpiWavelengthStart"), detector.get("SpiWavelengthStop")
    # Without a spectral detector, the filter's name has the band, as in "BP 505-550" or "LP 560".
    ends = re.findall(r"\b\d{3}\b", str(detector.get("FilterName")))
    named = emission_in(ends[0], [*ends, 2000][1]) if ends else None
    emission = emission_in(*band) or named
    lines = (positive(line.get("Wavelength")) for line in track.get("IlluminationChannels", ()))
    excitation = excitation_for(emission, [line for line in lines if line])
    size = positive(detector.get("PinholeDiameter"))
    # Only those models call their main beam splitter MBS. The relay of the others is not known.
    is_later = any("MBS" in str(part.get("Filter")) for part in track.get("BeamSplitters", ()))
    magnification = _LSM_RELAY * lens.magnification if is_later and lens.magnification else None
    return Channel(
        emission=emission,
        excitation=excitation,
        modality=modality_of("confocal", excitation, emission),
        pinhole=airy_units(size, magnification, lens.na, emission),
        pinhole_size=size,
    )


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
    with watch_for_damage(), _opened(path) as first:
        path, xml = _with_metadata(path, first.ome_metadata)
    check_declared(xml or "")
    names = dict.fromkeys(re.findall(r'<(?:\w+:)?UUID[^>]*FileName="([^"]+)"', xml or ""))
    others = [path.parent / unescape(name, {"&quot;": '"', "&apos;": "'"}) for name in names]
    members = tuple(dict.fromkeys([path, *others])) if len(others) > 1 else (path,)
    # A file that was renamed still finds itself, by its UUID.
    if sum(not member.exists() for member in others) > (path not in others):
        absent = ", ".join(member.name for member in others if not member.exists())
        raise IncompleteError(f"its set of files lacks {absent}")
    file = OpenFile(path, functools.partial(_opened, xml=xml), members[1:])
    with watch_for_damage(), file.reader() as reader:
        check_file(reader)
        check_series(len(reader.series))
        groups = _grouped(reader)
        ome = parse_xml(xml) if xml and reader.series[0].kind == "ome" else None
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
            warn(Routine(f"Its {series.name.lower() or 'preview'} image is left out."))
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
        check_shape("Q" + series.axes, (len(group), *series.shape))
        large = arrays.is_large((len(group), *series.shape), series.dtype)
        shaped = (file.shaped_metadata or [{}])[0] if series.kind == "shaped" else {}
        letters = "Q" * (len(group) > 1) + _letters(series, shaped)
        levels = []
        for level in range(1 if len(group) > 1 else len(series.levels)):
            with watch_for_damage():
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
        picture = apply_xml(replace(picture, axes=plain_axes(picture.letters)), ome, image)
        text = image.description
    elif file.is_imagej:
        table = None if page.colormap is None else arrays.eight_bit(page.colormap)
        picture = imagej.described(picture, file.imagej_metadata, table)
        picture = apply_makers_metadata(picture, file) if file.is_micromanager else picture
        text = file.imagej_metadata.get("Info")
    else:
        picture = apply_makers_calibration(picture, shaped.get("steps", {}))
        picture = apply_makers_metadata(picture, file)
    if file.is_ndtiff and len(
        names := ndtiff.channel_names(Path(file.filehandle.path))
    ) == picture.length("C"):
        picture = replace(picture, channels=tuple(map(Channel, names)))
    found = record.parse_notes(text) or shaped
    header = (
        "" if found else f"{picture.name} {text if ome or file.is_imagej else page.description}"
    )
    picture = replace(picture, deconvolved_by=record.find_deconvolver(header))
    return record.apply_notes(picture, found, found.get(record.IMAGE_KEY, {}).get("order"))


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
    part = complete_part(series)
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
        return replace(picture, array=arrays.to_rgb(picture.array, _MODELS[model]))
    # From a microscope, a palette only colours intensities; elsewhere it holds the colours.
    scientific = file.is_imagej or file.is_ome or file.is_lsm or file.is_stk
    if model == PHOTOMETRIC.PALETTE and count == 1 and not scientific:
        array = arrays.through_palette(picture.array, arrays.eight_bit(page.colormap))
        rgb = array.ndim > len(picture.axes)
        axes = picture.axes + plain_axes("S" * rgb)
        return replace(picture, array=array, axes=axes, samples=replace(samples, rgb=rgb))
    return picture
