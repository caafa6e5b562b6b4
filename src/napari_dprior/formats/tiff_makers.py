"""The calibration that makers of microscopes keep in tags of their own."""

import re
from dataclasses import replace
from typing import Any

from napari_dprior.formats.picture import Axis, Channel, Lens, Picture, positive

Steps = dict[str, tuple[Any, str]]


def described(picture: Picture, file: Any) -> Picture:
    """Add what a Zeiss LSM, a MetaMorph stack, an Aperio slide or an FEI image says."""
    steps: Steps = {}
    if file.is_lsm and (lsm := file.lsm_metadata):
        steps = {axis: (1e6 * lsm.get(f"VoxelSize{axis}", 0), "µm") for axis in "XYZ"}
        steps["T"] = lsm.get("TimeIntervall"), "s"
        picture = replace(
            picture, channels=_lsm_channels(lsm, picture), lens=Lens(modality="confocal")
        )
    elif file.is_stk and (stk := file.stk_metadata) and stk.get("SpatialCalibration"):
        unit = str(stk.get("CalibrationUnits", ""))
        steps = {axis: (stk.get(f"{axis}Calibration"), unit) for axis in "XY"}
        steps["Z"] = next(iter(stk.get("ZDistance", ())), None), unit
    elif file.is_svs and (size := re.search(r"MPP = ([\d.]+)", file.pages.first.description)):
        steps = dict.fromkeys("XY", (size[1], "µm"))
    elif file.is_fei and (scan := (file.fei_metadata or {}).get("Scan")):
        steps = {"X": (scan.get("PixelWidth"), "m"), "Y": (scan.get("PixelHeight"), "m")}
    return calibrated(picture, steps)


def calibrated(picture: Picture, steps: Steps) -> Picture:
    """Give axes a step and its unit, by their letters."""

    def axis(old: Axis) -> Axis:
        step, unit = steps.get(old.letter, (None, ""))
        return replace(old, step=positive(step), unit=unit) if positive(step) else old

    return replace(picture, axes=tuple(map(axis, picture.axes)))


def _lsm_channels(lsm: dict[str, Any], picture: Picture) -> tuple[Channel, ...]:
    table = lsm.get("ChannelColors") or {}
    pairs = zip(table.get("ColorNames", ()), table.get("Colors", ()), strict=False)
    channels = tuple(Channel(str(name), tuple(colour[:3])) for name, colour in pairs)
    return channels if len(channels) == picture.length("C") else ()
