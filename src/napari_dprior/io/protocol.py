"""A protocol: the settings, the optics and any PSFs of a run, in one JSON file."""

import base64
import difflib
import json
import math
import zlib
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from napari_dprior import drafts
from napari_dprior.io import kernel_file, record
from napari_dprior.io.image import positive
from napari_dprior.io.kernel_file import Kernel
from napari_dprior.optics import overridden
from napari_dprior.options import DEFAULT_MODEL, SETTINGS, Options
from napari_dprior.result import PsfByDepth

_MAX_BYTES = 2**28
_HINTS = (
    ("“”‘’", 'Use straight quotes, ", in a plain text editor.'),  # noqa: RUF001
    ("\\", "Write a path with / between its folders."),
)
_USUAL_HINT = (
    "Put text in double quotes, write numbers with a point, and separate entries with commas, "
    "with none after the last."
)


def read_json(path: Path) -> Any:
    """Return the content, in which no key may be repeated."""
    try:
        with path.open("rb") as file:
            return json.loads(file.read(_MAX_BYTES), object_pairs_hook=_once_each)
    except OSError as error:
        raise ValueError(f"It cannot be read ({error.strerror}). Check the path.") from error
    except UnicodeDecodeError as error:
        raise ValueError("It is not text in a known encoding. Save it as UTF-8.") from error
    except RecursionError:
        raise ValueError("Its brackets are nested too deeply. Choose another file.") from None
    except json.JSONDecodeError as error:
        line = error.doc.split("\n")[error.lineno - 1].strip()[:60]
        hint = next((hint for marks, hint in _HINTS if set(marks) & set(line)), _USUAL_HINT)
        raise ValueError(
            f"It is not valid JSON at line {error.lineno}, column {error.colno}, in "
            f"{line!r} ({error.msg}). {hint}"
        ) from error


def check_keys(value: Any, name: str, keys: Collection[str]) -> dict[str, Any]:
    """Return a mapping that has no other keys than these."""
    if not isinstance(value, dict):
        raise ValueError(f'{name} is {value!r:.40}. Give entries in braces: {{"name": value}}.')
    for key in value.keys() - set(keys):
        near = difflib.get_close_matches(key, list(keys), 1)
        remedy = f"Did you mean {near[0]!r}?" if near else f"Use {', '.join(keys)}."
        raise ValueError(f"{name} has the unknown key {key!r}. {remedy}")
    return value


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"It has {key!r} {count} times. Keep one.")
    return dict(pairs)


FORMAT, FORMAT_VERSION = "napari-dprior protocol", 2
"""Version 2 added "auto" for 3d and shared_kernel, the channels, and a kernel's origins."""
_KEYS = ("format", "format_version", "version", "settings", "optics", "kernel_axes", "kernel")
_KERNEL_KEYS = (
    "axes",
    "pixel_size",
    "z_step",
    "planes",
    "estimated",
    "origins",
    "shape",
    "float32_zlib",
)
_MAX_VALUES = 2**26


@dataclass(frozen=True)
class Protocol:
    """What is done to each image of a batch."""

    options: Options = field(default_factory=Options)
    kernel: Kernel | None = None
    """It is applied, and none is estimated."""
    kernel_files: tuple[Path, ...] = ()
    """Where the kernel was read from: a file, one for each channel, or a protocol."""
    kernel_axes: str | None = None
    """What the user said of their axes."""

    def with_kernels(self, paths: tuple[Path, ...], axes: str | None) -> "Protocol":
        """Read one file of kernels, or one for each channel."""
        in_3d = self.options.in_3d
        kernel = kernel_file.read_kernels(paths, axes, None if in_3d == "auto" else in_3d)
        return replace(self, kernel=kernel, kernel_files=paths, kernel_axes=axes)

    def overridden(self, settings: Mapping[str, Any], optics: Any) -> "Protocol":
        """Change some settings and optics. Others that then have no meaning are dropped."""
        kept, known = self.options.settings, self.options.optics
        if settings.get("restoration") == "learned":
            kept["iterations"] = None
        if settings.get("3d") is False:
            kept["even_bleaching"], known = False, None
        if settings.get("3d") is True or settings.get("method") == "paper":
            kept["remove_haze"] = False
        if settings.get("method") == "default" and kept["method"] == "paper":
            kept["model"] = DEFAULT_MODEL if kept["model"] == "wide" else kept["model"]
        if known and optics:
            count = len(optics) if isinstance(optics, list) else 1
            each = overridden(known if isinstance(known, list) else [known] * count, optics)
            optics = each if len(each) > 1 else each[0]
        return replace(self, options=of_settings({**kept, **settings}, optics or known).options)

    @property
    def allows_3d(self) -> bool:
        """Whether the other settings, and any kernel, have a meaning in 3D."""
        kernel = self.kernel
        # Another program's stack with no names for its axes is most likely a bead.
        is_bead = kernel and not (kernel.axes or kernel.ours) and kernel.values.squeeze().ndim > 2
        try:
            self.options.updated(in_3d=True)
        except ValueError:
            return False
        return self.options.channel_axis is None and bool(not kernel or kernel.has_depth or is_bead)


