"""ImageJ's metadata: calibration, lookup tables, and functions that calibrate the values."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from napari_dprior.io.arrays import mapped_values
from napari_dprior.io.image import Axis, Channel, Image, convert_unit, look_up_unit, positive
from napari_dprior.notices import warn

_KEPT = ("LUTs", "Labels", "mode", "fps", "loop", "Info", "ROI", "Overlays")
_STEPS = {"Z": "spacing", "T": "finterval"}
_FUNCTIONS: dict[int, Callable[..., Any]] = {
    **dict.fromkeys(range(4), lambda x, *c: np.polynomial.polynomial.polyval(x, c)),
    4: lambda x, a, b: a * np.exp(b * x),
    5: lambda x, a, b: a * x.clip(0) ** b,
    6: lambda x, a, b: a * np.log(b * x.clip(0.5)),
    7: lambda x, a, b, c, d: d + (a - d) / (1 + (x.clip(0) / c) ** b),
    21: lambda x: np.log10(255 / (255 - x).clip(0.5)),
}


def described(image: Image, metadata: dict[str, Any], table: Any) -> Image:
    """Add ImageJ's metadata, and the page's colour `table`, to a image."""
    native = {key: metadata[key] for key in _KEPT if key in metadata}
    luts = native.get("LUTs", [] if table is None else [table])
    luts = list(np.reshape(luts, (-1, 3, 256)))
    native |= {"LUTs": luts} if luts else {}
    ends = metadata.get("Ranges") or [metadata[key] for key in ("min", "max") if key in metadata]
    windows = list(zip(ends[::2], ends[1::2], strict=False))
    channels = [
        Channel(
            colour=tuple(luts[n][:, -1].tolist()) if n < len(luts) else None,
            window=windows[n] if n < len(windows) else None,
        )
        for n in range(image.length("C") if luts or windows else 0)
    ]
    samples = image.samples
    if "cf" in metadata:
        terms = tuple(float(metadata[f"c{n}"]) for n in range(9) if f"c{n}" in metadata)
        unit = _unescaped(metadata.get("vunit", ""))
        samples = replace(samples, function=int(metadata["cf"]), coefficients=terms, unit=unit)
    axes = tuple(_axis(axis, metadata) for axis in image.axes)
    return replace(
        image, axes=axes, channels=tuple(channels), samples=samples, native={"imagej": native}
    )


def _axis(axis: Axis, metadata: dict[str, Any]) -> Axis:
    if axis.letter not in "XYZT":
        return axis
    key = axis.letter.lower()
    default = "sec" if key == "t" else metadata.get("unit", axis.unit)
    unit = _unescaped(metadata.get(f"{key}unit", default)).strip()
    if axis.unit == "cm" and axis.step:
        # Micro-Manager gives the resolution per cm, whatever unit the description names.
        axis = replace(axis, step=convert_unit(axis.step, "cm", unit) or axis.step)
    step = positive(metadata.get(_STEPS[axis.letter])) if axis.letter in _STEPS else axis.step
    if step is None and unit and key != "t" and (key != "z" or "zunit" in metadata):
        step = 1.0
    origin = -float(metadata.get(f"{key}origin", 0)) * (step or 1) + 0.0
    return Axis(axis.letter, step, unit if step else "", origin)


def metadata_of(image: Image) -> dict[str, Any]:
    """Return what tifffile writes into an ImageJ hyperstack, all but the resolution."""
    metadata = {"axes": image.letters, **image.native.get("imagej", {})}
    unit = image.axis("X").unit
    for axis in image.axes:
        key = axis.letter.lower()
        if axis.letter in _STEPS and axis.step:
            metadata[_STEPS[axis.letter]] = axis.step
        if axis.unit and (key == "x" or axis.unit != ("sec" if key == "t" else unit)):
            metadata["unit" if key == "x" else f"{key}unit"] = _escaped(axis.unit)
        if axis.origin and key in "xyz":
            metadata[f"{key}origin"] = -axis.origin / (axis.step or 1)
    channels = () if image.samples.rgb else image.channels
    if channels and all(channel.window for channel in channels):
        metadata["Ranges"] = ends = tuple(e for channel in channels for e in channel.window or ())
        metadata["min"], metadata["max"] = ends[:2]
    if channels and all(channel.colour for channel in channels) and "LUTs" not in metadata:
        ramp = np.arange(256) / 255
        metadata["LUTs"] = [np.uint8(np.outer(c.colour or (), ramp).round()) for c in channels]
        metadata.setdefault("mode", "composite" if len(channels) > 1 else "grayscale")
    if (samples := image.samples).function is not None:
        metadata |= {"cf": samples.function, "vunit": _escaped(samples.unit)}
        metadata |= {f"c{n}": value for n, value in enumerate(samples.coefficients)}
    return metadata


def in_true_values(image: Image) -> Image:
    """Apply the function that calibrates the values, as ImageJ ignores one on a float image."""
    samples = image.samples
    if samples.function is None:
        return image
    if samples.function not in _FUNCTIONS:
        warn(
            f"ImageJ's calibration function {samples.function} is not known here, so the values "
            "stay raw. Keep the dtype to keep the function."
        )
        return image

    def true(values: Any) -> Any:
        function = _FUNCTIONS[samples.function or 0]
        return function(np.float64(values), *samples.coefficients).astype(np.float32)

    channels = [
        replace(c, window=c.window and tuple(sorted(true(c.window).tolist())))
        for c in image.channels
    ]
    return replace(
        image,
        array=mapped_values(true, image.array),
        coarser=tuple(mapped_values(true, level) for level in image.coarser),
        channels=tuple(channels),
        samples=replace(samples, function=None, coefficients=()),
    )


def _unescaped(text: object) -> str:
    return re.sub(r"\\u([0-9a-fA-F]{4})", lambda match: chr(int(match[1], 16)), str(text))


def _escaped(text: str) -> str:
    """ImageJ's description is ASCII, and it reads "um" as µm."""
    if not text.isascii() and look_up_unit(text) == look_up_unit("um"):
        return "um"
    return "".join(c if " " <= c <= "~" else f"\\u{ord(c):04X}" for c in text)
