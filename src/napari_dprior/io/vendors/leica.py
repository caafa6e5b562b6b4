"""Leica's LIF files. The library finds each image's bytes, and the XML gives their layout."""

import functools
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_dprior.io import arrays, entry, ome
from napari_dprior.io.arrays import OpenFile, as_bytes
from napari_dprior.io.entry import FormatError, IncompleteError, NoImageError
from napari_dprior.io.image import Axis, Channel, Image, Lens, positive
from napari_dprior.io.vendors.common import Images, colour_of, image_of, measured_axis

_LETTERS = {"1": "X", "2": "Y", "3": "Z", "4": "T"}
_TILES = "10"
_MEANINGS = {"5": "wavelength", "6": "angle", "7": "slice number", "8": "slice number"}
_MEANINGS |= {"9": "wavelength", "11": "loop"}
_RGB_TAGS = ["1", "2", "3"]


class _Dimension(NamedTuple):
    axis: Axis
    length: int
    stride: int
    """In bytes."""


def images(path: Path) -> Images:
    """List each tile of each image."""
    import liffile

    file = OpenFile(path, as_bytes)
    found: Images = []
    with liffile.LifFile(path) as parsed:
        for image in parsed.images:
            tiles = image.xml_element.find(f"./Data/Image//DimensionDescription[@DimID='{_TILES}']")
            count = 1 if tiles is None else int(positive(tiles.get("NumberOfElements")) or 1)
            entry.check_series(len(found) + count)
            stride = 0 if tiles is None else int(positive(tiles.get("BytesInc")) or 0)
            found += [functools.partial(_picture, file, image, n, n * stride) for n in range(count)]
    return found


def _picture(file: OpenFile, image: Any, tile: int, skipped_bytes: int) -> Image:
    if image.is_flim:
        raise NoImageError("It holds raw FLIM photons. Export their intensity image.")
    description = image.xml_element.find("./Data/Image/ImageDescription")
    listed = description.findall("Channels/ChannelDescription")
    dimensions = [
        _dimension(item, _tile_position(image, tile))
        for item in description.iterfind("Dimensions/DimensionDescription")
        if item.get("DimID") != _TILES and int(item.get("NumberOfElements")) > 1
    ]
    if not {"Y", "X"} <= {dimension.axis.letter for dimension in dimensions}:
        letters = "".join(dimension.axis.letter for dimension in dimensions).lower()
        raise NoImageError(f"'{image.name}' is a scan along {letters}, with no plane of y and x.")
    start, colours = _colour_dimension(listed)
    dimensions.append(colours)
    dimensions.sort(key=lambda one: ("YXS".find(one.axis.letter), -one.stride))
    axes, shape, strides = zip(*dimensions, strict=True)
    entry.check_shape([axis.letter for axis in axes], shape)
    start, block = start + skipped_bytes, image.memory_block
    present = _within(block.size - start - image.dtype.itemsize, dimensions)
    if block.offset <= 0 or block.offset + block.size > file.path.stat().st_size:
        raise IncompleteError(f"the pixels of '{image.name}' are cut off")
    source = arrays.Mapped(file, block.offset + start, shape, image.dtype, strides)
    settings = image.xml_element.find(".//*[@NumericalAperture]")
    channels = _channels(image.xml_element, settings, listed)
    return image_of(source, axes, channels, _lens(settings), present=present, name=image.name)


def _dimension(item: Any, origins: dict[str, float]) -> _Dimension:
    length, letter = int(item.get("NumberOfElements")), _LETTERS.get(item.get("DimID"), "Q")
    step = (positive(item.get("Length")) or 0) / (length - 1)
    if letter == "Q":
        axis = Axis("Q", name=_MEANINGS.get(item.get("DimID"), ""))
    elif letter == "T":
        axis = measured_axis("T", step, unit="s")
    else:
        in_metres = item.get("Unit") == "m"
        axis = measured_axis(letter, 1e6 * step if in_metres else None, origins.get(letter, 0.0))
    return _Dimension(axis, length, int(item.get("BytesInc")))


