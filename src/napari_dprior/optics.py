"""What a user knows of the microscope."""

import contextlib
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any, NamedTuple

import numpy as np

MODALITIES = ("widefield", "confocal", "lightsheet", "spinning-disc", "two-photon")
BY_CHANNEL = ("wavelength", "excitation", "pinhole")
"""The settings that may be a list, with a value for each channel."""
ONLY_FOR = {
    "excitation": ("confocal", "spinning-disc", "two-photon"),
    "pinhole": ("confocal", "spinning-disc"),
    "sheet_thickness": ("lightsheet",),
}
"""The settings that matter only for some modalities."""


class Setting(NamedTuple):
    """One of the numbers of `Optics`, as forms, flags and errors present it."""

    label: str
    least: float
    most: float
    help: str
    """It names the likely mistake."""


_LENGTH = "Lengths are in µm"
SETTINGS = {
    "na": Setting("NA", 0.01, 1.8, "It is the number after the slash on the objective"),
    "refractive_index": Setting("immersion index", 1, 1.9, "Air has 1, water 1.333 and oil 1.515"),
    "sample_index": Setting(
        "sample index", 1, 1.9, "Water has 1.333, cells about 1.37 and glycerol 1.47"
    ),
    "wavelength": Setting("emission, µm", 0.2, 2, f"{_LENGTH}, so 520 nm is 0.52"),
    "excitation": Setting("excitation, µm", 0.2, 2, f"{_LENGTH}, so 488 nm is 0.488"),
    "pinhole": Setting(
        "pinhole, AU", 0.05, 20, "It is the diameter in Airy units, not in µm, and 1 is usual"
    ),
    "sheet_thickness": Setting("sheet, µm", 0.1, 200, f"{_LENGTH}, at half the sheet's peak"),
    "pixel_size": Setting("pixel, µm", 0.002, 30, f"{_LENGTH}, in the specimen, so 65 nm is 0.065"),
    "z_step": Setting("z step, µm", 0.002, 40, f"{_LENGTH}, so 200 nm is 0.2"),
}
# Beyond these, in cycles a pixel, the PSF is wider than any kernel.
_MIN_CUTOFF = 0.03


@dataclass(frozen=True, kw_only=True)
class Optics:
    """A microscope's settings. In 3D, what is given is held, and what is None is estimated.

    Attributes
    ----------
    na : float
        The objective's numerical aperture.
    wavelength : float
        Of the emitted light, in µm.
    pixel_size, z_step : float
        In the specimen, in µm.
    refractive_index : float
        Of the immersion medium.
    modality : {"widefield", "confocal", "lightsheet", "spinning-disc", "two-photon"}
    sample_index : float
        The refractive index of the specimen. If it is not the immersion medium's, the PSF varies
        with depth.
    excitation : float
        The exciting wavelength, in µm. It alone decides the PSF of a two-photon microscope.
    pinhole : float
        Its diameter in Airy units, for a confocal microscope or a spinning disc.
    sheet_thickness : float
        The full width at half maximum of a light sheet, in µm.

    Examples
    --------
    >>> Optics(na=1.4, wavelength=0.52, pixel_size=0.065).z_step is None
    True
    """

    na: float | None = None
    wavelength: float | None = None
    pixel_size: float | None = None
    z_step: float | None = None
    refractive_index: float | None = None
    modality: str | None = None
    sample_index: float | None = None
    excitation: float | None = None
    pinhole: float | None = None
    sheet_thickness: float | None = None

    def __post_init__(self) -> None:
        for name, (_, least, most, hint) in SETTINGS.items():
            if (value := getattr(self, name)) is not None:
                real = isinstance(value, numbers.Real) and not isinstance(value, bool)
                if not least <= (float(value) if real else math.nan) <= most:
                    raise ValueError(
                        f"{name} is {value!r}. Give a number from {least:g} to {most:g}. {hint}."
                    )
                object.__setattr__(self, name, float(value))
        if self.modality is not None and self.modality not in MODALITIES:
            raise ValueError(f"Unknown modality {self.modality!r}. Use one of {MODALITIES}.")
        if self.na and self.refractive_index and self.na >= self.refractive_index:
            raise ValueError(
                f"na is {self.na:g}, and must be under the refractive_index, "
                f"{self.refractive_index:g}. Give the index of the objective's immersion medium."
            )
        sampled = self.na and self.wavelength and self.pixel_size
        if sampled and 2 * self.na * self.pixel_size < _MIN_CUTOFF * self.wavelength:  # type: ignore[operator]
            raise ValueError(
                f"With na {self.na:g} and pixel_size {self.pixel_size:g} µm, a point would be over "
                f"{1 / _MIN_CUTOFF:.0f} px wide. Check them, or bin the image."
            )


