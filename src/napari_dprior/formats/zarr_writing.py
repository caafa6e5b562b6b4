"""Write OME-Zarr with a pyramid: 0.4 if the source was zarr version 2, and else 0.5."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

from napari_dprior.arrays.block_writing import level_count, store, store_pyramid
from napari_dprior.formats import notes, units
from napari_dprior.formats.picture import Axis, Image

_KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_CHUNK = 1024


def write(path: Path, picture: Image, report: Callable[[float], None] = lambda _: None) -> None:
    """Write a picture with its record; one with more axes than OME-Zarr has stays a bare array."""
    version, note = picture.native.get("zarr_format", 3), notes.of(picture)
    array = picture.array
    if not isinstance(array, da.Array):
        array = da.from_array(array, [_CHUNK if x in "YX" else 1 for x in picture.letters], False)
    if (letters := _allowed_letters(picture)) is None:
        layout = {"shape": array.shape, "dtype": array.dtype.name, "chunks": array.chunksize}
        store(
            array, zarr.create_array(path, zarr_format=version, attributes=note, **layout), report
        )
        return
    order = sorted(range(len(letters)), key=lambda axis: "CT".find(letters[axis]), reverse=True)
    note[notes.KEY]["order"] = np.argsort(order).tolist()
    labelled = (replace(axis, name=axis.label) if axis.meaning else axis for axis in picture.axes)
    picture = replace(picture, axes=tuple(labelled))
    picture, array = picture.relettered(letters).transposed(order), array.transpose(order)
    names = [a.name if a.name else a.letter.lower() for a in picture.axes]
    names = names if len(set(names)) == len(names) else list(picture.letters.lower())
    group = zarr.open_group(path, mode="w", zarr_format=version)
    keywords: dict[str, Any] = {"dimension_names": names}
    if version == 2:
        keywords = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}

    def create(level: int, like: Any) -> Any:
        # The mark tells a reader that chunks were left out only for being empty.
        layout = {"shape": like.shape, "dtype": like.dtype.name, "chunks": like.chunksize}
        return group.create_array(str(level), attributes={notes.KEY: {}}, **layout, **keywords)

    levels = level_count([picture.length(letter) for letter in "YX"])
    store_pyramid(array, [picture.letters.index(letter) for letter in "YX"], levels, create, report)
    scales: dict[str, Any] = {
        "axes": list(map(_axis, picture.axes, names)),
        "datasets": [_dataset(picture, level) for level in range(levels)],
    }
    scales |= {"name": note[notes.KEY]["name"]} if picture.name else {}
    ome: dict[str, Any] = {"multiscales": [scales | ({"version": "0.4"} if version == 2 else {})]}
    if omero := picture.native.get("omero") or _omero(picture):
        ome["omero"] = omero
    group.attrs.update((ome if version == 2 else {"ome": ome | {"version": "0.5"}}) | note)


def _allowed_letters(picture: Image) -> str | None:
    """Give samples and unnamed axes the kinds that are still free."""
    letters = picture.letters if "C" in picture.letters else picture.letters.replace("S", "C")
    for number in reversed(range(len(letters))):
        if letters[number] not in _KINDS or letters[number] in letters[:number]:
            free = "TC" if picture.axes[number].meaning else "ZTC"
            if not (spare := [letter for letter in free if letter not in letters]):
                return None
            letters = letters[:number] + spare[0] + letters[number + 1 :]
    return letters


def _axis(axis: Axis, name: str) -> dict[str, str]:
    described, unit = {"name": name, "type": _KINDS[axis.letter]}, units.lookup(axis.unit)
    if unit and described["type"] == ("space" if unit.is_length else "time"):
        described["unit"] = unit.name
    return described


def _dataset(picture: Image, level: int) -> dict[str, Any]:
    scale, translation = [], []
    for axis in picture.axes:
        step, factor = axis.step or 1.0, 2**level if axis.letter in "YX" else 1
        scale.append(step * factor)
        translation.append(axis.origin + step * (factor - 1) / 2)
    moves = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": translation}]
    return {"path": str(level), "coordinateTransformations": moves}


def _omero(picture: Image) -> dict[str, Any] | None:
    """Describe the channels, if they have all that the specification asks for."""
    channels = picture.channels
    if len(channels) != picture.length("C") or not all(c.window and c.colour for c in channels):
        return None
    return {
        "channels": [
            {
                "label": channel.name,
                "color": bytes(channel.colour or ()).hex().upper(),
                "window": dict(
                    zip(("start", "end", "min", "max"), 2 * (channel.window or ()), strict=True)
                ),
            }
            for channel in channels
        ]
    }
