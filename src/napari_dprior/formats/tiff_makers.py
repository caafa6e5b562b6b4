"""The calibration that makers of microscopes keep in tags of their own."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from napari_dprior.formats import objectives
from napari_dprior.formats.picture import Axis, Channel, Image, Lens, positive

Steps = dict[str, tuple[Any, str]]


# From the objective's image to the pinhole, in Zeiss's LSM 700 and later. It is approximate.
_LSM_RELAY = 1.9
# Prairie View writes this pixel size into MetaMorph's tags, whatever the objective.
_PLACEHOLDER = 99


def described(picture: Image, file: Any) -> Image:
    """Add what Zeiss's LSM, MetaMorph, Micro-Manager, ScanImage, Aperio or FEI say."""
    steps: Steps = {}
    channels: list[Channel] = []
    lens = Lens()
    told: Any
    if file.is_lsm and (lsm := file.lsm_metadata):
        steps = {axis: (1e6 * lsm.get(f"VoxelSize{axis}", 0), "µm") for axis in "XYZ"}
        steps["T"] = lsm.get("TimeIntervall"), "s"
        lens = objectives.named_lens(lsm.get("ScanInformation", {}).get("Objective"))
        lens, channels = replace(lens, modality="confocal"), _lsm_channels(lsm, lens)
        if lsm.get("SpectralScan") and "C" in picture.letters:
            axes = (Axis("Q", name="wavelength") if a.letter == "C" else a for a in picture.axes)
            picture = replace(picture, axes=tuple(axes))
    elif file.is_stk and (stk := file.stk_metadata):
        unit = str(stk.get("CalibrationUnits", ""))
        if stk.get("SpatialCalibration") and stk.get("XCalibration") != _PLACEHOLDER:
            steps = {axis: (stk.get(f"{axis}Calibration"), unit) for axis in "XY"}
            steps["Z"] = next(iter(stk.get("ZDistance", ())), None), unit
        told = {item.get("name"): item.get("value") for item in stk.get("PlaneProperty", ())}
        lens, channels = _metamorph_optics(told | {"wavelength": stk.get("wavelength")})
    elif file.is_metaseries and (told := (file.metaseries_metadata or {}).get("PlaneInfo")):
        if told.get("spatial-calibration-state"):
            unit = str(told.get("spatial-calibration-units", ""))
            steps = {x: (told.get(f"spatial-calibration-{x.lower()}"), unit) for x in "XY"}
        lens, channels = _metamorph_optics(told)
        picture = replace(picture, z_position=told.get("z-position"))
    elif file.is_scanimage and (told := (file.scanimage_metadata or {}).get("FrameData")):
        steps = {"Z": (told.get("SI.hStackManager.actualStackZStepSize"), "µm")}
        if np.shape(corners := told.get("SI.hRoiManager.imagingFovUm")) == (4, 2):
            sides = zip("XY", np.ptp(corners, axis=0), strict=True)
            steps |= {axis: (side / picture.length(axis), "µm") for axis, side in sides}
    elif file.is_micromanager and (told := (file.micromanager_metadata or {}).get("Summary")):
        steps = dict.fromkeys("XY", (told.get("PixelSize_um"), "µm"))
        steps |= {"Z": (told.get("z-step_um"), "µm"), "T": (told.get("Interval_ms"), "ms")}
        channels = [Channel(str(name)) for name in told.get("ChNames", ())]
    elif file.is_svs and (size := re.search(r"MPP = ([\d.]+)", file.pages.first.description)):
        steps = dict.fromkeys("XY", (size[1], "µm"))
    elif file.is_fei and (scan := (file.fei_metadata or {}).get("Scan")):
        steps = {"X": (scan.get("PixelWidth"), "m"), "Y": (scan.get("PixelHeight"), "m")}
    if len(channels) == picture.length("C"):
        picture = replace(picture, channels=tuple(channels))
    return calibrated(replace(picture, lens=lens), steps)


def calibrated(picture: Image, steps: Steps) -> Image:
    """Give axes a step and its unit, by their letters."""

    def axis(old: Axis) -> Axis:
        step, unit = steps.get(old.letter, (None, ""))
        return replace(old, step=positive(step), unit=unit) if positive(step) else old

    return replace(picture, axes=tuple(map(axis, picture.axes)))


def _metamorph_optics(told: dict[str, Any]) -> tuple[Lens, list[Channel]]:
    na, index = positive(told.get("_MagNA_")), positive(told.get("_MagRI_"))
    emission = positive(told.get("wavelength"))
    return Lens(na, index if na else None), [Channel(emission=emission)] if emission else []


def _lsm_channels(lsm: dict[str, Any], lens: Lens) -> list[Channel]:
    table = lsm.get("ChannelColors") or {}
    pairs = list(zip(table.get("ColorNames", ()), table.get("Colors", ()), strict=False))
    tracks = [t for t in lsm.get("ScanInformation", {}).get("Tracks", ()) if t.get("Acquire")]
    detected = [
        _lsm_channel(detector, track, lens)
        for track in tracks
        if not (track.get("IsBleachTrack") or track.get("IsRatioTrack"))
        for detector in track.get("DetectionChannels", ())
        if detector.get("Acquire")
    ]
    detected = detected if len(detected) == len(pairs) else [Channel()] * len(pairs)
    return [
        replace(channel, name=str(name), colour=tuple(colour[:3]))
        for channel, (name, colour) in zip(detected, pairs, strict=True)
    ]


def _lsm_channel(detector: dict[str, Any], track: dict[str, Any], lens: Lens) -> Channel:
    band = detector.get("SpiWavelengthStart"), detector.get("SpiWavelengthStop")
    # Without a spectral detector, the filter's name has the band, as in "BP 505-550" or "LP 560".
    ends = re.findall(r"\b\d{3}\b", str(detector.get("FilterName")))
    named = objectives.emission_in(ends[0], [*ends, 2000][1]) if ends else None
    emission = objectives.emission_in(*band) or named
    lines = (positive(line.get("Wavelength")) for line in track.get("IlluminationChannels", ()))
    excitation = objectives.excitation_for(emission, [line for line in lines if line])
    size = positive(detector.get("PinholeDiameter"))
    # Only those models call their main beam splitter MBS. The relay of the others is not known.
    is_later = any("MBS" in str(part.get("Filter")) for part in track.get("BeamSplitters", ()))
    magnification = _LSM_RELAY * lens.magnification if is_later and lens.magnification else None
    return Channel(
        emission=emission,
        excitation=excitation,
        modality=objectives.modality_of("confocal", excitation, emission),
        pinhole=objectives.airy_units(size, magnification, lens.na, emission),
        pinhole_size=size,
    )
