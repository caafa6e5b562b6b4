"""OME-Zarr 0.4 and 0.5 in and out. A bare zarr array can be read too."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask.array as da
import zarr

from napari_dprior.formats import record
from napari_dprior.formats.picture import Picture
from napari_dprior.images.block_writing import level_count, store_pyramid
from napari_dprior.images.stack import as_array

_KINDS = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}


def is_zarr(path: Path) -> bool:
    """Tell a zarr store from a plain folder."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def read(path: Path) -> Picture:
    """Open the finest level."""
    node: Any = zarr.open(path, mode="r")
    extras = {"zarr_format": node.metadata.zarr_format}
    if isinstance(node, zarr.Array):
        return Picture(as_array(node), "TCZYX"[-node.ndim :], {}, "zarr", extras)
    attributes = node.attrs.get("ome", node.attrs)
    if "multiscales" not in attributes:
        raise ValueError("this zarr group is not one image; name an image inside it")
    scales = attributes["multiscales"][0]
    finest = scales["datasets"][0]
    array = as_array(node[finest["path"]])
    axes = scales.get("axes", list("tczyx"[-array.ndim :]))
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in axes]
    letters = "".join(axis["name"][0].upper() for axis in axes[:-2]) + "YX"
    moves = {
        move["type"]: move.get(move["type"]) for move in finest.get("coordinateTransformations", [])
    }
    steps = {
        letter: (length, axis.get("unit", ""))
        for letter, length, axis in zip(letters, moves.get("scale", []), axes, strict=False)
    }
    extras["translation"] = dict(zip(letters, moves.get("translation", []), strict=False))
    extras["overall"] = scales.get("coordinateTransformations")
    extras["omero"] = attributes.get("omero")
    return Picture(array, letters, steps, "zarr", extras)


def write(
    path: Path, picture: Picture, note: dict[str, Any], report: Callable[[float], None]
) -> None:
    """Write a pyramid, in the version of the format that the input had."""
    version = picture.extras["zarr_format"]
    group = zarr.open_group(path, mode="w", zarr_format=version)
    names = [letter.lower() for letter in picture.axes]
    layout: dict[str, Any] = {"dimension_names": names}
    if version == 2:
        layout = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}

    def create(level: int, array: Any) -> Any:
        return group.create_array(
            str(level), shape=array.shape, dtype=array.dtype, chunks=array.chunksize, **layout
        )

    levels, last = level_count(picture.array.shape[-2:]), len(names) - 1
    store_pyramid(da.asarray(picture.array), (last - 1, last), levels, create, report)
    scales = {"axes": _axes(picture), "datasets": [_dataset(picture, n) for n in range(levels)]}
    if overall := picture.extras.get("overall"):
        scales["coordinateTransformations"] = overall
    ome: dict[str, Any] = {"multiscales": [scales | ({"version": "0.4"} if version == 2 else {})]}
    if omero := picture.extras.get("omero"):
        ome["omero"] = omero
    group.attrs.update(
        {**(ome if version == 2 else {"ome": ome | {"version": "0.5"}}), record.KEY: note}
    )


def _axes(picture: Picture) -> list[dict[str, str]]:
    described = []
    for letter in picture.axes:
        unit = picture.steps.get(letter, (1, ""))[1]
        axis = {"name": letter.lower(), "type": _KINDS.get(letter.lower(), ""), "unit": unit}
        described.append({key: value for key, value in axis.items() if value})
    return described


def _dataset(picture: Picture, level: int) -> dict[str, Any]:
    scale, translation = [], []
    for letter in picture.axes:
        step, factor = picture.steps.get(letter, (1.0, ""))[0], 2**level if letter in "YX" else 1
        scale.append(step * factor)
        start = picture.extras.get("translation", {}).get(letter, 0.0)
        translation.append(start + step * (factor - 1) / 2)
    moves = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": translation}]
    return {"path": str(level), "coordinateTransformations": moves}
