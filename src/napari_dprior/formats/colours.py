"""Colour models other than grey and RGB."""

from typing import Any

import numpy as np

from napari_dprior.formats.arrays import mapped_values


def eight_bit(table: Any) -> Any:
    """Return a TIFF's ``(3, n)`` colour table in 0 to 255; some programs already store it so."""
    return np.asarray(table >> (8 if table.max() > 255 else 0), np.uint8)


def through_palette(indices: Any, table: Any) -> Any:
    """Return grey values if a ``(3, n)`` table is all grey, and else RGB on a new last axis."""
    if (table == table[0]).all():
        if (table[0] == np.arange(table.shape[1])).all() or table.shape[1] > 256:
            return indices
        return mapped_values(lambda block: table[0][block.astype(int)], indices)
    return mapped_values(lambda block: table.T[block[..., 0].astype(int)], indices[..., None], 3)


def to_rgb(array: Any, model: str) -> Any:
    """Convert "cmyk", "ycbcr" or "lab" on the last axis, in the same dtype. Alpha stays."""
    used = 4 if model == "cmyk" else 3
    top = np.iinfo(array.dtype).max if array.dtype.kind in "ui" else 1

    def convert(block: Any) -> Any:
        rgb = top * _MODELS[model](block[..., :used], top).clip(0, 1)
        rgb = (rgb.round() if top > 1 else rgb).astype(block.dtype)
        return np.concatenate([rgb, block[..., used:]], -1)

    return mapped_values(convert, array, array.shape[-1] - used + 3)


def _cmyk(inks: Any, top: float) -> Any:
    return (1 - inks[..., :3] / top) * (1 - inks[..., 3:] / top)


def _ycbcr(values: Any, top: float) -> Any:
    centred = (values - np.array([0, 0.5, 0.5]) * (top + (top > 1))) / top
    return centred @ np.array([[1, 1, 1], [0, -0.344136, 1.772], [1.402, -0.714136, 0]])


def _lab(values: Any, top: float) -> Any:
    from skimage.color import lab2rgb

    signed = values[..., 1:].astype(f"i{values.dtype.itemsize}") * (256 / (top + 1))
    return lab2rgb(np.concatenate([values[..., :1] * (100 / top), signed], -1))


_MODELS = {"cmyk": _cmyk, "ycbcr": _ycbcr, "lab": _lab}
