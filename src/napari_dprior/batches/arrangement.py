"""A picture's pixels in the order that the functions take, and back."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_dprior.formats.picture import Picture


@dataclass(frozen=True)
class Arranged:
    """A picture's pixels in the order that the functions take, less any alpha."""

    picture: Picture
    order: list[int]
    shared: int | None
    """The picture's axis of channels that share a kernel."""
    own: str = "YX"
    """The axes that are restored together."""

    @classmethod
    def of(cls, picture: Picture, shared: int | None) -> "Arranged":
        letters = picture.letters
        # Four entries on the last axis would be taken for RGBA.
        last = (
            shared is not None
            and letters[shared] == "S"
            and (picture.length("S") - picture.samples.alpha != 4)
        )
        order = sorted(
            range(len(letters)), key=lambda n: ("YXS" if last else "YX").find(letters[n])
        )
        return cls(picture, order, shared)

    @classmethod
    def in_3d(cls, picture: Picture) -> "Arranged":
        """Put channels and depth last. A lone axis with no meaning is taken for depth."""
        letters, shape = picture.letters, picture.array.shape
        long = [(n, axis) for n, axis in enumerate(picture.axes) if shape[n] > 1]
        unnamed = [n for n, axis in long if axis.letter not in "TCSYX" and not axis.meaning]
        if len(unnamed) == 1:
            others = letters.replace("Z", "Q")
            picture = picture.relettered(others[: unnamed[0]] + "Z" + others[unnamed[0] + 1 :])
        if picture.length("Z") == 1:
            raise ValueError(
                f"It has no depth: its axes are {', '.join(axis.label for axis in picture.axes)}, "
                f"with shape {shape}, and none is known to be z. "
                "Leave --3d out, or label its z axis."
            )
        order = sorted(range(len(letters)), key=lambda n: "SCZYX".find(picture.letters[n]))
        return cls(picture, order, None, "ZYX")

    @property
    def array(self) -> Any:
        return self._samples(slice(-1)).transpose(self.order)

    @property
    def channel_axis(self) -> int | None:
        if self.own == "ZYX":
            return -4 if {"C", "S"} & set(self.picture.letters) else None
        return None if self.shared is None else self.order.index(self.shared)

    @property
    def axes_in_picture(self) -> dict[str, int | None]:
        """The options that name axes, as they are for the picture's own order."""
        letters = self.picture.letters
        if self.own != "ZYX":
            return {"channel_axis": self.shared, "z_axis": None}
        channels = next((letters.index(x) for x in "CS" if x in letters), None)
        return {"channel_axis": channels, "z_axis": letters.index("Z")}

    @property
    def plane_axes(self) -> list[int]:
        return [
            n for n in self.order if n != self.shared and self.picture.letters[n] not in self.own
        ]

    @property
    def planes(self) -> tuple[str, list[int]]:
        """The letters and the lengths of the axes that count planes."""
        shape, letters = self._samples(slice(-1)).shape, self.picture.letters
        return "".join(letters[n] for n in self.plane_axes), [shape[n] for n in self.plane_axes]

    def undone(self, array: Any, alpha: float | None = None) -> Any:
        """Return an array in the picture's order, with its alpha, or else a constant for it."""
        array = array.transpose(np.argsort(self.order).tolist())
        if not self.picture.samples.alpha:
            return array
        last = self._samples(slice(-1, None)).astype(array.dtype)
        last = last if alpha is None else np.full_like(last, alpha)
        return np.concatenate([array, last], self.picture.letters.index("S"))

    def undone_grey(self, array: Any) -> Any:
        if self.shared is None:
            return self.undone(array, alpha=0)
        return array.transpose(np.argsort([n for n in self.order if n != self.shared]).tolist())

    def _samples(self, part: slice) -> Any:
        picture = self.picture
        place = [
            part if x == "S" and picture.samples.alpha else slice(None) for x in picture.letters
        ]
        return picture.array[tuple(place)]
