"""Which layers are the channels of one image."""

from typing import Any

import numpy as np

from napari_dprior.viewer.drawing import SOURCE_KEY
from napari_dprior.viewer.source import finest


def channels_of(layer: Any, layers: Any) -> list[Any]:
    """Return the composite that a layer belongs to, as `add_image` with a channel axis makes it.

    That is a run of layers of one shape and place, each but the lowest blended additively.
    """
    from napari.layers import Image

    made = SOURCE_KEY in layer.metadata
    run: list[Any] = []
    for other in layers:
        if not isinstance(other, Image) or (SOURCE_KEY in other.metadata) != made:
            continue
        if not (run and other.blending == "additive" and _coincide(other, run[0])):
            if layer in run:
                break
            run = []
        run.append(other)
    return run if layer in run and not made else [layer]


def _coincide(first: Any, second: Any) -> bool:
    return (
        not first.rgb
        and finest(first).shape == finest(second).shape
        and first.units == second.units
        and np.allclose(first.extent.world, second.extent.world)
    )
