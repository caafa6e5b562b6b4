"""``dprior beads``: measure the PSF of each channel of a stack of beads."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_dprior import api, drafts, optics
from napari_dprior.arrays.stack import Stack
from napari_dprior.batches.processing import axes_in_3d, with_depth
from napari_dprior.cli.console import Console
from napari_dprior.formats import kernel_file, reading, record, tiff_writing
from napari_dprior.formats.picture import Axis, Image
from napari_dprior.psf import boxes, chromatic
from napari_dprior.reports import beads


def measure(
    source: Path, folder: Path, given: dict[str, Any], diameter: float, overwrite: bool
) -> None:
    """Write ``NAME_psf`` as a kernel file, a picture and a record, and print what was found."""
    name, console = reading.name_of(source), Console()
    paths = [folder / f"{name}_psf{suffix}" for suffix in (".tif", ".png", ".json")]
    for path in paths:
        drafts.check_replaceable(path)
    if not overwrite and (taken := next((path for path in paths if path.exists()), None)):
        raise ValueError(f"{taken} exists. Add --overwrite, or choose another folder.")
    with console.notices(source):
        picture = with_depth(reading.read(source))
    whole, count = Stack.of(picture, *axes_in_3d(picture)), picture.length("C")
    if math.prod(whole.counts) != count:
        raise ValueError(
            f"{source} has the axes {picture.letters}. Give one z-stack, with any channels."
        )
    stacks = whole.array.reshape(count, *whole.shape)
    settings = np.ravel(whole.optics(optics.plain(given))).tolist()
    folder.mkdir(parents=True, exist_ok=True)
    results, notes = [], []
    labels = [f"{source}, channel {n}" if count > 1 else str(source) for n in range(count)]
    for label, stack, own in zip(labels, stacks, settings, strict=True):
        try:
            results.append(api.psf_from_beads(stack, optics=own, diameter=diameter))
        except ValueError as error:
            raise ValueError(f"{label}: {error}") from error
    shifts = chromatic.measure_shifts(results, stacks.shape[1:])
    for label, found, own, shift in zip(labels, results, settings, shifts, strict=True):
        console.say("\n  ".join([f"{label}:", *beads.lines(found, own, shift)]))
        notes.append(beads.note(found, own, diameter, shift))
    note = record.record(source=source.name, measured_psf=notes)
    steps = {"Z": settings[0].get("z_step")} | dict.fromkeys("YX", settings[0].get("pixel_size"))
    axes = (
        Axis("C"),
        *(Axis(x, step, "µm") if step else picture.axis(x) for x, step in steps.items()),
    )
    psfs = boxes.stacked(list(map(chromatic.shifted_psf, (found.psf for found in results), shifts)))
    kernel = Image(psfs, axes) if count > 1 else Image(psfs[0], axes[1:])
    kernel = replace(kernel, channels=picture.map_of(picture.array).channels)
    with drafts.drafted(*paths) as (tiff, png, text):
        tiff_writing.write_for_imagej(tiff, kernel_file.labelled(kernel, kernel.letters, note))
        beads.picture(list(zip(results, stacks, strict=True))).save(png, "PNG")
        text.write_text(json.dumps(note, indent=2), "utf-8")
    console.say(f"Wrote {paths[0]}. Use it with 'dprior deblur --kernel'.")
