"""What a file or a layer says of its channels, and what follows from that.

The command and the viewer both decide here, so that they decide alike.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from napari_dprior.arrays.stack import MIN_DEPTH
from napari_dprior.channels import Channels
from napari_dprior.formats.picture import TRANSMITTED, Channel

_TRANSMITTED_NAME = re.compile(
    r"(?<![a-z])(dic|bf|tl|td|dia|ph[123]?|pc|phase|trans(mi(tted|ssion))?|bright[-_ ]?field"
    r"|t[-_ ]?pmt|pmt[-_ ]?t|esid|dodt|hoffman|nomarski)(?![a-z])(?!-?\d{2})",
    re.IGNORECASE,
)
# In units of n λ / NA², which is about a widefield PSF's depth at half maximum.
_MOST_STEP = 3.0
# Without an NA: a z step of more pixels than this is far beyond the depth of focus.
_MOST_PIXELS = 25
_USUAL_WAVELENGTH = 0.52


def channels_to_restore(
    channels: Sequence[Channel],
    axis: int | None,
    *,
    in_3d: bool,
    force: bool,
    chosen: Sequence[int | str] | None = None,
) -> Channels:
    """Leave out the channels that were not `chosen`, or else transmitted light in 3D."""
    if chosen is not None:
        kept = {_number_of(one, channels) for one in chosen}
        others = [
            "It is not among the chosen channels." * (n not in kept) for n in range(len(channels))
        ]
        return Channels(axis, others, by_hand=True)
    reason = "It shows transmitted light, which is no fluorescence volume." * (in_3d and not force)
    return Channels(axis, [reason * is_transmitted(channel) for channel in channels])


def is_transmitted(channel: Channel) -> bool:
    """Tell transmitted light by the file's word for the mode, or by the channel's name."""
    return channel.modality == TRANSMITTED or bool(_TRANSMITTED_NAME.search(channel.name))


def goes_in_3d(
    depth: int, channels: Sequence[Channel], optics: Sequence[Mapping[str, Any]]
) -> bool:
    """Tell whether a stack is fluorescence, with planes close enough to share light."""
    pairs = zip(channels, optics, strict=True)
    return depth >= MIN_DEPTH and any(
        _share_light(own) for c, own in pairs if not is_transmitted(c)
    )


def _share_light(optics: Mapping[str, Any]) -> bool:
    step, na, pixel = (optics.get(name) for name in ("z_step", "na", "pixel_size"))
    if step and na:
        index = optics.get("refractive_index") or (1.0 if na < 1 else 1.5)
        return bool(
            step * na**2 <= _MOST_STEP * index * optics.get("wavelength", _USUAL_WAVELENGTH)
        )
    return not (step and pixel) or bool(step <= _MOST_PIXELS * pixel)


def _number_of(wanted: int | str, channels: Sequence[Channel]) -> int:
    names = [channel.name.casefold() for channel in channels]
    if str(wanted).casefold() in names:
        return names.index(str(wanted).casefold())
    if str(wanted).isdecimal() and int(wanted) < len(channels):
        return int(wanted)
    listed = ", ".join(f"{n} {channel.name}".strip() for n, channel in enumerate(channels))
    raise ValueError(f"It has no channel {wanted!r}. Give a name or a number from: {listed}.")
