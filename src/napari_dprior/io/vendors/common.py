"""From what a vendor's file says of an image to a image."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import ImageColor

from napari_dprior.io import arrays, entry, record
from napari_dprior.io.arrays import acquired_part
from napari_dprior.io.entry import IncompleteError
from napari_dprior.io.image import Axis, Channel, Image, Lens, Samples, positive

Images = list[Callable[[], Image]]


def measured_axis(letter: str, step: Any, origin: float = 0.0, unit: str = "µm") -> Axis:
    """Return an axis, which is uncalibrated unless the step can be one."""
    return Axis(letter, size, unit, origin) if (size := positive(step)) else Axis(letter)


def image_of(
    source: Any,
    axes: Sequence[Axis],
    channels: Sequence[Channel],
    lens: Lens,
    *,
    present: NDArray[np.bool_] | None = None,
    name: str = "",
) -> Image:
    """Read a source that can be sliced, lazily if it is large. Axes of one entry are left out.

    `present` tells which of the planes before Y were acquired.
    """
    letters = "".join(axis.letter for axis in axes)
    entry.check_shape(letters, source.shape)
    part: tuple[slice, ...] = ()
    if present is not None:
        if not present.any():
            raise IncompleteError("none of its planes was acquired")
        part = acquired_part(present, letters[: present.ndim])
        if not present[part].all():
            source = arrays.WithGaps(source, present)
    large = arrays.is_large(source.shape, source.dtype)
    part += tuple(slice(0, length) for length in source.shape[len(part) :])
    moved = [
        replace(axis, origin=axis.origin + side.start * (axis.step or 0))
        for axis, side in zip(axes, part, strict=True)
    ]
    kept = [s.stop - s.start > 1 or letter in "YX" for letter, s in zip(letters, part, strict=True)]
    index = tuple(side if keep else side.start for side, keep in zip(part, kept, strict=True))
    part_letters = "".join(itertools.compress(letters, kept))
    image = Image(
        arrays.in_blocks(arrays.Part(source, index), part_letters) if large else source[index],
        tuple(axis for axis, keep in zip(moved, kept, strict=True) if keep),
        lens=lens,
        name=name,
        flavour="ome",
        deconvolved_by=record.find_deconvolver(name),
    )
    return replace(
        image,
        channels=tuple(channels) if len(channels) == image.length("C") else (),
        samples=Samples(rgb=image.length("S") == 3),
    )


def colour_of(text: str) -> tuple[int, int, int] | None:
    """Read a colour's name, or its code in hexadecimal."""
    with contextlib.suppress(ValueError):
        # The web's green and grey are half as bright as a microscope's.
        red, green, blue, *_ = ImageColor.getrgb({"Green": "lime", "Gray": "white"}.get(text, text))
        return red, green, blue
    return None
