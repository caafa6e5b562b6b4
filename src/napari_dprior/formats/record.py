"""The record of a run, kept with each result so that the run can be repeated."""

import hashlib
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from napari_dprior.result import DeblurResult

VERSION = version("napari-dprior")
FORMAT_VERSION = 1
KEY = "dprior"
"""The name of the record in a layer's metadata and in a file's."""


def record(**fields: object) -> dict[str, Any]:
    """Return the fields, which JSON can hold, under the versions of format and package."""
    return {"format_version": FORMAT_VERSION, "version": VERSION, **fields}


def deblur_record(result: DeblurResult) -> dict[str, Any]:
    """Return the options, model and verdict of a blind run."""
    findings = (
        *("verdict", "reason", "blur_kind", "blur_size", "gamma"),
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
    """Return the classic restoration's iterations, and a volume's gains and PSF widths, if any."""
    fields = {name: getattr(run, name) for name in ("iterations", "plane_gains", "psf_widths")}
    return {name: np.round(v, 4).tolist() for name, v in fields.items() if v is not None}


def model_of(options: Mapping[str, Any]) -> dict[str, str]:
    """Return the name and the digest of the classifier that the options name."""
    from napari_dprior.networks.weight_files import classifier_path

    weights = classifier_path(options["model"]).read_bytes()
    return {"name": Path(options["model"]).name, "sha256": hashlib.sha256(weights).hexdigest()}