def assemble(
    path: Path | None,
    kernels: tuple[Path, ...],
    kernel_axes: str | None,
    settings: Mapping[str, Any],
    optics: Any,
) -> Protocol:
    """Return a saved protocol, or else the defaults, with what the user has set over it."""
    if kernel_axes and not kernels:
        raise ValueError("--kernel-axes describes a kernel. Give one with --kernel.")
    protocol = load(path, with_kernel=not kernels) if path else Protocol()
    stated = {name for one in np.ravel(np.array(optics or {})) for name in one}
    if stated - {"pixel_size", "z_step"} and (kernels or protocol.kernel):
        raise ValueError(
            "The optics are for estimating a PSF. With a kernel, give only --pixel-size and "
            "--z-step."
        )
    protocol = protocol.overridden(check_keys(dict(settings), "It", SETTINGS), optics)
    return protocol.with_kernels(kernels, kernel_axes) if kernels else protocol


def of_settings(settings: Mapping[str, Any], optics: Any) -> Protocol:
    """Check settings, named as in the file. Those that are left out have their defaults."""
    given = {name: settings[outer] for outer, name in SETTINGS.items() if outer in settings}
    if given.get("in_3d", "auto") == "auto" and given.get("even_bleaching") is True:
        given["in_3d"] = True
    return Protocol(Options(**given, optics=optics or None))


def save(path: Path, protocol: Protocol) -> None:
    """Write a protocol, with its kernel inside it."""
    content = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "version": record.VERSION,
        "settings": protocol.options.settings,
        "optics": protocol.options.optics,
        "kernel": protocol.kernel and _encoded(protocol.kernel),
    }
    with drafts.drafted(path) as (draft,):
        draft.write_text(json.dumps(content, indent=2) + "\n", "utf-8")


def load(path: Path, *, with_kernel: bool = True) -> Protocol:
    """Read a protocol, or the record of a run as one."""
    try:
        content = read_json(path)
        if isinstance(content, dict) and "options" in content:
            return _of_record(content, path, with_kernel)
        return _of_file(content, path, with_kernel)
    except ValueError as error:
        raise ValueError(f"The protocol {path} cannot be used. {error}") from error


def _of_file(content: Any, path: Path, with_kernel: bool) -> Protocol:
    if not isinstance(content, dict) or not {"settings", "optics", "kernel"} & set(content):
        raise ValueError("It holds no settings. Give a saved protocol, or a NAME_deblurred.json.")
    _check_version(content, FORMAT_VERSION)
    check_keys(content, "It", _KEYS)
    settings = check_keys(content.get("settings", {}), "settings", SETTINGS)
    if str(model := settings.get("model")).endswith(".safetensors"):
        settings["model"] = _beside(path, str(model))
    protocol = of_settings(settings, content.get("optics"))
    if not (with_kernel and (kernel := content.get("kernel"))):
        return protocol
    if isinstance(kernel, dict):
        return replace(protocol, kernel=_decoded(kernel), kernel_files=(path,))
    paths = tuple(_beside(path, name) for name in _names(kernel))
    return protocol.with_kernels(paths, _axes(content.get("kernel_axes")))


