"""Files of the Image Cytometry Standard, which Huygens writes, through DIPlib."""

import locale
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_dprior.io import image, ome, record
from napari_dprior.io.entry import check_shape
from napari_dprior.io.image import Axis, Channel, Image, Lens, positive
from napari_dprior.io.vendors.common import Images, image_of, measured_axis

_LETTERS = {"x": "X", "y": "Y", "z": "Z", "t": "T", "time": "T"}
_CHANNEL_WORDS = ("c", "ch", "channel", "p", "probe")
_MAX_HEADER_BYTES = 2**20


def images(path: Path) -> Images:
    """List the one image."""
    return [lambda: _picture(path)]


def _picture(path: Path) -> Image:
    import diplib

    with path.open("rb") as file:
        header = re.split(r"\nend\s", file.read(_MAX_HEADER_BYTES).decode("latin-1"))[0]

    def entry(*keys: str) -> list[str]:
        """Return a line's values. DIPlib does not pass on the axes' names or the optics."""
        line = re.search(r"^" + r"\t".join(keys) + r"\t(.*)", header, re.MULTILINE)
        return line[1].strip().split("\t") if line else []

    def number(name: str, channel: int = 0) -> float | None:
        return positive(dict(enumerate(entry("sensor", "s_params", name))).get(channel))

    names = [name.lower() for name in entry("layout", "order")[1:]]
    steps = zip(entry("parameter", "scale")[1:], entry("parameter", "units")[1:], strict=False)
    calibration = dict(zip(names, steps, strict=False))
    setting = locale.setlocale(locale.LC_ALL)
    try:
        told = diplib.ImageReadICSInfo(str(path))
        check_shape("Q" * (len(told["sizes"]) - 2) + "YX", told["sizes"][::-1])
        array = np.array(diplib.ImageReadICS(str(path)))
    finally:  # libics leaves the whole process in the C locale, where Python writes only ASCII.
        locale.setlocale(locale.LC_ALL, setting)
    # DIPlib puts x, y and z first, keeps the order of the others, and puts colours apart.
    names.sort(key=lambda name: ["x", "y", "z", name].index(name))
    if told["tensorElements"] > 1:
        names.remove(next(name for name in reversed(names) if name not in _LETTERS))
    axes = [_axis(name, *calibration.get(name, ("", ""))) for name in reversed(names)]
    axes += [Axis("S" if "RGB" in told["colorSpace"] else "C")] * (told["tensorElements"] > 1)
    count = dict(zip((axis.letter for axis in axes), array.shape, strict=True)).get("C", 1)
    kinds = entry("sensor", "type") or [""]
    channels = [
        Channel(
            emission=number("LambdaEm", n),
            excitation=number("LambdaEx", n),
            modality=ome.modality_of(kinds[n % len(kinds)]),
        )
        for n in range(count)
    ]
    lens = Lens(number("NumAperture"), number("RefrInxLensMedium"), None, number("RefrInxMedium"))
    found = image_of(array, axes, channels, lens)
    return replace(found, deconvolved_by=record.find_deconvolver(told["history"]))


def _axis(name: str, step: str, unit: str) -> Axis:
    letter = _LETTERS.get(name, "C" if name in _CHANNEL_WORDS else "Q")
    if letter in "CQ":
        return Axis(letter)
    wanted = "s" if letter == "T" else "µm"
    return measured_axis(letter, image.convert_unit(positive(step) or 0, unit, wanted), unit=wanted)
