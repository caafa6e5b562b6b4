"""From one file's picture to the pictures of its results."""

import math
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from napari_dprior import api
from napari_dprior.batches.arrangement import Arranged
from napari_dprior.formats import (
    kernel_file,
    kernel_matching,
    known_optics,
    provenance,
    record,
    units,
)
from napari_dprior.formats.kernel_file import Kernel
from napari_dprior.formats.picture import Channel, Picture
from napari_dprior.formats.protocol import Protocol
from napari_dprior.notices import warn
from napari_dprior.pipeline.jobs import KnownRun
from napari_dprior.reports import gain_records
from napari_dprior.result import DeblurResult

_SAME_STEP = 0.05
_STEPS = {"Z": "z_step", "Y": "pixel_size", "X": "pixel_size"}
_OF_DECONVOLVE = (
    "channel_axis",
    "z_axis",
    "smoothness",
    "restoration",
    "iterations",
    "even_bleaching",
    "gamma",
    "force",
    "device",
)


def restore(
    picture: Picture,
    protocol: Protocol,
    origin: dict[str, Any],
    report: Callable[[float], None],
    cancel: threading.Event | None,
) -> dict[str, Picture]:
    """Return the results by name, with `origin` in their record."""
    given = protocol.options
    if protocol.in_3d:
        arranged = Arranged.in_3d(picture)
    else:
        arranged = Arranged.of(picture, _shared_axis(picture, given.channel_axis))
    arranged = _with_stated_steps(arranged, given.optics)
    done = "" if given.force else provenance.reason_to_leave(picture.record, picture.deconvolved_by)
    kernel = None if done else protocol.kernel
    if kernel is not None:
        arranged, values = _fitted(kernel, arranged)
    picture, optics = arranged.picture, optics_of(arranged, given.optics)
    options = replace(given, channel_axis=arranged.channel_axis, optics=None)
    watching: dict[str, Any] = {
        "progress": lambda progress: report(progress.fraction),
        "cancel": cancel,
    }
    images: dict[str, Picture] = {}
    run: KnownRun | DeblurResult
    if kernel is not None:
        run = api.known_run(arranged.array, values, options, protocol.residual, **watching)
        used = {name: getattr(options, name) for name in _OF_DECONVOLVE}
        note = record.record(options=used, **record.restoration_of(run))
    else:
        options = replace(options, optics=optics if given.optics or protocol.in_3d else None)
        run = api.blind_run(arranged.array, options, already_sharp=done, **watching).result
        note = record.deblur_record(run) | ({provenance.KEY: True} if done else {})
        images["activation"] = picture.map_of(arranged.undone_grey(run.activation), arranged.shared)
    images["deblurred"] = replace(picture, array=arranged.undone(run.latent))
    if run.residual is not None:
        images["residual"] = picture.map_of(arranged.undone(run.residual, alpha=0))
    pair, axes = (arranged.array, run.latent), (options.channel_axis, options.z_axis)
    gain = gain_records.measured(pair, axes, arranged.planes[0], optics, lambda: report(1))
    note |= _description(arranged) | {gain_records.KEY: gain} | origin
    note["options"] = note["options"] | arranged.axes_in_picture
    images = {name: replace(image, record=note) for name, image in images.items()}
    if isinstance(run, DeblurResult):
        planes = [picture.axes[n] for n in arranged.plane_axes]
        own = arranged.own if run.poses is None else "GGYX"
        kernels = kernel_file.picture_like(picture, planes, run.kernel, own)
        images["kernel"] = kernel_file.labelled(*kernels, note, run.psf_by_depth)
    return images


def _with_stated_steps(arranged: Arranged, given: Any) -> Arranged:
    """Put a stated pixel size and z step in place of the file's, for the PSF and the results."""
    picture, stated = arranged.picture, np.ravel(given)[0] or {}
    axes = list(picture.axes)
    for number, axis in enumerate(axes):
        name = _STEPS.get(axis.letter)
        step, own = stated.get(name), axis.microns
        if not step or (own and math.isclose(step, own, rel_tol=1e-4)):
            continue
        if own and abs(step / own - 1) > _SAME_STEP and axis.letter != "Y":
            warn(
                f"The file's own {name} is {own:.4g} µm, and the stated {step:.4g} µm was used. "
                "Leave the setting out if the file is right."
            )
        origin = units.convert(axis.origin, axis.unit, "µm") or 0.0
        axes[number] = replace(axis, step=step, unit="µm", origin=origin)
    return replace(arranged, picture=replace(picture, axes=tuple(axes)))


def _description(arranged: Arranged) -> dict[str, Any]:
    """Return the axes and the steps, for the record."""
    picture, (letters, planes) = arranged.picture, arranged.planes
    return {
        "axes": picture.letters,
        "plane_axes": letters,
        "planes": planes,
        "pixel_size": picture.pixel_size and math.prod(picture.pixel_size) ** 0.5,
        "z_step": picture.axis("Z").microns,
    }


def _shared_axis(picture: Picture, axis: int | None) -> int | None:
    letters = picture.letters
    if axis is None:
        return letters.index("S") if "S" in letters else None
    if not -len(letters) <= axis < len(letters) or letters[axis] in "YX":
        raise ValueError(f"Its axes are {letters}. Give another --channel-axis.")
    return axis % len(letters)


def optics_of(arranged: Arranged, given: Any) -> Any:
    """Return the flags' optics, completed by the file's, for each channel that has a kernel."""
    picture, letters = arranged.picture, arranged.planes[0]
    count = picture.length("C") if "C" in letters else 1
    channels = picture.channels if len(picture.channels) == count else [Channel()] * count
    steps = picture.pixel_size, picture.axis("Z").microns
    known = [known_optics.of_channel(picture.lens, channel, *steps) for channel in channels]
    optics = np.array(known_optics.overridden(known, given))
    return (
        optics[0]
        if count == 1
        else optics.reshape([count if x == "C" else 1 for x in letters]).tolist()
    )


def _fitted(kernel: Kernel, arranged: Arranged) -> tuple[Arranged, Any]:
    """Return a kernel for each plane, at its scale. Channels with their own become planes."""
    picture = arranged.picture
    sizes = [size or (None, None) for size in (kernel.pixel_size, picture.pixel_size)]
    if arranged.own == "ZYX":
        steps = (kernel.z_step, *sizes[0]), (picture.axis("Z").microns, *sizes[1])
        return arranged, kernel_matching.for_volumes(kernel, steps, *arranged.planes).whole
    apart = Arranged.of(picture, None)
    axes = kernel_matching.axes_for(kernel, *(arranged if kernel.ours else apart).planes)
    lengths = dict(zip(axes, kernel.values.shape, strict=True))
    if lengths.get("Z", 1) > 1:
        raise ValueError(
            "The kernel is a 3D PSF. Add --3d, or give its plane in focus, or, if it holds a "
            "kernel for each plane or channel, --kernel-axes PYX or CYX."
        )
    if lengths.get("C", 1) > 1 and "C" not in arranged.planes[0]:
        arranged = apart
    values = kernel_matching.at_scale(kernel.values, *sizes)
    return arranged, kernel_matching.by_plane(values, axes, *arranged.planes)