def _tile_position(image: Any, tile: int) -> dict[str, float]:
    """Return where the stage was, in µm along the image's own axes."""
    scan = image.tilescan
    if scan is None or not tile < len(scan.tiles) or len(scan.tiles) == 1:
        return {}
    x, y = (1e6 * float(scan.tiles[f"pos_{name}"][tile]) for name in "xy")
    x, y = -x if scan.flip_x else x, -y if scan.flip_y else y
    return {"X": y, "Y": x} if scan.swap_xy else {"X": x, "Y": y}


def _colour_dimension(listed: list[Any]) -> tuple[int, _Dimension]:
    """Return the first byte of the first channel, and the channels as an axis."""
    by_tag = sorted(listed, key=lambda item: item.get("ChannelTag", ""))
    is_rgb = [item.get("ChannelTag") for item in by_tag] == _RGB_TAGS
    starts = [int(item.get("BytesInc")) for item in (by_tag if is_rgb else listed)]
    if len(strides := set(np.diff(starts).tolist())) > 1:
        raise FormatError("Its channels are not evenly spaced in the file. Export it as TIFF.")
    return starts[0], _Dimension(Axis("S" if is_rgb else "C"), len(starts), min(strides, default=0))


def _within(last_byte: int, dimensions: list[_Dimension]) -> Any:
    """Tell which planes the block of pixels holds. It is shorter after a run that stopped."""
    planes = [one for one in dimensions if one.axis.letter not in "YXS"]
    ends: Any = sum(max(0, one.stride) * (one.length - 1) for one in dimensions[len(planes) :])
    for index, one in zip(np.indices([p.length for p in planes], sparse=True), planes, strict=True):
        ends = ends + one.stride * index
    return np.asarray(ends <= last_byte)


def _lens(settings: Any) -> Lens:
    told = {} if settings is None else settings.attrib
    return Lens(
        positive(told.get("NumericalAperture")),
        positive(told.get("RefractionIndex")) or ome.immersion_index(told.get("Immersion")),
        magnification=positive(told.get("Magnification")),
    )


def _channels(element: Any, settings: Any, listed: list[Any]) -> list[Channel]:
    """Describe each active detector, in each step of a sequential scan."""
    colours = [colour_of(item.get("LUTName", "")) for item in listed]
    if settings is None or "Confocal" not in settings.tag:
        modality = None if settings is None or "Camera" not in settings.tag else "widefield"
        return [Channel(colour=colour, modality=modality) for colour in colours]
    steps = element.findall(f".//LDM_Block_Sequential_List/{settings.tag}")
    for scans in (steps, [settings]):
        detected = [channel for scan in scans for channel in _detected(scan, settings)]
        if len(detected) == len(listed):
            return [replace(c, colour=colour) for c, colour in zip(detected, colours, strict=True)]
    return [Channel(colour=colour, modality="confocal") for colour in colours]


def _detected(scan: Any, common: Any) -> list[Channel]:
    told = common.attrib | scan.attrib
    bands = {band.get("Channel"): band for one in (common, scan) for band in one.iter("MultiBand")}
    lines = (line for line in scan.iter("LaserLineSetting") if positive(line.get("IntensityDev")))
    lasers = [laser for line in lines if (laser := positive(line.get("LaserLine")))]
    size, airy = positive(told.get("Pinhole")), positive(told.get("PinholeAiry"))
    # The file's Airy units are those of one wavelength, whatever the channel's.
    reference = positive(told.get("EmissionWavelengthForPinholeAiryCalculation"))
    channels = []
    for detector in scan.iter("Detector"):
        if detector.get("IsActive") != "1":
            continue
        if (band := bands.get(detector.get("Channel"))) is None:  # It sees transmitted light.
            channels.append(Channel())
            continue
        emission = ome.emission_in(band.get("LeftWorld"), band.get("RightWorld"))
        excitation = ome.excitation_for(emission, lasers)
        channel = Channel(
            name=band.get("DyeName", "").rpartition("/")[2],
            emission=emission,
            excitation=excitation,
            modality=ome.modality_of("confocal", excitation, emission),
            pinhole=airy * reference / emission if airy and reference and emission else airy,
            pinhole_size=size and 1e6 * size,
        )
        channels.append(channel)
    return channels
