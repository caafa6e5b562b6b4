"""An image from a file, with its axes and calibration."""

from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class Picture:
    """Pixels, and what must survive into the results."""

    array: Any
    axes: str
    """A letter for each axis, as in tifffile: T, Z, C, Y, X, and S for RGB samples."""
    steps: dict[str, tuple[float, str]] = field(default_factory=dict)
    """The length and unit of one step along each calibrated axis."""
    flavour: str = "tiff"
    """The format of the results: "tiff", "ome" or "zarr"."""
    extras: dict[str, Any] = field(default_factory=dict)
    """Metadata that only the same flavour can hold, such as the channels' names."""

    def image_last(self) -> list[int]:
        """Return the order of axes that puts planes first, then Y, X and S."""
        return sorted(range(len(self.axes)), key=lambda axis: "YXS".find(self.axes[axis]))

    def without(self, axis: int | None, array: Any) -> "Picture":
        """Return a picture of other values, which lack the channel axis."""
        axes = "".join(letter for n, letter in enumerate(self.axes) if n != axis)
        steps = {letter: step for letter, step in self.steps.items() if letter in axes}
        return replace(self, array=array, axes=axes, steps=steps)
