"""``dprior psf``: write the theoretical PSF of some optics."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_dprior import api, drafts, optics
from napari_dprior.arrays.stack import Stack
from napari_dprior.batches.processing import axes_in_3d, with_depth
from napari_dprior.formats import kernel_file, reading, vendors
from napari_dprior.formats.kernel_file import Kernel
from napari_dprior.formats.kernel_origins import origins_in
from napari_dprior.formats.picture import Channel
from napari_dprior.notices import silenced
from napari_dprior.psf import theory
from napari_dprior.wording import in_words


def write(
    path: Path,
    given: dict[str, Any],
    like: Path | None,
    shape: Sequence[int] | None,
    depth: float,
    overwrite: bool,
) -> str:
    """Write a PSF for each channel, and describe it. The stack `like` adds its own optics."""
    drafts.check_replaceable(path)
    if path.exists() and _is_data(path):
        raise ValueError(f"{path} is an image, and no PSF from dprior. Choose another name.")
    if path.exists() and not overwrite:
        raise ValueError(f"{path} exists. Add --overwrite, or choose another name.")
    settings, named = optics.plain(given), tuple[Channel, ...]()
    if like is not None:
        image = with_depth(reading.read(like))
        settings, named = Stack.of(image, *axes_in_3d(image)).optics(settings), image.channels
    channels = np.ravel(np.array(settings, object)).tolist()
    psf = api.psf_from_optics(
        channels[0] if len(channels) == 1 else channels, shape=shape, depth=depth
    )
    origins = origins_in({"theoretical_psf": {"optics": channels}}, named, len(channels))
    steps = (channels[0]["pixel_size"],) * 2, channels[0]["z_step"]
    path.parent.mkdir(parents=True, exist_ok=True)
    kernel_file.write_kernel(path, Kernel(psf, "CZYX"[-psf.ndim :], *steps, origins=origins))
    first = optics.Optics(**channels[0])
    lines = (
        f"Wrote {path}, a {theory.modalities(first)[0]} PSF of shape {psf.shape}.",
        in_words(theory.assumptions(first), names={"refractive_index": "--refractive-index"}),
        "Use it with 'dprior deblur --kernel'.",
    )
    return " ".join(filter(None, lines))


def _is_data(path: Path) -> bool:
    try:
        with silenced():
            return not kernel_file.is_kernel(reading.read(path))
    except ValueError:
        return path.suffix.lower() in vendors.FORMATS  # Its reader may not be installed.