def _of_record(note: dict[str, Any], path: Path, with_kernel: bool) -> Protocol:
    """Take what was asked for, so that each file still completes the optics with its own."""
    _check_version(note, record.FORMAT_VERSION)
    asked = note.get("request", note["options"])
    asked = check_keys(asked, "request", [*Options.model_fields, "kernel", "bytes"])
    parts = note.get("parts")
    more = {
        "3d": asked.get("z_axis") is not None,
        "residual": isinstance(parts, list) and "residual" in parts,
    }
    protocol = of_settings(asked | more, asked.get("optics"))
    if not (with_kernel and note.get("kernel")):
        return protocol
    # A search is safe only where the record has the kernel's digest to check it by.
    locate = _moved if asked.get("kernel") else _beside
    paths = tuple(locate(path, name) for name in _names(note["kernel"]))
    if paths[0].suffix.lower() == ".json":
        held = _of_file(read_json(paths[0]), paths[0], with_kernel=True)
        protocol = replace(held, options=protocol.options)
    else:
        protocol = protocol.with_kernels(paths, _axes(note.get("given_axes")))
    if not protocol.kernel or asked.get("kernel", protocol.kernel.digest) != protocol.kernel.digest:
        raise ValueError(
            f"Its kernel, {paths[0]}, has changed since. Name the one to use with --kernel."
        )
    return protocol


def _check_version(content: dict[str, Any], latest: int) -> None:
    if not isinstance(version := content.get("format_version", 1), int):
        raise ValueError(f"format_version is {version!r}. Give {latest}.")
    if version > latest:
        raise ValueError("It was written by a later release. Upgrade napari-dprior.")


def _axes(value: Any) -> str | None:
    return None if value is None else str(value)


def _names(kernel: Any) -> list[str]:
    names = kernel if isinstance(kernel, list) else [kernel]
    if not all(isinstance(name, str) for name in names):
        raise ValueError("kernel names no file. Give a path, a list of them, or null.")
    return names


def _beside(protocol: Path, name: str) -> Path:
    """Return a path that starts at the protocol's folder, and may have been typed on Windows."""
    return protocol.parent / name.replace("\\", "/")


def _moved(note: Path, name: str) -> Path:
    """Find a record's kernel, also where the project has been moved."""
    parts = PureWindowsPath(name).parts
    tails = [Path(*parts[start:]) for start in range(len(parts))]
    bases = note.parent, note.parent.parent
    places = [_beside(note, name), *(base / tail for tail in tails for base in bases)]
    return next((place for place in places if place.is_file()), places[0])


def _encoded(kernel: Kernel) -> dict[str, Any]:
    values = np.stack([kernel.values, *(psfs for _, psfs in kernel.depths)]).astype("<f4")
    return {
        "axes": kernel.axes,
        "pixel_size": kernel.pixel_size,
        "z_step": kernel.z_step,
        "planes": [plane for plane, _ in kernel.depths],
        "estimated": kernel.ours,
        "origins": list(kernel.origins),
        "shape": " ".join(map(str, kernel.values.shape)),
        "float32_zlib": base64.b64encode(zlib.compress(values.tobytes())).decode(),
    }


def _decoded(entry: dict[str, Any]) -> Kernel:
    check_keys(entry, "kernel", _KERNEL_KEYS)
    try:
        planes = entry["planes"]
        shape = (1 + len(planes), *map(int, entry["shape"].split()))
        size = 4 * min(math.prod(shape), _MAX_VALUES)
        raw = zlib.decompressobj().decompress(base64.b64decode(entry["float32_zlib"]), size + 1)
        values, *psfs = np.frombuffer(raw, "<f4").astype(np.float32).reshape(shape)
        down, across = map(positive, entry["pixel_size"] or (None, None))
        return Kernel(
            values,
            entry["axes"] and kernel_file.check_axes(entry["axes"], values.shape),
            (down, across) if down and across else None,
            positive(entry["z_step"]),
            bool(entry["estimated"]),
            kernel_file.depths_of(
                PsfByDepth(psfs=np.stack(psfs, -4), planes=planes) if psfs else None
            ),
            tuple(map(dict, entry.get("origins", ()))),
        )
    except (KeyError, TypeError, AttributeError, ValueError, zlib.error) as error:
        raise ValueError(
            f"Its kernel is damaged ({error}). Save the protocol again, or put the path of a "
            "kernel's file in its place."
        ) from error
