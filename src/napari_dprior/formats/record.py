"""The record of a run, kept with each result so that the run can be repeated."""

import hashlib
import re
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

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


def deblur_record(result: DeblurResult) -> dict[str, Any]:
    """Return the options, model and verdict of a blind run."""
    findings = (
        *("verdict", "reason", "blur_kind", "blur_size", "gamma", "pooled"),
        *("probability_before", "probability_after"),
        *("optics", "aberrations") * (result.optics is not None),
    )
    return record(
        options=result.options,
        model=model_of(result.options),
        **{name: np.asarray(getattr(result, name)).tolist() for name in findings},
        **restoration_of(result),
        **({"psf_planes": list(result.psf_by_depth.planes)} if result.psf_by_depth else {}),
    )


def restoration_of(run: Any) -> dict[str, Any]:
    """Return the repairs, any count of iterations, and a volume's gains, shifts and PSF widths."""
    fields = {
        name: getattr(run, name)
        for name in ("iterations", "plane_gains", "plane_shifts", "psf_widths")
    }
    rounded = {name: np.round(v, 4).tolist() for name, v in fields.items() if v is not None}
    if np.any((reasons := np.asarray(getattr(run, "left_alone", ""))) != ""):
        rounded["left_alone"] = reasons.tolist()
    return rounded | {"repairs": np.asarray(run.repairs).tolist()}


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
