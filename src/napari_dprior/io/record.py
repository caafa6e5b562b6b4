"""The record of a run, and what else we keep inside a file or read from its header."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path, PureWindowsPath
from typing import Any, TypeVar

import numpy as np

from napari_dprior.io.image import Axis, Channel, Image, Lens, convert_unit, look_up_unit
from napari_dprior.notices import LEFT_ALONE, Notice, notice, warn
from napari_dprior.options import OF_DECONVOLVE
from napari_dprior.result import DeblurResult

VERSION = version("napari-dprior")
FORMAT_VERSION = 1
KEY = "dprior"
"""The name of the record in a layer's metadata and in a file's."""
# A root or a drive at the start of a word, and then folders, whose names may have spaces inside.
_FOLDERS = re.compile(
    r"""(?<![^\s'"(=>])(?:[A-Za-z]:)?[\\/]+(?:[^\\/\n"<>]*[^\\/\s'"(<>=][\\/]+)+"""
)


def record(**fields: object) -> dict[str, Any]:
    """Return the fields, which JSON can hold, under the versions of format and package."""
    return {"format_version": FORMAT_VERSION, "version": VERSION, **fields}


def of_result(result: DeblurResult) -> dict[str, Any]:
    """Return the options and the findings of a run. One with a given kernel has no verdict."""
    names, note = ["notices", "repairs"], record(options=result.options)
    if result.kernel is not None:
        names += ["verdict", "reason", "blur_kind", "blur_size", "gamma", "pooled"]
        names += ["probability_before", "probability_after"]
        names += ["optics", "aberrations"] * (result.optics is not None)
        note["model"] = model_of(result.options)
        note |= {"psf_planes": list(result.psf_by_depth.planes)} if result.psf_by_depth else {}
    else:
        note["options"] = {name: result.options[name] for name in OF_DECONVOLVE}
        if np.any(is_left := np.asarray(result.verdict) == LEFT_ALONE):
            note["left_alone"] = np.where(is_left, result.reason, "").tolist()
    for name in ("iterations", "plane_gains", "plane_shifts", "psf_widths"):
        if (values := getattr(result, name)) is not None:
            note[name] = np.round(values, 4).tolist()
    return note | {name: np.asarray(getattr(result, name)).tolist() for name in names}


def model_of(options: Mapping[str, Any]) -> dict[str, str]:
    """Return the name and the digest of the classifier that the options name."""
    from napari_dprior.networks.weight_files import classifier_path

    weights = classifier_path(options["model"]).read_bytes()
    return {"name": Path(options["model"]).name, "sha256": hashlib.sha256(weights).hexdigest()}


def for_sharing(note: Mapping[str, Any]) -> dict[str, Any]:
    """Return a record that says nothing of the user's folders, since images get passed on."""

    def cleaned(value: Any, key: str = "") -> Any:
        if isinstance(value, Mapping):
            return {k: cleaned(v, k) for k, v in value.items() if k != "relative_source"}
        if isinstance(value, list | tuple):
            return [cleaned(item, key) for item in value]
        if not isinstance(value, str):
            return value
        return PureWindowsPath(value).name if key == "model" else without_folders(value)

    return dict(cleaned(note))


def without_folders(text: str) -> str:
    """Cut each absolute path in a text down to its last name."""
    return _FOLDERS.sub("", text)


def notices_in(notices: Any, shape: Sequence[int]) -> list[list[Notice]]:
    """Return those of each plane or volume in turn, from a result or a record of this shape."""
    flat = [notices]
    for _ in shape:
        flat = [inner for outer in flat for inner in outer]
    return flat


IMAGE_KEY = "dprior_image"
IMAGE_VERSION = 2
"""Version 1 has no modality or pinhole in its channels, and no specimen's index in its lens."""
Part = TypeVar("Part", Axis, Channel, Lens)


def notes_of(image: Image) -> dict[str, Any]:
    """Return the notes, which JSON can hold."""
    described = {
        "format_version": IMAGE_VERSION,
        "shape": [int(length) for length in image.array.shape],
        "axes": [asdict(axis) for axis in image.axes],
        "channels": [asdict(channel) for channel in image.channels],
        "lens": asdict(image.lens),
        "name": without_folders(image.name),
        "rgb": image.samples.rgb,
        "alpha": image.samples.alpha,
        "layer": image.native.get("layer"),
    }
    shared = {KEY: for_sharing(image.record)} if image.record else {}
    return shared | {IMAGE_KEY: described}


def parse_notes(text: object) -> dict[str, Any]:
    """Return the notes in a file's free text, if that is what it holds."""
    try:
        found = json.loads(text) if isinstance(text, str) else None
    except ValueError:
        return {}
    return found if isinstance(found, dict) and {IMAGE_KEY, KEY} & set(found) else {}


def apply_notes(image: Image, notes: Any, order: list[int] | None = None) -> Image:
    """Fill in what the format lost; `order` undoes the transposition that it needed.

    What the format itself says comes first, since another program may have changed it.
    """
    image = replace(image, record=notes.get(KEY))
    described = notes.get(IMAGE_KEY)
    if not described or (order and len(order) != len(image.axes)):
        return image
    if described["format_version"] > IMAGE_VERSION:
        warn("A later release wrote it. Upgrade to read all of its metadata.")
        return image
    turned = image.transposed(order) if order else image
    long = [(n, axis) for n, axis in zip(turned.array.shape, turned.axes, strict=True) if n > 1]
    shape = tuple(described["shape"])
    if [n for n, _ in long] != [n for n in shape if n > 1]:
        return image
    stored, axes = iter(axis for _, axis in long), []
    for length, fields in zip(shape, described["axes"], strict=True):
        ours = Axis(**fields)
        axes.append(_axis(next(stored), ours) if length > 1 else ours)
    channels, lens = list(map(channel_of, described["channels"])), Lens(**described["lens"])
    if len(image.channels) == len(channels):
        channels = list(map(_channel, image.channels, channels, [lens] * len(channels)))
    return replace(
        turned,
        array=turned.array.reshape(shape),
        axes=tuple(axes),
        channels=tuple(channels) or image.channels,
        lens=_lens(image.lens, lens),
        samples=replace(image.samples, rgb=described["rgb"], alpha=described["alpha"]),
        name=described["name"],
        native=image.native | {key: described[key] for key in ("layer",) if described[key]},
    )


def _axis(theirs: Axis, ours: Axis) -> Axis:
    """Keep our exact spelling and value, unless the file has been calibrated anew."""
    if theirs.step is None or (theirs.step == 1 and not theirs.unit):
        return ours
    step = convert_unit(theirs.step, theirs.unit, ours.unit) or theirs.step
    alike = look_up_unit(theirs.unit) is None or look_up_unit(ours.unit) is not None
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


DECONVOLVED_KEY = "was_deconvolved"
"""In the record of an image that was left as it is for this reason."""
# The marks that programs leave in a header. A bare "deconvolution" may be only a user's plan.
_MARKS = {
    "softWoRx": r"\bDECON[23]D\b",
    "Huygens": r"\b(?:[CQG]MLE|ICTM)\b|_(?:cmle|qmle|gmle)\b",
    "Leica's LIGHTNING or THUNDER": r"_(?:Lng|SVCC|LVCC)(?:\b|_)",
    "another program": r"(?i:(?<!not )(?<!be )(?<![a-z-])deconvolved\b(?!\W+(?:false|no|0)\b))",
}


def find_deconvolver(header: object) -> str:
    """Return the program whose mark of a deconvolution is in a header's text, or nothing."""
    text = without_folders(str(header))
    return next((name for name, mark in _MARKS.items() if re.search(mark, text)), "")


def reason_already_sharp(image: Image) -> Notice | None:
    """Return why an image needs no deconvolution, if its record or a program's mark says so."""
    note = image.record or {}
    program = "napari-dprior" if "options" in note and _has_restored(note) else image.deconvolved_by
    return notice("was_deconvolved", program=program) if program else None


def _has_restored(note: Mapping[str, Any]) -> bool:
    if "verdict" not in note or note["options"].get("force") or note.get(DECONVOLVED_KEY):
        return True
    return "deblurred" in np.ravel(note["verdict"])
