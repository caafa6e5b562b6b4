"""From one file's picture to the pictures of its results."""

import functools
import json
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from napari_dprior import api
from napari_dprior.arrays.stack import MIN_DEPTH
from napari_dprior.batches.arrangement import Arranged
from napari_dprior.channels import Channels
from napari_dprior.estimation.estimate import Estimate
from napari_dprior.formats import (
    kernel_file,
    kernel_matching,
    kernel_origins,
    known_optics,
    provenance,
    record,
    units,
)
from napari_dprior.formats.channel_rules import channels_to_restore, goes_in_3d
from napari_dprior.formats.kernel_file import Kernel
from napari_dprior.formats.picture import Channel, Picture
from napari_dprior.formats.protocol import IN_3D, Protocol
from napari_dprior.notices import warn
from napari_dprior.options import Options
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


@dataclass(frozen=True)
class Setup:
    """A picture, and what the protocol and its own metadata say is to be done with it."""

    arranged: Arranged
    protocol: Protocol
    """With 3D decided."""
    optics: Any
    """The user's, completed by the file's."""
    options: Options
    channels: Channels
    already_sharp: str

    @classmethod
    def of(cls, picture: Picture, protocol: Protocol) -> "Setup":
        protocol, given = for_picture(protocol, picture), protocol.options
        if protocol.in_3d:
            arranged = Arranged.in_3d(picture)
        else:
            arranged = Arranged.of(picture, _shared_axis(picture, given.channel_axis))
        arranged = _with_stated_steps(arranged, given.optics)
        done = (
            ""
            if given.force
            else provenance.reason_to_leave(picture.record, picture.deconvolved_by)
        )
        if protocol.kernel and not done and _needs_channels_apart(protocol.kernel, arranged):
            arranged = Arranged.of(arranged.picture, None)
        optics, letters = optics_of(arranged, given.optics), arranged.planes[0]
        is_held = (given.optics or protocol.in_3d) and (done or not protocol.kernel)
        options = replace(
            protocol.options, channel_axis=arranged.channel_axis, optics=optics if is_held else None
        )
        axis = next((letters.index(x) for x in "CS" if x in letters), None)
        channels = channels_to_restore(
            _channels(arranged),
            axis,
            in_3d=protocol.in_3d,
            force=given.force,
            chosen=protocol.channels,
        )
        return cls(arranged, protocol, optics, options, channels, done)

    @functools.cached_property
    def group_keys(self) -> list[str | None]:
        """For each channel, a text that is the same in all the files that were taken alike."""
        picture, each = self.arranged.picture, _channels(self.arranged)
        is_photograph = picture.samples.rgb and not (picture.pixel_size or self.arranged.plane_axes)
        options = asdict(replace(self.options, optics=None, device="")) | {
            "colours": picture.length("S")
        }
        stated = np.broadcast_to(np.ravel(self.optics), len(each))
        names = [channel.name.casefold() for channel in each]
        keys: list[str | None] = []
        for number, (name, own) in enumerate(zip(names, stated, strict=True)):
            # Programs round a calibration differently, and a plane has no use for the z step.
            optics = {
                k: f"{v:.3g}" if isinstance(v, float) else v
                for k, v in own.items()
                if k != "z_step" or self.protocol.in_3d
            }
            twins = [n for n in range(number) if (names[n], stated[n]) == (name, own)]
            key = [
                name,
                len(twins),
                optics,
                options | {"channel_axis": self.arranged.shared is None},
            ]
            is_alone = is_photograph or self.already_sharp or self.channels.left_alone[number]
            keys.append(None if is_alone else json.dumps(key, sort_keys=True))
        return keys


def for_picture(protocol: Protocol, picture: Picture) -> Protocol:
    """Decide whether a picture goes in 3D, if the protocol leaves that open."""
    if not protocol.auto_3d:
        return protocol
    in_3d = protocol.allows_3d and not picture.samples.rgb and picture.length("Z") >= MIN_DEPTH
    if in_3d and not protocol.kernel:
        optics = np.ravel(optics_of(Arranged.of(picture, None), protocol.options.optics))
        in_3d = goes_in_3d(picture.length("Z"), picture.each_channel, list(optics))
    return replace(
        protocol, auto_3d=False, options=replace(protocol.options, z_axis=IN_3D if in_3d else None)
    )


