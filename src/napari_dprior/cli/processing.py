"""From one file's picture to the pictures of its results."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from napari_dprior import api
from napari_dprior.cli.arrangement import Arranged
from napari_dprior.formats import kernel_file, kernel_matching, known_optics, record
from napari_dprior.formats.kernel_file import Kernel
from napari_dprior.formats.picture import Channel, Picture
from napari_dprior.options import Options

_OF_DECONVOLVE = (
    "channel_axis",
    "z_axis",
    "smoothness",
    "restoration",
    "iterations",
    "even_bleaching",
    "gamma",
    "device",
)


def restore(
    picture: Picture,
    given: Options,
    kernel: Kernel | None,
    with_residual: bool,
    origin: dict[str, Any],
    report: Callable[[float], None],
) -> dict[str, Picture]:
    """Return the results by name, with `origin` in their record. A `kernel` is applied as it is."""
    if given.z_axis is None:
        arranged = Arranged.of(picture, _shared_axis(picture, given.channel_axis))
    else:
        arranged = Arranged.in_3d(picture)
    picture = arranged.picture
    if kernel is not None:
        arranged, values = _fitted(kernel, arranged)
    options: dict[str, Any] = asdict(given) | {"channel_axis": arranged.channel_axis}
    origin = origin | dict(zip(("plane_axes", "planes"), arranged.planes, strict=True))
    if kernel is not None:
        options = {name: options[name] for name in _OF_DECONVOLVE}
        run = api.known_run(
            arranged.array,
            values,
            Options(**options),
            with_residual,
            progress=lambda p: report(p.fraction),
        )
        note = record.record(options=options, **record.restoration_of(run), **origin)
        images = {"deblurred": replace(picture, array=arranged.undone(run.latent))}
        if with_residual:
            images["residual"] = picture.map_of(arranged.undone(run.residual, alpha=0))
        return {name: replace(image, record=note) for name, image in images.items()}
    if given.optics or given.z_axis is not None:
        options["optics"] = optics_of(arranged, given.optics)
    result = api.deblur(arranged.array, **options, progress=lambda p: report(p.fraction))
    note = record.deblur_record(result) | origin
    images = {
        "deblurred": replace(picture, array=arranged.undone(result.latent)),
        "activation": picture.map_of(arranged.undone_grey(result.activation), arranged.shared),
        "residual": picture.map_of(arranged.undone(result.residual, alpha=0)),
    }
    planes = [picture.axes[n] for n in arranged.plane_axes]
    own = arranged.own if result.poses is None else "GGYX"
    kernels = kernel_file.labelled(
        *kernel_file.picture_like(picture, planes, result.kernel, own), note, result.psf_by_depth
    )
    return {name: replace(image, record=note) for name, image in images.items()} | {
        "kernel": kernels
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
