"""Read and write OME-Zarr images and plates."""

import functools
import itertools
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

from napari_dprior import drafts
from napari_dprior.drafts import STORE_METADATA
from napari_dprior.io import entry, reading, record
from napari_dprior.io.arrays import ChangedError, file_stamp, level_count, store, store_pyramid
from napari_dprior.io.entry import Entry, FormatError, IncompleteError, NoImageError
from napari_dprior.io.image import Axis, Channel, Image, Samples, look_up_unit, meaning_of, positive
from napari_dprior.io.ome import apply_xml, parse_xml
from napari_dprior.io.stack import MIN_SIDE, as_array
from napari_dprior.notices import Routine, warn

_MARK = "dprior_plate"
"""Holds the name of the plate that the results are of."""


def field_in_plate(store: Path, image: Path) -> str:
    """Return an image's row, column and field, such as "A/1/0", or nothing if it is in no plate."""
    is_field = image.is_dir() and len(image.parents) > 2 and image.parents[2] == store
    return image.relative_to(store).as_posix() if is_field and "plate" in _described(store) else ""


def source_of_plate(plate: Path) -> str | None:
    """Return the name of the plate whose results a store holds, if it does."""
    mark = zarr.open(plate, mode="r").attrs.get(_MARK) if reading.is_zarr(plate) else None
    return mark if isinstance(mark, str) else None


def update_plate(plate: Path, source: Path, field: str) -> None:
    """Describe a plate and a field's well as their source does, with the fields that it has."""
    well = field.rpartition("/")[0]
    version = zarr.open(source, mode="r").metadata.zarr_format

    def describe(inside: str, kind: str, members: str) -> None:
        told = _described(source / inside)
        there = [
            one for one in told[kind][members] if reading.is_zarr(plate / inside / one["path"])
        ]
        own = {key: told[key] for key in ("version",) if key in told} | {
            kind: told[kind] | {members: there}
        }
        group = zarr.open_group(plate / inside, mode="a", zarr_format=version)
        group.attrs.update(own if version == 2 else {"ome": own})

    with drafts.locked(plate):
        zarr.open_group(plate, mode="a", zarr_format=version, attributes={_MARK: source.name})
        zarr.open_group(plate / well.partition("/")[0], mode="a", zarr_format=version)
        describe(well, "well", "images")
        describe("", "plate", "wells")


def _described(group: Path) -> Any:
    attributes = zarr.open(group, mode="r").attrs
    return attributes.get("ome", attributes)


_LETTERS = {"time": "T", "channel": "C"}


def entries(store: Path) -> Iterator[Entry]:
    """Yield every image in a store, named after its place there."""
    pending: list[tuple[str, ...]] = [()]
    seen: set[Path] = set()
    while pending:
        inside = pending.pop()
        path, place = store.joinpath(*inside), "_".join(inside)
        try:
            node = _node(path, inside, seen)
            children = _children(node, path)
        except Exception as error:  # One damaged group must not cost the others.
            yield Entry(functools.partial(_raise, error), (), place)
            continue
        if children is None:
            if (path / "labels").is_dir():
                warn(Routine(f"The labels of {place or 'the image'} are left out."))
            yield Entry(
                functools.partial(_picture, store, inside, node),
                (path,),
                place,
                field_in_plate(store, path),
            )
            continue
        pending += [(*inside, *child) for child in reversed(children) if child != ("OME",)]
        entry.check_series(len(seen) + len(pending))


def _node(path: Path, inside: tuple[str, ...], seen: set[Path]) -> Any:
    if len(inside) > entry.MAX_NESTING:
        raise entry.LimitError(len(inside), "groups within one another", entry.MAX_NESTING)
    if not _is_node(path):
        _absent("/".join(inside))
    if path.resolve() in seen:
        raise NoImageError("It is a link to a part of the store that is read already.")
    seen.add(path.resolve())
    return zarr.open(path, mode="r")


def _children(node: Any, path: Path) -> list[tuple[str, ...]] | None:
    """Return the places in a group, or None if the node is an image."""
    attributes = dict(node.attrs.get("ome", node.attrs))
    if isinstance(node, zarr.Array) or "multiscales" in attributes:
        return None
    declared = [
        *attributes.get("plate", {}).get("wells", ()),
        *attributes.get("well", {}).get("images", ()),
    ]
    children = [tuple(child["path"].split("/")) for child in declared]
    if any(part in ("", ".", "..") or "\\" in part for child in children for part in child):
        raise FormatError("Its metadata names an image outside the store. Export it again.")
    found = [(p.name,) for p in path.iterdir() if not os.access(p, os.R_OK) or _is_node(p)]
    return children or sorted(found, key=lambda name: (len(name[0]), name))


