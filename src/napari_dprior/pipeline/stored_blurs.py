"""The blurs that the results in a folder share, kept there for the files that are added later."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from napari_dprior import drafts
from napari_dprior.estimation.description import Description
from napari_dprior.estimation.estimate import Estimate
from napari_dprior.networks import weight_files
from napari_dprior.optics import Optics
from napari_dprior.result import PsfByDepth
from napari_dprior.wording import Verdict

FILE_NAME = "dprior_kernels.safetensors"
_FORMAT = "napari-dprior shared kernels"

SharedBlurs = Mapping[str, Sequence[Estimate]]
"""By a text that is the same for images that were taken alike."""


def stored_in(folder: Path) -> dict[str, list[Estimate]]:
    """Return the blurs that earlier runs have shared among the results in a folder."""
    if not (path := folder / FILE_NAME).exists():
        return {}
    try:
        tensors, notes = weight_files.read_tensors(path, _FORMAT)
        groups = json.loads(notes["groups"])
        return {key: [_decoded(fields, tensors) for fields in each] for key, each in groups.items()}
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"The kernels of earlier runs cannot be read from {path}. Upgrade napari-dprior, or "
            "delete the file to estimate new ones."
        ) from error


def store_in(folder: Path, blurs: SharedBlurs) -> None:
    """Add blurs to those of a folder, for the files that are added to it later."""
    tensors: dict[str, torch.Tensor] = {}
    with drafts.locked(path := folder / FILE_NAME):
        every = stored_in(folder) | dict(blurs)
        groups = {key: [_encoded(one, tensors) for one in each] for key, each in every.items()}
        header = {"format": _FORMAT, "format_version": "1", "groups": json.dumps(groups)}
        weight_files.write_tensors(tensors, header, path)


def _encoded(estimate: Estimate, tensors: dict[str, torch.Tensor]) -> dict[str, Any]:
    by_depth = estimate.by_depth
    arrays = {"kernel": estimate.kernel, "reference": estimate.reference}
    arrays["psfs"] = torch.tensor(by_depth.psfs) if by_depth else None
    fields = asdict(replace(estimate, kernel=None, reference=None, by_depth=None))
    for name, values in arrays.items():
        if values is not None:
            fields[name] = str(len(tensors))
            tensors[fields[name]] = values.clone()
    return fields | {"by_depth": by_depth and list(by_depth.planes)}


def _decoded(fields: dict[str, Any], tensors: Mapping[str, torch.Tensor]) -> Estimate:
    psfs, planes = tensors.get(fields.pop("psfs", "")), fields["by_depth"]
    parts: dict[str, Any] = {
        "verdict": Verdict(fields["verdict"]["label"], tuple(fields["verdict"]["notices"])),
        "blur": Description(**fields["blur"]),
        "optics": fields["optics"] and Optics(**fields["optics"]),
        "by_depth": None if psfs is None else PsfByDepth(psfs=psfs.numpy(), planes=planes),
        **{name: tensors.get(fields[name]) for name in ("kernel", "reference")},
    }
    return Estimate(**fields | parts)
