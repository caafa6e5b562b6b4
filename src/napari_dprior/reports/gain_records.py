"""The gain of each image of a run, as its record holds it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from napari_dprior.arrays.stack import Stack
from napari_dprior.optics import by_index
from napari_dprior.reports.gain import Gain, measure_gain

KEY = "gain"
_MOST_MEASURED = 16


def measure_all(source: Stack, latent: Any, optics: Any, check: Callable[[], None]) -> Any:
    """Return nested lists, over the planes or volumes, of `Gain`'s fields or of None.

    Of a long or a lazy series, only each channel's middle image is measured.
    """
    result, counts, z_axis = source.holding(latent), source.counts, 0 if source.ndim == 3 else None
    found, every = np.full(counts, None), not result.lazy and math.prod(counts) <= _MOST_MEASURED
    colours = slice(source.channels - source.has_alpha)
    for index, own in by_index(optics, counts).items():
        places = zip(source.letters, index, counts, strict=True)
        if every or all(letter in "CS" or at == count // 2 for letter, at, count in places):
            check()
            pair = (_grey(stack.array[index][colours]) for stack in (source, result))
            found[index] = asdict(measure_gain(*pair, z_axis=z_axis, optics=own))
    return found.tolist()


def _grey(channels: Any) -> Any:
    return channels[0] if len(channels) == 1 else channels.mean(0)


def lines(note: Mapping[str, Any], reasons: Sequence[str], names: Sequence[str]) -> list[str]:
    """Return a line for each measured image of a record: its name, its reason and its widths."""
    gains = np.ravel(note[KEY]).tolist() if KEY in note else [None] * len(reasons)
    found = []
    for name, reason, fields in zip(names, reasons, gains, strict=True):
        if fields or len(reasons) == 1:
            widths = replace(Gain.of(fields), undersampling=None) if fields else ""
            found.append(f"{f'{name}: ' if len(reasons) > 1 else ''}{f'{reason} {widths}'.strip()}")
    return found
