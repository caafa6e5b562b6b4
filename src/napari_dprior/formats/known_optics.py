"""The optics that an image's own metadata gives."""

from typing import Any

from napari_dprior.formats.picture import Channel, Lens
from napari_dprior.optics import ONLY_FOR, from_metadata

_SQUARE = 0.05


def of_channel(
    lens: Lens, channel: Channel, pixel_size: Any, z_step: float | None
) -> dict[str, Any]:
    """Return keywords of `Optics`, from steps in µm that may be None."""
    down, across = pixel_size or (0, 0)
    square = down and across and abs(down / across - 1) < _SQUARE
    modality = channel.modality or lens.modality
    return from_metadata(
        na=lens.na,
        refractive_index=lens.refractive_index,
        wavelength=channel.emission and channel.emission / 1000,
        pixel_size=(down + across) / 2 if square else None,
        z_step=z_step,
        modality=modality,
        sample_index=lens.sample_index,
        excitation=channel.excitation / 1000
        if channel.excitation and modality in ONLY_FOR["excitation"]
        else None,
        pinhole=channel.pinhole if modality in ONLY_FOR["pinhole"] else None,
    )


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
