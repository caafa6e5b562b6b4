"""The record of a run, kept with each result so that the run can be repeated."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from napari_dprior.options import OF_DECONVOLVE
from napari_dprior.result import DeblurResult
from napari_dprior.wording import LEFT_ALONE, Notice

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
