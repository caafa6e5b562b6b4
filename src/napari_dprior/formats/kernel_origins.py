"""Which channel a PSF belongs to and where it came from, and so which image it may restore."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from napari_dprior.formats.picture import Channel

KEY = "psf_origins"
# The ratio of two wavelengths beyond which they are not those of one channel.
_CLEARLY_OTHER = 1.12

Origin = dict[str, Any]
"""Any of "name", "optics", "kind" (beads, theory or estimate), "count" and "diameter"."""


def origins_in(
    note: Mapping[str, Any], channels: Sequence[Channel], count: int
) -> tuple[Origin, ...]:
    """Return the origin of each of `count` channels, from a file's or a layer's metadata."""
    found = note.get(KEY) or _recorded(note)
    found = found if len(found) == count else [{}] * count
    channels = channels if len(channels) == count else [Channel()] * count
    origins = []
    for origin, channel in zip(found, channels, strict=True):
        emission = {"wavelength": channel.emission / 1000} if channel.emission else {}
        named = {"name": channel.name} | origin | {"optics": emission | origin.get("optics", {})}
        origins.append({key: value for key, value in named.items() if value})
    return tuple(origins) if any(origins) else ()


def _recorded(note: Mapping[str, Any]) -> list[Origin]:
    if beads := note.get("measured_psf"):
        return [
            {"kind": "beads", "count": len(one["beads"]), "shift_nm": one.get("chromatic_shift_nm")}
            | {name: one[name] for name in ("diameter", "optics")}
            for one in beads
        ]
    if theory := note.get("theoretical_psf"):
        return [{"kind": "theory", "optics": one} for one in np.ravel(theory["optics"])]
    if "verdict" not in note:
        return []
    count = max(1, int(np.max(note.get("pooled", 1))))
    stated = np.ravel(note.get("options", {}).get("optics"))
    return [{"kind": "estimate", "count": count, "optics": one or {}} for one in stated]


def match_channels(
    origins: Sequence[Origin], channels: Sequence[Channel], needed: Sequence[int], force: bool
) -> list[int]:
    """Return the PSF of each channel: by name, else by wavelength, else by position.

    Only the `needed` channels must have one. Unless forced, one of another wavelength is refused.
    """
    found = {n: _by_identity(origins, channels[n]) for n in needed}
    spare = [number for number in range(len(origins)) if number not in found.values()]
    places = range(len(channels)) if len(origins) == len(channels) else needed
    unmatched = [n for n in places if found.get(n) is None]
    if len(origins) == 1:
        found = dict.fromkeys(needed, 0)
    elif len(spare) == len(unmatched):
        found |= dict(zip(unmatched, spare, strict=True))
    for n in needed:
        channel, name = channels[n], channels[n].name or f"channel {n}"
        if (number := found[n]) is None:
            raise ValueError(
                f"The kernel has {len(origins)} channels, and none is known to be that of {name}. "
                "Give one kernel, or one for each."
            )
        if not force and _mismatch(origins[number], channel) > _CLEARLY_OTHER:
            own = 1000 * origins[number]["optics"]["wavelength"]
            raise ValueError(
                f"The PSF is for {own:.0f} nm, and {name} "
                f"emits at {channel.emission:.0f} nm. Give each channel its own PSF, leave this "
                "channel out, or force it."
            )
    return [found.get(n) or 0 for n in range(len(channels))]


def _by_identity(origins: Sequence[Origin], channel: Channel) -> int | None:
    """Names such as "Ch1" mean nothing, so a wavelength overrules them."""
    possible = [n for n, one in enumerate(origins) if _mismatch(one, channel) <= _CLEARLY_OTHER]
    named = [
        n for n in possible if origins[n].get("name", "").casefold() == channel.name.casefold()
    ]
    if channel.name and len(named) == 1:
        return named[0]
    ratios = {n: ratio for n in possible if (ratio := _mismatch(origins[n], channel))}
    nearest = [n for n, ratio in ratios.items() if ratio == min(ratios.values())]
    return nearest[0] if len(nearest) == 1 else None


def _mismatch(origin: Origin, channel: Channel) -> float:
    """Return the longer wavelength over the shorter, or 0 if one is not known."""
    if not (channel.emission and (own := origin.get("optics", {}).get("wavelength"))):
        return 0.0
    return float(max(ratio := 1000 * own / channel.emission, 1 / ratio))
