"""Sections and profiles of a layer about a point, read off the GUI thread."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from napari_dprior.array_types import Index, Pixels


@dataclass(frozen=True)
class Cutter:
    """One layer's data about one point. Whatever lies outside the layer is NaN."""

    data: Any
    point: Index
    """Along each of the layer's axes."""
    axes: dict[str, int]
    """The layer's axes for y and x, and for z if it has one."""
    reach: dict[str, int]
    """How many voxels to take on either side."""

    def section(self, name: str) -> Pixels:
        """Return "xy", "xz" or "yz", with the first letter across; one letter gives a profile."""
        spans = {}
        for letter in name:
            at = self.point[self.axes[letter]]
            spans[self.axes[letter]] = range(at - self.reach[letter], at + self.reach[letter] + 1)
        values = self._read(spans)
        return values if list(spans) == sorted(spans, reverse=True) else values.T

    def along(self, ends: Pixels) -> Pixels:
        """Return values a pixel apart, between two ``(y, x)`` places in the point's plane."""
        low, high = np.floor(ends.min(0)).astype(int), np.ceil(ends.max(0)).astype(int) + 1
        spans = {self.axes[letter]: range(low[n], high[n]) for n, letter in enumerate("yx")}
        places = np.linspace(
            ends[0] - low, ends[1] - low, 1 + max(1, round(np.linalg.norm(ends[1] - ends[0])))
        )
        return np.asarray(
            ndimage.map_coordinates(self._read(spans), places.T, order=1, mode="nearest")
        )

    def _read(self, spans: dict[int, range]) -> Pixels:
        wanted = [spans.get(axis, range(at, at + 1)) for axis, at in enumerate(self.point)]
        pairs = zip(wanted, self.data.shape, strict=False)
        inside = [slice(*np.clip([span.start, span.stop], 0, length)) for span, length in pairs]
        values = np.full([len(span) for span in wanted], np.nan, np.float32)
        if (known := np.asarray(self.data[tuple(inside)], np.float32)).size:
            places = zip(inside, wanted, strict=True)
            place = tuple(slice(a.start - b.start, a.stop - b.start) for a, b in places)
            values[place] = known[..., :3].mean(-1) if known.ndim > values.ndim else known
        return values.reshape([len(spans[axis]) for axis in sorted(spans)])
