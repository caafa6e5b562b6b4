"""The one description of an image, which every reader fills and every writer keeps."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from napari_dprior.formats import units

# In µm. A longer step in inches or centimetres is a printer's resolution, not a microscope's.
_PRINTED = 20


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
    def microns(self) -> float | None:
        """The step, if it is a length in the specimen."""
        step = units.convert(self.step, self.unit, "µm") if self.step else None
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


@dataclass(frozen=True)
class Lens:
    """What the file says of the microscope."""

    na: float | None = None
    refractive_index: float | None = None
    modality: str | None = None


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
class Picture:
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

    @property
    def letters(self) -> str:
        return "".join(axis.letter for axis in self.axes)

    @property
    def pixel_size(self) -> tuple[float, float] | None:
        """Down and across, in µm."""
        down, across = self.axis("Y").microns, self.axis("X").microns
        return (down, across) if down and across else None

    def axis(self, letter: str) -> Axis:
        """Return an axis, which is uncalibrated if the picture lacks it."""
        return next((axis for axis in self.axes if axis.letter == letter), Axis(letter))

    def length(self, letter: str) -> int:
        return int(self.array.shape[self.letters.index(letter)]) if letter in self.letters else 1

    def image_last(self) -> list[int]:
        """Return the order of axes that puts planes first, then Y, X and S."""
        return sorted(range(len(self.axes)), key=lambda axis: "YXS".find(self.letters[axis]))

    def transposed(self, order: Sequence[int]) -> "Picture":
        array, *coarser = (level.transpose(order) for level in (self.array, *self.coarser))
        axes = tuple(self.axes[n] for n in order)
        return replace(self, array=array, axes=axes, coarser=tuple(coarser))

    def relettered(self, letters: Iterable[str]) -> "Picture":
        axes = (replace(a, letter=new) for a, new in zip(self.axes, letters, strict=True))
        return replace(self, axes=tuple(axes))

    def map_of(self, array: Any, dropped: int | None = None) -> "Picture":
        """Return a picture of another quantity at the same places, less a `dropped` axis."""
        axes = tuple(axis for number, axis in enumerate(self.axes) if number != dropped)
        letters = [axis.letter for axis in axes]
        pooled = "C" in self.letters and "C" not in letters
        samples = Samples(
            rgb=self.samples.rgb and "S" in letters, orientation=self.samples.orientation
        )
        return Picture(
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


def modality_of(text: object) -> str | None:
    """Return the modality that a maker's word for the acquisition mode stands for."""
    word = "".join(filter(str.isalpha, str(text).lower()))
    kinds = {
        "lightsheet": ("lightsheet", "spim"),
        "spinning-disc": ("spinningdisk", "spinningdisc"),
        "two-photon": ("multiphoton", "twophoton"),
        "confocal": ("confocal", "laserscan"),
        "widefield": ("widefield",),
    }
    return next((kind for kind, parts in kinds.items() if any(p in word for p in parts)), None)
