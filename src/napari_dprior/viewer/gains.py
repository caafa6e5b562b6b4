"""Measure what a result layer gained."""

from collections.abc import Callable
from typing import Any

import numpy as np

from napari_dprior.arrays.stack import as_array
from napari_dprior.formats import record
from napari_dprior.reports import gain_records
from napari_dprior.viewer import drawing, layer_optics
from napari_dprior.viewer.drawing import LayerData
from napari_dprior.viewer.source import Source


def add_to(
    result: LayerData, source: Source, options: dict[str, Any], check: Callable[[], None]
) -> Any:
    """Put the gain of each image into a result's record, and return it."""
    data, keywords, _ = result
    last = len(source.planes), len(source.planes) + 1
    latent = np.moveaxis(as_array(drawing.levels_of(data)[0]), source.axes, last)
    depth = options.get("z_axis")
    known = layer_optics.arranged(layer_optics.known(source), source, depth is not None)
    letters = "".join(letter for axis, letter in enumerate(source.letters) if axis != depth)
    axes, optics = (-1 if source.rgb else None, depth), options.get("optics") or known
    gain = gain_records.measured((source.data, latent), axes, letters, optics, check)
    keywords["metadata"][record.KEY][gain_records.KEY] = gain
    return gain