def _is_node(path: Path) -> bool:
    return any((path / name).is_file() for name in STORE_METADATA[:3])


def _raise(error: Exception) -> Image:
    raise error


class _Guarded:
    """An array whose chunks are found by name, so that it must fail once it is replaced."""

    def __init__(self, array: Any, path: Path) -> None:
        self._array, self._folder = array, path.absolute()
        self.shape, self.ndim, self.dtype, self.chunks = (
            array.shape,
            array.ndim,
            array.dtype,
            array.chunks,
        )
        self._stamps = self._current_stamps()

    @property
    def store_path(self) -> Any:
        return self._array.store_path

    def __getitem__(self, place: Any) -> Any:
        values = self._array[place]
        if self._current_stamps() != self._stamps:
            raise ChangedError(self._folder)
        return values

    def _current_stamps(self) -> list[object]:
        return [file_stamp(self._folder / name) for name in ("zarr.json", ".zarray")]


def is_read_by(array: Any, store: Path) -> bool:
    """Tell whether a dask array takes any of its values from within a store."""
    layers = array.dask.layers.values() if hasattr(array, "dask") else ()
    values = (value for layer in layers if layer.is_materialized() for value in layer.values())
    for value in values:
        # A task may wrap its array.
        place: Any = getattr(getattr(value, "value", value), "store_path", None)
        root = getattr(getattr(place, "store", None), "root", None)
        if root and Path(root, place.path).resolve().is_relative_to(store.resolve()):
            return True
    return False


def _absent(place: str) -> Image:
    raise IncompleteError(f"the store lists {place}, which is not there")


def _picture(store: Path, inside: tuple[str, ...], node: Any) -> Image:
    path, native = store.joinpath(*inside), {"zarr_format": node.metadata.zarr_format}
    if isinstance(node, zarr.Array):
        image = _bare(node, path)
    else:
        attributes = node.attrs.get("ome", node.attrs)
        scales = attributes["multiscales"][0]
        version = str(attributes.get("version") or scales.get("version") or "0.1")
        if "axes" not in scales and version not in ("0.1", "0.2"):  # These two had fixed axes.
            raise FormatError(
                f"It is OME-Zarr {version}, and lists no axes where versions up to 0.5 do. "
                "Export it as version 0.4 or 0.5."
            )
        image = _multiscale(node, path, scales)
        if omero := attributes.get("omero"):
            channels = tuple(map(_channel, omero.get("channels", ())))
            native["omero"] = omero
            image = replace(image, channels=channels * (len(channels) == image.length("C")))
        image = _with_ome_xml(image, store, inside)
    order = node.attrs.get(record.IMAGE_KEY, {}).get("order")
    found = record.apply_notes(replace(image, flavour="zarr", native=native), node.attrs, order)
    if not isinstance(node, zarr.Array):
        names = [level["path"] for level in attributes["multiscales"][0]["datasets"][1:]]
        turn = None if found.array.shape == image.array.shape else order
        found = replace(
            found,
            coarser=tuple(_level(node[name], path / name, turn) for name in names if name in node),
        )
    return found


def _level(stored: Any, path: Path, order: list[int] | None) -> Any:
    entry.check_planes(math.prod(sorted(stored.shape)[:-2]))
    array = as_array(_Guarded(stored, path))
    return array.transpose(order) if order else array


