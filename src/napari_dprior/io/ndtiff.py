"""Micro-Manager's NDTiff, whose index says where each plane lies. Any may be absent."""

import functools
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_dprior.io import arrays, entry
from napari_dprior.io.arrays import OpenFile, as_bytes
from napari_dprior.io.entry import Entry, IncompleteError
from napari_dprior.io.image import Axis, Channel, Image, Lens
from napari_dprior.io.vendors.common import image_of, measured_axis

INDEX = "NDTiff.index"
_LETTERS = {"time": "T", "channel": "C", "z": "Z"}
_RGB_TYPE, _BYTE_TYPES = 2, (0, 2)

Plane = tuple[Any, ...]
"""A line of the index: its axes, file, offset, width, height, pixel type, and more."""


def is_overview(path: Path) -> bool:
    """Tell the smaller copies that are kept beside a mosaic's full resolution."""
    return (
        bool(re.fullmatch(r"Downsampled_x\d+", path.parent.name))
        and (path.parent / INDEX).is_file()
    )


def first_file_in(folder: Path) -> Path | None:
    """Return the file through which a data set's folder is read, if it is one."""
    places = (place for place in (folder, folder / "Full resolution") if (place / INDEX).is_file())
    return next((file for place in places for file in sorted(place.glob("*NDTiffStack.tif"))), None)


def entries(path: Path) -> Iterator[Entry] | None:
    """Return an entry for each tile of a mosaic, or None if the file is of none."""
    if "NDTiffStack" not in path.name or not (index := path.parent / INDEX).is_file():
        return None
    tiles: dict[tuple[tuple[str, Any], ...], list[Plane]] = defaultdict(list)
    for plane in tifffile.read_ndtiff_index(index):
        tiles[tuple(sorted(pair for pair in plane[0].items() if pair[0] not in _LETTERS))].append(
            plane
        )
    if not any("row" in dict(tile) for tile in tiles):
        return None
    entry.check_series(len(tiles))
    members = (*sorted({path.parent / plane[1] for own in tiles.values() for plane in own}), index)
    if absent := [member.name for member in members if not member.is_file()]:
        raise IncompleteError(f"its set of files lacks {', '.join(absent)}")
    return (
        Entry(
            functools.partial(_picture, path.parent, dict(tile), planes),
            members,
            re.sub(r"[^\w-]", "", "_".join(f"{name}{at}" for name, at in tile)),
        )
        for tile, planes in sorted(tiles.items())
    )


def channel_names(path: Path) -> list[str]:
    """Return the names in the index beside a file, in the order in which they were taken."""
    if not (index := path.parent / INDEX).is_file():
        return []
    names = dict.fromkeys(plane[0].get("channel") for plane in tifffile.read_ndtiff_index(index))
    return [name for name in names if isinstance(name, str)]


def _picture(folder: Path, tile: dict[str, Any], planes: list[Plane]) -> Image:
    _, name, _, width, height, kind, *_ = planes[0]
    with tifffile.TiffFile(folder / name) as file:
        summary = (file.micromanager_metadata or {}).get("Summary", {})
    values = {
        axis: list(dict.fromkeys(plane[0].get(axis, 0) for plane in planes)) for axis in _LETTERS
    }
    values |= {axis: sorted(values[axis]) for axis in ("time", "z")}
    files = {name: OpenFile(folder / name, as_bytes) for name in {plane[1] for plane in planes}}
    sides, dtype = (
        (height, width, 3 if kind == _RGB_TYPE else 1),
        "u1" if kind in _BYTE_TYPES else "<u2",
    )
    stored = {
        tuple(own.index(plane[0].get(axis, 0)) for axis, own in values.items()): arrays.Mapped(
            files[plane[1]], plane[2], sides, dtype
        )
        for plane in planes
    }
    present = np.zeros([len(own) for own in values.values()], bool)
    present[*np.transpose(list(stored))] = True
    source = arrays.Planes(
        files[name], functools.partial(_read, stored), (*present.shape, *sides), dtype
    )
    pixel = float(summary.get("PixelSize_um") or 0)
    axes = [
        measured_axis("T", summary.get("Interval_ms"), unit="ms"),
        Axis("C"),
        measured_axis("Z", summary.get("z-step_um")),
    ]
    for letter, count, side in (("Y", "row", height), ("X", "column", width)):
        pitch = side - summary.get(f"GridPixelOverlap{letter}", 0)
        axes.append(measured_axis(letter, pixel, tile.get(count, 0) * pitch * pixel))
    listed = dict(enumerate(summary.get("ChNames", ())))
    channels = [
        Channel(c if isinstance(c, str) else str(listed.get(c, ""))) for c in values["channel"]
    ]
    return image_of(source, [*axes, Axis("S")], channels, Lens(), present=present)


def _read(
    stored: dict[tuple[int, ...], Any], _: Any, plane: tuple[int, ...], *window: slice
) -> Any:
    return stored[plane][window]
