"""What a file or a layer says of its channels, and what follows from that.

The command and the viewer both decide here, so that they decide alike.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from napari_dprior.arrays.stack import MIN_DEPTH, Stack
from napari_dprior.formats.picture import TRANSMITTED, Channel, Image
from napari_dprior.optics import overridden
from napari_dprior.options import Options
from napari_dprior.wording import Notice, notice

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


def reasons_to_leave(stack: Stack, options: Options) -> tuple[Notice | None, ...]:
    """Return why each channel is left alone: it was not chosen, or is no fluorescence volume."""
    channels, reasons = stack.each_channel, dict[int, str]()
    if options.channels is not None:
        kept = {_number_of(one, channels) for one in options.channels}
        reasons = {n: "not_chosen" for n in range(len(channels)) if n not in kept}
    elif stack.ndim == 3 and not options.force:
        reasons = {n: "transmitted" for n, one in enumerate(channels) if is_transmitted(one)}
    if stack.channel_letter == "S" and stack.image.samples.alpha:
        reasons[len(channels) - 1] = "alpha"
    return tuple(notice(reasons[n]) if n in reasons else None for n in range(len(channels)))


def is_transmitted(channel: Channel) -> bool:
    """Tell transmitted light by the file's word for the mode, or by the channel's name."""
    return channel.modality == TRANSMITTED or bool(_TRANSMITTED_NAME.search(channel.name))


def goes_in_3d(image: Image, stated: Any = None) -> bool:
    """Tell whether an image is a fluorescence z-stack, with planes close enough to share light."""
    if image.samples.rgb or image.length("Z") < MIN_DEPTH:
        return False
    optics = overridden(list(map(image.optics_of, image.each_channel)), stated)
    pairs = zip(image.each_channel, optics, strict=True)
    return any(_share_light(own) for channel, own in pairs if not is_transmitted(channel))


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