def given(optics: Optics) -> dict[str, Any]:
    """Return the settings that are known."""
    return {name: value for name, value in asdict(optics).items() if value is not None}


def from_metadata(**settings: Any) -> dict[str, Any]:
    """Return those of a file's settings that a microscope can have, since files also say 0 or 1."""
    kept: dict[str, Any] = {}
    for name, value in settings.items():
        with contextlib.suppress(ValueError):
            kept = given(Optics(**kept, **{name: value}))
    return kept


def plain(optics: object) -> Any:
    """Return a checked mapping, or nested lists of them. A list for `BY_CHANNEL` makes a list."""
    if isinstance(optics, Optics):
        return given(optics)
    if isinstance(optics, Mapping):
        names = [field.name for field in fields(Optics)]
        if unknown := [key for key in optics if key not in names]:
            raise ValueError(f"optics has the unknown key {unknown[0]!r}. Use {', '.join(names)}.")
        if lists := {name: optics[name] for name in BY_CHANNEL if _is_list(optics.get(name))}:
            return plain([{**optics, **own} for own in _by_channel(lists)])
        return given(Optics(**optics))
    if _is_list(optics) and len(optics):  # type: ignore[arg-type]
        return [plain(entry) for entry in optics]  # type: ignore[attr-defined]
    raise ValueError(f"optics is {optics!r}. Give a mapping, an Optics, or a list of them.")


def by_index(optics: Any, shape: tuple[int, ...]) -> dict[tuple[int, ...], Optics | None]:
    """Spread `plain` optics over the axes that count planes or volumes, as NumPy broadcasts."""
    try:
        spread: Any = np.broadcast_to(np.array(optics, object), shape)
        return {i: None if optics is None else Optics(**spread[i]) for i in np.ndindex(shape)}
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"optics has {len(optics)} entries or wavelengths, and the image has planes or volumes "
            f"of shape {shape}. Give one, or one for each channel; channels come last in that "
            "shape, or are named by channel_axis in 3D."
        ) from error


def _by_channel(lists: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Pair up the values of each channel. A list of one stands for all."""
    count = max(map(len, lists.values()))
    if any(len(values) not in (1, count) for values in lists.values()):
        counted = " and ".join(f"{len(values)} for {name}" for name, values in lists.items())
        raise ValueError(f"optics has {counted}. Give one value, or one for each channel.")
    return [{name: v[n % len(v)] for name, v in lists.items()} for n in range(count)]


def _is_list(value: object) -> bool:
    is_array = isinstance(value, np.ndarray) and value.ndim > 0
    return is_array or (isinstance(value, Sequence) and not isinstance(value, str | bytes))


def overridden(known: list[dict[str, Any]], given: Any) -> list[dict[str, Any]]:
    """Put a user's optics, one or one for each channel, over those of the channels' metadata."""
    given = given if isinstance(given, list) else [given or {}]
    if len(given) not in (1, len(known)):
        raise ValueError(
            f"There are {len(given)} wavelengths or pinholes for {len(known)} channels. "
            "Give one, or one for each."
        )
    pairs = zip(given * (len(known) // len(given)), known, strict=True)
    return [from_metadata(**own, **_not_overruled(rest, own)) for own, rest in pairs]


def _not_overruled(known: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Drop what the user states, and a modality that has no place for a stated pinhole or sheet."""
    modality, parts = known.get("modality"), {"pinhole", "sheet_thickness"} & set(given)
    dropped = {*given, *("modality" for part in parts if modality not in ONLY_FOR[part])}
    return {name: value for name, value in known.items() if name not in dropped}
