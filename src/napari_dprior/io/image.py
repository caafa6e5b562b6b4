"""The one description of an image, which every reader fills and every writer keeps."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from napari_dprior.optics import ONLY_FOR, from_metadata


class Unit(NamedTuple):
    """One unit."""

    symbol: str
    """As OME-XML spells it."""
    name: str
    """As OME-Zarr and pint spell it."""
    size: float
    """In µm, or in seconds."""
    is_length: bool


_KNOWN = {
    Unit("pm", "picometer", 1e-6, True): (),
    Unit("Å", "angstrom", 1e-4, True): ("a", "\N{ANGSTROM SIGN}", "ångström"),
    Unit("nm", "nanometer", 1e-3, True): (),
    Unit("µm", "micrometer", 1, True): ("um", "micron", "\N{GREEK SMALL LETTER MU}m"),
    Unit("mm", "millimeter", 1e3, True): (),
    Unit("cm", "centimeter", 1e4, True): (),
    Unit("m", "meter", 1e6, True): (),
    Unit("km", "kilometer", 1e9, True): (),
    Unit("in", "inch", 25400, True): ("inches",),
    Unit("ps", "picosecond", 1e-12, False): ("psec",),
    Unit("ns", "nanosecond", 1e-9, False): ("nsec",),
    Unit("µs", "microsecond", 1e-6, False): ("us", "usec", "µsec"),
    Unit("ms", "millisecond", 1e-3, False): ("msec",),
    Unit("s", "second", 1, False): ("sec",),
    Unit("min", "minute", 60, False): (),
    Unit("h", "hour", 3600, False): ("hr",),
    Unit("d", "day", 86400, False): (),
}
_SPELLINGS = {
    spelling.casefold(): unit
    for unit, others in _KNOWN.items()
    for word in (unit.name, unit.name.replace("meter", "metre"), *others)
    for spelling in (unit.symbol, word, *[f"{word}s"] * (len(word) > 2 or word == "hr"))
}


def look_up_unit(text: str) -> Unit | None:
    """Return the unit that a file means, if it is one of length or time."""
    text = text.strip()
    # OME-XML tells mega- from milli- by case alone.
    return None if text in ("Mm", "Ms", "Pm", "Ps") else _SPELLINGS.get(text.casefold())


def convert_unit(value: float, source: str, target: str) -> float | None:
    """Return a value in another unit, or None unless both are known and of one kind."""
    old, new = look_up_unit(source), look_up_unit(target)
    return value * old.size / new.size if old and new and old.is_length == new.is_length else None


# In µm. A longer step in inches or centimetres is a printer's resolution, not a microscope's.
_PRINTED = 20
_UNEVEN, _SQUARE = 0.1, 0.05
# No more planes than this, along an axis with no name, are more likely channels than depth.
_FEW_PLANES = 4
TRANSMITTED = "transmitted"
"""The modality of a channel that is no fluorescence, such as bright field or DIC."""
_NEVER_DEPTH = {
    "lambda": ("wavelength", "λ", "spectrum", "spectral", "emission", "excitation"),
    "lifetime": ("tau", "decay"),
    "tile": ("position", "pos", "scene", "mosaic", "well", "field", "site"),
    "phase": ("detector", "element", "detector element"),
    "angle": ("rotation", "view", "illumination"),
    "other": ("block", "loop", "slice number", "exposure", "event"),
}
"""The kinds are OME's."""
_WORDS = {"E": "wavelength", "H": "lifetime", "R": "position", "M": "tile", "P": "phase"}
_WORDS |= {"A": "angle", "L": "exposure", "V": "event"}


@dataclass(frozen=True)
class Axis:
    """One axis of the array."""

    letter: str
    """As in tifffile: X, Y, Z, T, C, S for the samples of one pixel, and Q if it is unknown."""
    step: float | None = None
    unit: str = ""
    origin: float = 0.0
    """The position of the first pixel's middle, in `unit`."""
    name: str = ""
    """Where the source has a word for it."""

    @property
    def label(self) -> str:
        """Its name, or else the word for its letter."""
        return self.name or _WORDS.get(self.letter, self.letter.lower())

    @property
    def meaning(self) -> str | None:
        """What it counts, if that is known and is not space, time or channels."""
        return None if self.letter in "TCZYXS" else meaning_of(self.label)

    @property
    def microns(self) -> float | None:
        """The step, if it is a length in the specimen."""
        step = convert_unit(self.step, self.unit, "µm") if self.step else None
        printed = step and step > _PRINTED and self.unit in ("inch", "in", "cm")
        return None if printed else step


@dataclass(frozen=True)
class Channel:
    """One entry of the C axis, or the only channel of an image without one."""

    name: str = ""
    colour: tuple[int, int, int] | None = None
    window: tuple[float, float] | None = None
    """The values shown as black and as full colour."""
    emission: float | None = None
    excitation: float | None = None
    """In nm."""
    modality: str | None = None
    pinhole: float | None = None
    """Its diameter in Airy units."""
    pinhole_size: float | None = None
    """Its own diameter in µm, which says little without the magnification in front of it."""


@dataclass(frozen=True)
class Lens:
    """What the file says of the microscope."""

    na: float | None = None
    refractive_index: float | None = None
    """Of the immersion medium."""
    modality: str | None = None
    """Of the channels that name none."""
    sample_index: float | None = None
    magnification: float | None = None


@dataclass(frozen=True)
class Samples:
    """What the values mean. Readers turn every other colour model into grey or RGB."""

    rgb: bool = False
    alpha: bool = False
    """Whether the last entry of the S axis is opacity."""
    inverted: bool = False
    """Whether zero is shown as white."""
    orientation: int = 1
    """TIFF's code for how a viewer should turn the pixels."""
    function: int | None = None
    coefficients: tuple[float, ...] = ()
    unit: str = ""
    """ImageJ's calibration of the values."""