def _bare(array: Any, path: Path) -> Image:
    """With no names for its axes, an array ends in Y and X, or in samples too few for a side."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    if names and {"x", "y"} <= {str(name).lower() for name in names}:
        letters = _letters([{"name": str(name)} for name in names])
    else:
        names = [""] * array.ndim
        sampled = array.ndim > 2 and array.shape[-1] < MIN_SIDE
        letters = ("Q" * array.ndim + "TCZYX" + "S" * sampled)[-array.ndim :]
    count = array.shape[-1] if letters.endswith("S") else 1
    samples = Samples(rgb=count in (3, 4), alpha=count == 4)
    pairs = zip(letters, map(str, names), strict=True)
    axes = tuple(Axis(letter, name=name if meaning_of(name) else "") for letter, name in pairs)
    return Image(_pixels(array, path, letters), axes, samples=samples)


def _multiscale(group: Any, path: Path, scales: dict[str, Any]) -> Image:
    finest = scales["datasets"][0]
    if finest["path"] not in group:
        _absent(finest["path"])
    stored = group[finest["path"]]
    listed = scales.get("axes", list("tczyx"[-stored.ndim :]))
    listed = [axis if isinstance(axis, dict) else {"name": axis} for axis in listed]
    array = _pixels(stored, path / finest["path"], _letters(listed))
    moves = [
        *finest.get("coordinateTransformations", ()),
        *scales.get("coordinateTransformations", ()),
    ]
    axes = []
    for number, (letter, axis) in enumerate(zip(_letters(listed), listed, strict=True)):
        step, origin = 1.0, 0.0
        for move in moves:
            factor = move["scale"][number] if "scale" in move else 1
            step, origin = step * factor, origin * factor
            origin += move["translation"][number] if "translation" in move else 0
        unit = axis.get("unit") or ""
        step_given = positive(step) if unit or step != 1 else None
        axes.append(Axis(letter, step_given, unit, origin, axis["name"]))
    name = str(scales.get("name") or "")
    return Image(array, tuple(axes), name=name, deconvolved_by=record.find_deconvolver(name))


def _letters(axes: list[dict[str, Any]]) -> str:
    """Go by an axis's name, then its type; the last axes left stand for a missing Y and X."""
    named = [axis["name"].upper() for axis in axes]
    letters = [
        name if name in tuple("TCZYX") else _LETTERS.get(axis.get("type") or name.lower(), "Q")
        for name, axis in zip(named, axes, strict=True)
    ]
    for letter in "XYZ":
        spare = [n for n, old in enumerate(letters) if old == "Q" and not meaning_of(named[n])]
        if (
            letter not in letters
            and spare
            and (letter != "Z" or axes[spare[-1]].get("type") == "space")
        ):
            letters[spare[-1]] = letter
    if not {"X", "Y"} <= set(letters):
        raise FormatError(f"Its axes, {named}, hold no plane of Y and X. Export it with both.")
    return "".join(letters)