def restore(
    setup: Setup,
    shared: Mapping[str, Sequence[Estimate]] | None,
    origin: dict[str, Any],
    report: Callable[[float], None],
    cancel: threading.Event | None,
) -> dict[str, Picture]:
    """Return the results by name, with `origin` in their record.

    `shared` has the blurs of the whole batch, by `Setup.group_keys`.
    """
    arranged, options, optics, done = (
        setup.arranged,
        setup.options,
        setup.optics,
        setup.already_sharp,
    )
    picture, kernel, channels = arranged.picture, setup.protocol.kernel, setup.channels
    watching: dict[str, Any] = {
        "progress": lambda progress: report(progress.fraction),
        "cancel": cancel,
    }
    images: dict[str, Picture] = {}
    run: KnownRun | DeblurResult
    if kernel is not None and not done:
        needed = [n for n, reason in enumerate(channels.left_alone) if not reason]
        kernel = kernel.for_channels(_channels(arranged), needed, options.force)
        more = options, setup.protocol.residual
        run = api.known_run(
            arranged.array, _fitted(kernel, arranged), *more, channels=channels, **watching
        )
        used = {name: getattr(options, name) for name in _OF_DECONVOLVE}
        note = record.record(options=used, **record.restoration_of(run))
        origins = [kernel.origins[n] for n in needed] if kernel.origins[1:] else kernel.origins
        note |= {kernel_origins.KEY: list(origins)} if origins else {}
    else:
        if shared is not None:
            channels = replace(channels, shared=[shared.get(key or "") for key in setup.group_keys])
        run = api.blind_run(
            arranged.array, options, already_sharp=done, channels=channels, **watching
        ).result
        note = record.deblur_record(run) | ({provenance.KEY: True} if done else {})
        images["activation"] = picture.map_of(arranged.undone_grey(run.activation), arranged.shared)
    images["deblurred"] = replace(picture, array=arranged.undone(run.latent))
    if run.residual is not None:
        images["residual"] = picture.map_of(arranged.undone(run.residual, alpha=0))
    pair, axes = (arranged.array, run.latent), (options.channel_axis, options.z_axis)
    gain = gain_records.measured(pair, axes, arranged.planes[0], optics, lambda: report(1))
    note |= _description(arranged) | {gain_records.KEY: gain} | origin
    note["options"] = note["options"] | arranged.axes_in_picture
    note |= {"file_optics": optics} if not options.optics and any(np.ravel(optics)) else {}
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
    channels = picture.each_channel if picture.length("C") == count else [Channel()]
    steps = picture.pixel_size, picture.axis("Z").microns
    known = [known_optics.of_channel(picture.lens, channel, *steps) for channel in channels]
    optics = np.array(known_optics.overridden(known, given))
    return (
        optics[0]
        if count == 1
        else optics.reshape([count if x == "C" else 1 for x in letters]).tolist()
    )


def _channels(arranged: Arranged) -> tuple[Channel, ...]:
    """Return the channels that have kernels of their own."""
    letters, lengths = arranged.planes
    if "C" in letters or (arranged.picture.length("C") == 1 and "S" not in letters):
        return arranged.picture.each_channel
    return (Channel(),) * dict(zip(letters, lengths, strict=True)).get("S", 1)


def _needs_channels_apart(kernel: Kernel, arranged: Arranged) -> bool:
    """Tell whether channels that would share a kernel are each given their own."""
    if arranged.shared is None:
        return False
    apart = Arranged.of(arranged.picture, None)
    axes = kernel_matching.axes_for(kernel, *(arranged if kernel.ours else apart).planes)
    return replace(kernel, axes=axes).channel_count > 1 and "C" not in arranged.planes[0]


def _fitted(kernel: Kernel, arranged: Arranged) -> Any:
    """Return a kernel for each plane or volume, at its scale."""
    picture = arranged.picture
    sizes = [size or (None, None) for size in (kernel.pixel_size, picture.pixel_size)]
    if arranged.own == "ZYX":
        steps = (kernel.z_step, *sizes[0]), (picture.axis("Z").microns, *sizes[1])
        return kernel_matching.for_volumes(kernel, steps, *arranged.planes).whole
    axes = kernel_matching.axes_for(kernel, *arranged.planes)
    if replace(kernel, axes=axes).has_depth:
        raise ValueError(
            "The kernel is a 3D PSF. Add --3d, or give its plane in focus, or, if it holds a "
            "kernel for each plane or channel, --kernel-axes PYX or CYX."
        )
    values = kernel_matching.at_scale(kernel.values, *sizes)
    return kernel_matching.by_plane(values, axes, *arranged.planes)
