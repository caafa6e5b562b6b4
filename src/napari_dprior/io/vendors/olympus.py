"""Olympus FluoView files: OIR, and the older OIB and OIF."""

import re
from pathlib import Path
from typing import Any

from napari_dprior.io import entry, ome
from napari_dprior.io.image import Axis, Channel, Image, Lens, convert_unit, positive
from napari_dprior.io.vendors.common import Images, image_of, measured_axis

_SPECTRAL = Axis("Q", name="wavelength")


def oir_images(path: Path) -> Images:
    """List the one image of an OIR file."""

    def picture() -> Image:
        from oirfile import OirFile

        with OirFile(path) as file:
            entry.check_shape("".join(file.dims), file.shape)
            steps = file.coord_scales
            axes = [_axis(x, steps.get(x), "s" if x == "T" else "µm") for x in file.dims]
            channels = [
                Channel(
                    one.name,
                    emission=ome.emission_in(one.start_wavelength, one.end_wavelength),
                )
                for one in file.channels
            ]
            na = re.search(r"naValue>([\d.]+)<", str(dict(file.xml_metadata)))
            return image_of(file.asarray(), axes, channels, Lens(positive(na and na[1])))

    return [picture]


def oif_images(path: Path) -> Images:
    """List the image of an OIB or OIF file, without its reference scan."""

    def picture() -> Image:
        from oiffile import OifFile, SettingsFile

        with OifFile(path) as file:
            series, told = file.series[0], file.mainfile
            array, acquisition = series.asarray(), {}
            if name := next(file.glob("*.pty"), None):
                settings = SettingsFile(file.open_file(name), name)
                acquisition = settings.get("Acquisition Parameters Common", {})
        steps = _steps(told)
        axes = [_axis(x, *steps.get(x, (None, ""))) for x in f"{series.axes}YX"]
        sections = (f"Channel {n + 1} Parameters" for n in range(len(told)))
        channels = [_channel(told[name]) for name in sections if name in told]
        na = positive(acquisition.get("ObjectiveLens NAValue"))
        lens = Lens(na, ome.immersion_index(acquisition.get("ObjectiveLens Name")), "confocal")
        return image_of(array, axes, channels, lens)

    return [picture]


def _axis(letter: str, step: Any, unit: str) -> Axis:
    if letter in "TZYX":
        return measured_axis(letter, step, unit=unit)
    return _SPECTRAL if letter == "L" else Axis(letter if letter in "CS" else "Q")


def _steps(told: Any) -> dict[str, tuple[float | None, str]]:
    image = told.get("Reference Image Parameter", {})
    given = {
        letter: (image.get(f"{side}ConvertValue"), image.get(f"{side}Unit", "um"))
        for letter, side in (("X", "Width"), ("Y", "Height"))
    }
    for name, axis in told.items():
        if name.endswith("Parameters Common") and axis.get("AxisCode") in ("Z", "T"):
            given[axis["AxisCode"]] = axis.get("Interval"), axis.get("PixUnit", "")
    wanted = {letter: "s" if letter == "T" else "µm" for letter in given}
    return {
        x: (convert_unit(positive(step) or 0, unit, wanted[x]), wanted[x])
        for x, (step, unit) in given.items()
    }


def _channel(told: Any) -> Channel:
    dye = str(told.get("DyeName", "")).replace("(null)", "").replace("None", "")
    return Channel(
        dye or str(told.get("CH Name", "")),
        emission=positive(told.get("EmissionWavelength")),
        excitation=positive(told.get("ExcitationWavelength")),
    )
