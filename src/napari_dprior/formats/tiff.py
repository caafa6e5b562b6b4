"""TIFF in and out, with axes and calibration as ImageJ and OME keep them."""

import json
import math
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import tifffile

from napari_dprior.formats import record
from napari_dprior.formats.picture import Picture
from napari_dprior.images.block_writing import store
from napari_dprior.images.stack import is_lazy

MOST_BYTES_AT_ONCE = 2**28
_OME_STEPS = {
    "X": "PhysicalSizeX",
    "Y": "PhysicalSizeY",
    "Z": "PhysicalSizeZ",
    "T": "TimeIncrement",
}
_OME_UNITS = {"micron": "µm", "microns": "µm", "um": "µm", "μm": "µm", "inch": "in", "sec": "s"}
_IMAGEJ_EXTRAS = ("LUTs", "Ranges", "Labels", "mode", "xorigin", "yorigin", "zorigin", "fps")
_TAG_UNITS = {2: "inch", 3: "cm"}


def read(path: Path) -> Picture:
    """Read a file's first series."""
    with tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.series[0].keyframe
        if any(other.size > series.size / 4 for other in file.series[1:]):
            print(f"dprior: {path} holds several images; only the first is used.", file=sys.stderr)
        axes = series.axes
        array = _lazily(path) if series.nbytes > MOST_BYTES_AT_ONCE else series.asarray()
        if array.shape != series.shape:
            raise ValueError("planes are missing")
        # In an ImageJ file a palette only colours intensities; elsewhere it holds the colours.
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not file.is_imagej:
            colours = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
            array, axes = colours.astype(np.uint8)[np.asarray(array)], axes + "S"
        if file.is_ome:
            return _ome_picture(array, axes, file.ome_metadata)
        imagej = file.imagej_metadata or {}
        extras = {key: imagej[key] for key in _IMAGEJ_EXTRAS if key in imagej}
        return Picture(array, axes, _tagged_steps(page, imagej), "tiff", extras)


def _lazily(path: Path) -> Any:
    try:
        return da.from_array(tifffile.memmap(path, mode="r"), "auto", name=False)
    except ValueError:  # Compressed or scattered.
        return da.from_zarr(tifffile.imread(path, aszarr=True, level=0))


def _ome_picture(array: Any, axes: str, xml: str) -> Picture:
    def listed(value: Any) -> list[Any]:
        return value if isinstance(value, list) else [value]

    pixels = listed(tifffile.xml2dict(xml)["OME"]["Image"])[0]["Pixels"]
    steps = {
        axis: (float(pixels[key]), pixels.get(key + "Unit", "s" if axis == "T" else "µm"))
        for axis, key in _OME_STEPS.items()
        if key in pixels
    }
    names = [str(c["Name"]) for c in listed(pixels.get("Channel", [])) if "Name" in c]
    whole = "C" in axes and len(names) == array.shape[axes.index("C")]
    return Picture(array, axes, steps, "ome", {"Channel": {"Name": names}} if whole else {})


def _tagged_steps(page: Any, imagej: dict[str, Any]) -> dict[str, tuple[float, str]]:
    unit = str(imagej.get("unit", _TAG_UNITS.get(page.resolutionunit, "")))
    unit = unit.replace("\\u00B5", "µ").replace("\\u00b5", "µ")
    steps = {}
    for axis in "XY":
        pixels, length = page.tags.valueof(f"{axis}Resolution", (0, 0))
        if pixels and length and (pixels != length or "unit" in imagej):
            steps[axis] = length / pixels, unit
    if "spacing" in imagej:
        steps["Z"] = imagej["spacing"], imagej.get("zunit", unit)
    if "finterval" in imagej:
        steps["T"] = imagej["finterval"], imagej.get("tunit", "sec")
    return steps


def write(
    path: Path, picture: Picture, note: dict[str, Any], report: Callable[[float], None]
) -> None:
    """Write an ImageJ hyperstack, or OME-TIFF, or plain TIFF: the first that holds the picture."""
    array, axes = picture.array, picture.axes
    colour = "S" in axes and array.shape[axes.index("S")] in (3, 4)
    keywords: dict[str, Any] = {"photometric": "rgb" if colour else "minisblack"}
    if "S" in axes:
        keywords["planarconfig"] = "contig" if axes.endswith("S") else "separate"
    if {"X", "Y"} <= set(picture.steps):
        tag = {unit: code for code, unit in _TAG_UNITS.items()}.get(picture.steps["X"][1], 1)
        keywords["resolution"] = 1 / picture.steps["X"][0], 1 / picture.steps["Y"][0]
        keywords["resolutionunit"] = tag
    text = json.dumps({record.KEY: note})
    imagej_axes = "T?Z?C?YXS?" if array.dtype == np.uint8 and colour else "T?Z?C?YX"
    if picture.flavour != "ome" and re.fullmatch(imagej_axes, axes) and array.dtype.char in "BHf":
        keywords |= {"imagej": True, "metadata": _imagej_metadata(picture) | {"Info": text}}
    elif re.fullmatch("[TZC]*(YXS?|SYX)", axes) and array.dtype.char in "bBhHiIfd":
        keywords |= {"ome": True, "metadata": _ome_metadata(picture) | {"Description": text}}
    else:
        keywords["metadata"] = {"axes": axes, "steps": picture.steps, record.KEY: note}
    if not is_lazy(array):
        tifffile.imwrite(path, array, **keywords)
        return
    tifffile.imwrite(path, shape=array.shape, dtype=array.dtype, **keywords)
    store(array, _Mapped(path, array.shape), report)


class _Mapped:
    """Maps the file for each write, so that written pages do not pile up in memory."""

    def __init__(self, path: Path, shape: tuple[int, ...]) -> None:
        self._path, self._shape = path, shape
        with tifffile.TiffFile(path) as file:
            self._offset, self._dtype = file.series[0].dataoffset, file.series[0].dtype

    def __setitem__(self, place: Any, block: Any) -> None:
        mapped = np.memmap(self._path, self._dtype, "r+", self._offset, self._shape)
        mapped[place] = block
        mapped.flush()


def _imagej_metadata(picture: Picture) -> dict[str, Any]:
    def ascii_unit(axis: str) -> str:
        return picture.steps[axis][1].replace("µ", "u").replace("μ", "u").replace("Å", "\\u00C5")

    metadata = {"axes": picture.axes, **(picture.extras if picture.flavour == "tiff" else {})}
    if "X" in picture.steps and ascii_unit("X"):
        metadata["unit"] = ascii_unit("X")
    for axis, size, unit in (("Z", "spacing", "zunit"), ("T", "finterval", "tunit")):
        if axis in picture.steps:
            metadata[size] = picture.steps[axis][0]
            if ascii_unit(axis) not in (metadata.get("unit"), "sec", ""):
                metadata[unit] = ascii_unit(axis)
    return metadata


def _ome_metadata(picture: Picture) -> dict[str, Any]:
    named = picture.flavour == "ome" and "C" in picture.axes
    metadata = {"axes": picture.axes, **(picture.extras if named else {})}
    for axis, (length, unit) in picture.steps.items():
        if axis in _OME_STEPS and unit and math.isfinite(length) and length > 0:
            key = _OME_STEPS[axis]
            metadata |= {key: length, key + "Unit": _OME_UNITS.get(unit, unit)}
    return metadata