def _pixels(array: Any, path: Path, letters: str) -> Any:
    """Zarr leaves out chunks that hold only the fill value, so few missing ones prove nothing."""
    entry.check_shape(letters, array.shape)
    shape = array.shards or array.chunks
    expected = math.prod(-(-n // side) for n, side in zip(array.shape, shape, strict=True))
    names = itertools.chain.from_iterable(files for _, _, files in os.walk(path))
    stored = sum(name not in STORE_METADATA for name in names)
    if not stored and record.IMAGE_KEY not in array.attrs:
        raise IncompleteError(f"none of its {expected:,} chunks of pixels is there")
    if stored < expected and record.IMAGE_KEY not in array.attrs:
        warn(
            f"{expected - stored:,} of its {expected:,} chunks are not stored, and read as "
            f"{array.fill_value}. Unless they are empty, copy the store again."
        )
    return as_array(_Guarded(array, path))


def _channel(fields: dict[str, Any]) -> Channel:
    window, colour = fields.get("window") or {}, str(fields.get("color", "")).lstrip("#")
    return Channel(
        name=str(fields.get("label") or ""),
        colour=tuple(bytes.fromhex(colour)) if len(colour) == 6 else None,  # type: ignore[arg-type]
        window=(window["start"], window["end"]) if {"start", "end"} <= set(window) else None,
    )


def _with_ome_xml(image: Image, store: Path, inside: tuple[str, ...]) -> Image:
    """Add the optics and wavelengths that bioformats2raw keeps beside the images."""
    path = store / "OME" / "METADATA.ome.xml"
    ome = path.is_file() and _parsed(path, path.stat().st_mtime_ns)
    if not ome or not ome.images:
        return image
    # The fields of a plate share their optics.
    number = int(inside[0]) if len(inside) == 1 and inside[0].isdecimal() else 0
    told = apply_xml(image, ome, ome.images[min(number, len(ome.images) - 1)])
    pairs = zip(image.channels, told.channels, strict=False)
    channels = tuple(
        replace(t, name=c.name or t.name, colour=c.colour, window=c.window) for c, t in pairs
    )
    return replace(image, lens=told.lens, channels=channels or told.channels or image.channels)


@functools.lru_cache(maxsize=1)
def _parsed(path: Path, _changed: int) -> Any:
    return parse_xml(path.read_text("utf-8"))


_KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_CHUNK = 1024


def write(path: Path, image: Image, report: Callable[[float], None] = lambda _: None) -> None:
    """Write a image with its record; one with more axes than OME-Zarr has stays a bare array."""
    version, note = image.native.get("zarr_format", 3), record.notes_of(image)
    array = image.array
    if not isinstance(array, da.Array):
        array = da.from_array(array, [_CHUNK if x in "YX" else 1 for x in image.letters], False)
    if (letters := _allowed_letters(image)) is None:
        layout = {"shape": array.shape, "dtype": array.dtype.name, "chunks": array.chunksize}
        store(
            array, zarr.create_array(path, zarr_format=version, attributes=note, **layout), report
        )
        return
    order = sorted(range(len(letters)), key=lambda axis: "CT".find(letters[axis]), reverse=True)
    note[record.IMAGE_KEY]["order"] = np.argsort(order).tolist()
    labelled = (replace(axis, name=axis.label) if axis.meaning else axis for axis in image.axes)
    image = replace(image, axes=tuple(labelled))
    image, array = image.relettered(letters).transposed(order), array.transpose(order)
    names = [a.name if a.name else a.letter.lower() for a in image.axes]
    names = names if len(set(names)) == len(names) else list(image.letters.lower())
    group = zarr.open_group(path, mode="w", zarr_format=version)
    keywords: dict[str, Any] = {"dimension_names": names}
    if version == 2:
        keywords = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}

    def create(level: int, like: Any) -> Any:
        # The mark tells a reader that chunks were left out only for being empty.
        layout = {"shape": like.shape, "dtype": like.dtype.name, "chunks": like.chunksize}
        return group.create_array(
            str(level), attributes={record.IMAGE_KEY: {}}, **layout, **keywords
        )

    levels = level_count([image.length(letter) for letter in "YX"])
    store_pyramid(array, [image.letters.index(letter) for letter in "YX"], levels, create, report)
    scales: dict[str, Any] = {
        "axes": list(map(_axis, image.axes, names)),
        "datasets": [_dataset(image, level) for level in range(levels)],
    }
    scales |= {"name": note[record.IMAGE_KEY]["name"]} if image.name else {}
    ome: dict[str, Any] = {"multiscales": [scales | ({"version": "0.4"} if version == 2 else {})]}
    if omero := image.native.get("omero") or _omero(image):
        ome["omero"] = omero
    group.attrs.update((ome if version == 2 else {"ome": ome | {"version": "0.5"}}) | note)


def _allowed_letters(image: Image) -> str | None:
    """Give samples and unnamed axes the kinds that are still free."""
    letters = image.letters if "C" in image.letters else image.letters.replace("S", "C")
    for number in reversed(range(len(letters))):
        if letters[number] not in _KINDS or letters[number] in letters[:number]:
            free = "TC" if image.axes[number].meaning else "ZTC"
            if not (spare := [letter for letter in free if letter not in letters]):
                return None
            letters = letters[:number] + spare[0] + letters[number + 1 :]
    return letters


def _axis(axis: Axis, name: str) -> dict[str, str]:
    described, unit = {"name": name, "type": _KINDS[axis.letter]}, look_up_unit(axis.unit)
    if unit and described["type"] == ("space" if unit.is_length else "time"):
        described["unit"] = unit.name
    return described


def _dataset(image: Image, level: int) -> dict[str, Any]:
    scale, translation = [], []
    for axis in image.axes:
        step, factor = axis.step or 1.0, 2**level if axis.letter in "YX" else 1
        scale.append(step * factor)
        translation.append(axis.origin + step * (factor - 1) / 2)
    moves = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": translation}]
    return {"path": str(level), "coordinateTransformations": moves}


def _omero(image: Image) -> dict[str, Any] | None:
    """Describe the channels, if they have all that the specification asks for."""
    channels = image.channels
    if len(channels) != image.length("C") or not all(c.window and c.colour for c in channels):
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