@dataclass(frozen=True)
class Image:
    """Pixels, in NumPy or dask, and what must survive into the results."""

    array: Any
    axes: tuple[Axis, ...]
    channels: tuple[Channel, ...] = ()
    lens: Lens = Lens()
    samples: Samples = Samples()
    name: str = ""
    flavour: str = "tiff"
    """The format of the results: "tiff", "ome" or "zarr"."""
    native: dict[str, Any] = field(default_factory=dict)
    """Metadata that only the source's own format can hold."""
    record: dict[str, Any] | None = None
    """Of the run that made it."""
    coarser: tuple[Any, ...] = ()
    """The further levels of the source's pyramid, for a viewer. Writers make their own."""
    deconvolved_by: str = ""
    """The other program that has deconvolved it, if the file says so."""
    z_position: float | None = None
    """Of the focus in µm, if the file is one plane of a stack."""

    @property
    def letters(self) -> str:
        return "".join(axis.letter for axis in self.axes)

    @property
    def pixel_size(self) -> tuple[float, float] | None:
        """Down and across, in µm."""
        down, across = self.axis("Y").microns, self.axis("X").microns
        return (down, across) if down and across else None

    def axis(self, letter: str) -> Axis:
        """Return an axis, which is uncalibrated if the image lacks it."""
        return next((axis for axis in self.axes if axis.letter == letter), Axis(letter))

    def length(self, letter: str) -> int:
        return int(self.array.shape[self.letters.index(letter)]) if letter in self.letters else 1

    @property
    def each_channel(self) -> tuple[Channel, ...]:
        """One for each entry of the C axis, be it described or not."""
        count = self.length("C")
        return self.channels if len(self.channels) == count else (Channel(),) * count

    @property
    def depth_axis(self) -> int | None:
        """The axis named z, or else the last one with planes that may run through the focus."""
        shape = self.array.shape
        possible = [n for n, a in enumerate(self.axes) if a.letter not in "TCSYX" and not a.meaning]
        return max(
            (n for n in reversed(possible) if shape[n] > 1),
            key=lambda n: (self.letters[n] == "Z", shape[n] > _FEW_PLANES),
            default=None,
        )

    def optics_of(self, channel: Channel) -> dict[str, Any]:
        """Return the keywords of `Optics` that the metadata gives for a channel."""
        (down, across), lens = self.pixel_size or (0, 0), self.lens
        modality, depth = channel.modality or lens.modality, self.depth_axis
        excitation = channel.excitation if modality in ONLY_FOR["excitation"] else None
        return from_metadata(
            na=lens.na,
            refractive_index=lens.refractive_index,
            wavelength=channel.emission and channel.emission / 1000,
            pixel_size=(down + across) / 2 if abs(down - across) < _SQUARE * across else None,
            z_step=(self.axis("Z") if depth is None else self.axes[depth]).microns,
            modality=modality,
            sample_index=lens.sample_index,
            excitation=excitation and excitation / 1000,
            pinhole=channel.pinhole if modality in ONLY_FOR["pinhole"] else None,
        )

    def image_last(self) -> list[int]:
        """Return the order of axes that puts planes first, then Y, X and S."""
        return sorted(range(len(self.axes)), key=lambda axis: "YXS".find(self.letters[axis]))

    def transposed(self, order: Sequence[int]) -> "Image":
        array, *coarser = (level.transpose(order) for level in (self.array, *self.coarser))
        axes = tuple(self.axes[n] for n in order)
        return replace(self, array=array, axes=axes, coarser=tuple(coarser))

    def relettered(self, letters: Iterable[str]) -> "Image":
        axes = (replace(a, letter=new) for a, new in zip(self.axes, letters, strict=True))
        return replace(self, axes=tuple(axes))

    def map_of(self, array: Any, dropped: int | None = None) -> "Image":
        """Return a image of another quantity at the same places, less a `dropped` axis."""
        axes = tuple(axis for number, axis in enumerate(self.axes) if number != dropped)
        letters = [axis.letter for axis in axes]
        pooled = "C" in self.letters and "C" not in letters
        samples = Samples(
            rgb=self.samples.rgb and "S" in letters, orientation=self.samples.orientation
        )
        return Image(
            array,
            axes,
            () if pooled else tuple(replace(c, window=None, colour=None) for c in self.channels),
            self.lens,
            samples,
            self.name,
            self.flavour,
            {key: self.native[key] for key in ("zarr_format",) if key in self.native},
        )


def plain_axes(letters: str) -> tuple[Axis, ...]:
    """Return uncalibrated axes."""
    return tuple(map(Axis, letters))


def positive(value: Any) -> float | None:
    """Return a file's number if it can be a size, since files also say 0, NaN or nothing."""
    try:
        number = abs(float(value))
    except (TypeError, ValueError):
        return None
    return number if 0 < number < float("inf") else None


def even_step(places: Sequence[float] | Any) -> float | None:
    """Return the mean step between times or positions, if they are evenly spaced."""
    gaps = np.diff(places)
    return positive(gaps.mean()) if len(gaps) and np.ptp(gaps) <= _UNEVEN * gaps.mean() else None


def meaning_of(label: str) -> str | None:
    """Return what an axis counts if its label names something that is never depth."""
    word = label.strip().lower().removesuffix("s")
    return next((kind for kind, words in _NEVER_DEPTH.items() if word in (kind, *words)), None)
