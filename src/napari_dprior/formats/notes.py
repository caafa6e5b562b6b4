"""What we keep inside a file: the run's record, and what its format cannot say of the image."""

import json
from dataclasses import asdict, replace
from typing import Any, TypeVar

from napari_dprior.formats import record, units
from napari_dprior.formats.picture import Axis, Channel, Image, Lens
from napari_dprior.notices import warn

KEY = "dprior_image"
FORMAT_VERSION = 2
"""Version 1 has no modality or pinhole in its channels, and no specimen's index in its lens."""
Part = TypeVar("Part", Axis, Channel, Lens)


def of(picture: Image) -> dict[str, Any]:
    """Return the notes, which JSON can hold."""
    described = {
        "format_version": FORMAT_VERSION,
        "shape": [int(length) for length in picture.array.shape],
        "axes": [asdict(axis) for axis in picture.axes],
        "channels": [asdict(channel) for channel in picture.channels],
        "lens": asdict(picture.lens),
        "name": record.without_folders(picture.name),
        "rgb": picture.samples.rgb,
        "alpha": picture.samples.alpha,
        "layer": picture.native.get("layer"),
    }
    shared = {record.KEY: record.for_sharing(picture.record)} if picture.record else {}
    return shared | {KEY: described}


def parsed(text: object) -> dict[str, Any]:
    """Return the notes in a file's free text, if that is what it holds."""
    try:
        found = json.loads(text) if isinstance(text, str) else None
    except ValueError:
        return {}
    return found if isinstance(found, dict) and {KEY, record.KEY} & set(found) else {}


def completed(picture: Image, notes: Any, order: list[int] | None = None) -> Image:
    """Fill in what the format lost; `order` undoes the transposition that it needed.

    What the format itself says comes first, since another program may have changed it.
    """
    picture = replace(picture, record=notes.get(record.KEY))
    described = notes.get(KEY)
    if not described or (order and len(order) != len(picture.axes)):
        return picture
    if described["format_version"] > FORMAT_VERSION:
        warn("A later release wrote it. Upgrade to read all of its metadata.")
        return picture
    turned = picture.transposed(order) if order else picture
    long = [(n, axis) for n, axis in zip(turned.array.shape, turned.axes, strict=True) if n > 1]
    shape = tuple(described["shape"])
    if [n for n, _ in long] != [n for n in shape if n > 1]:
        return picture
    stored, axes = iter(axis for _, axis in long), []
    for length, fields in zip(shape, described["axes"], strict=True):
        ours = Axis(**fields)
        axes.append(_axis(next(stored), ours) if length > 1 else ours)
    channels, lens = list(map(channel_of, described["channels"])), Lens(**described["lens"])
    if len(picture.channels) == len(channels):
        channels = list(map(_channel, picture.channels, channels, [lens] * len(channels)))
    return replace(
        turned,
        array=turned.array.reshape(shape),
        axes=tuple(axes),
        channels=tuple(channels) or picture.channels,
        lens=_lens(picture.lens, lens),
        samples=replace(picture.samples, rgb=described["rgb"], alpha=described["alpha"]),
        name=described["name"],
        native=picture.native | {key: described[key] for key in ("layer",) if described[key]},
    )


def _axis(theirs: Axis, ours: Axis) -> Axis:
    """Keep our exact spelling and value, unless the file has been calibrated anew."""
    if theirs.step is None or (theirs.step == 1 and not theirs.unit):
        return ours
    step = units.convert(theirs.step, theirs.unit, ours.unit) or theirs.step
    alike = units.lookup(theirs.unit) is None or units.lookup(ours.unit) is not None
    same = alike and ours.step and abs(step / ours.step - 1) < 1e-5
    return ours if same else replace(theirs, letter=ours.letter, name=ours.name)


def channel_of(fields: dict[str, Any]) -> Channel:
    """Return a channel that JSON held."""
    return Channel(**{k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()})  # type: ignore[arg-type]


def _channel(theirs: Channel, ours: Channel, lens: Lens) -> Channel:
    """OME repeats the lens's modality in each channel, and has no pinhole in Airy units."""
    modality = None if theirs.modality == lens.modality else theirs.modality
    pinhole = None if ours.pinhole_size == theirs.pinhole_size else theirs.pinhole
    return _filled(replace(theirs, modality=modality, pinhole=pinhole), ours)


def _lens(theirs: Lens, ours: Lens) -> Lens:
    """OME names the specimen's medium with no exact index, and where it may pass for immersion."""
    if ours.sample_index:
        theirs = replace(theirs, sample_index=None)
        theirs = theirs if ours.refractive_index else replace(theirs, refractive_index=None)
    return _filled(theirs, ours)


def _filled(theirs: Part, ours: Part) -> Part:
    return replace(ours, **{k: v for k, v in vars(theirs).items() if v})
