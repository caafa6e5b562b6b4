"""The optics that a layer's scale and metadata give."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_dprior.channels import Channels
from napari_dprior.formats import known_optics, notes
from napari_dprior.formats.channel_rules import channels_to_restore
from napari_dprior.formats.picture import Channel, Lens
from napari_dprior.options import Options
from napari_dprior.viewer.source import Source


def channel_count(source: Source) -> int:
    """Return how many channels lie along one of a source's axes."""
    return source.planes[source.letters.index("C")] if "C" in source.letters else 1


def described_channels(source: Source) -> list[Channel]:
    """Return what the layer's metadata says of each of the source's channels."""
    described = source.metadata.get(notes.KEY) or {}
    channels = [notes.channel_of(fields) for fields in described.get("channels", ())]
    first = (
        source.origin[source.plane_axes[source.letters.index("C")]] if "C" in source.letters else 0
    )
    return [*channels[first:], *[Channel()] * channel_count(source)][: channel_count(source)]


def channels(source: Source, options: Options) -> Channels:
    """Return how the source's planes or volumes fall into channels."""
    in_3d, letters = options.z_axis is not None, list(source.letters)
    if options.z_axis is not None and (depth := options.z_axis % source.data.ndim) < len(letters):
        del letters[depth]
    axis = letters.index("C") if "C" in letters else None
    return channels_to_restore(described_channels(source), axis, in_3d=in_3d, force=options.force)


def known(source: Source) -> list[dict[str, Any]]:
    """Return keywords of `Optics` for each channel."""
    described, depth = source.metadata.get(notes.KEY) or {}, source.focus_axis
    z_step = None if depth is None else source.microns(source.plane_axes[depth])
    lens, pixel_size = Lens(**described.get("lens", {})), list(map(source.microns, source.axes))
    return [
        known_optics.of_channel(lens, one, pixel_size, z_step) for one in described_channels(source)
    ]


def arranged(each: Sequence[dict[str, Any]], source: Source, in_3d: bool) -> Any:
    """Return the optics of a source's channels as `deblur` takes them."""
    if len(each) == 1:
        return each[0]
    shape = [len(each) if letter == "C" else 1 for letter in source.letters]
    return (
        np.array(each).reshape(np.delete(shape, source.depth_axis()) if in_3d else shape).tolist()
    )
