"""Split sharp planes into training and validation, by image."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path

import numpy as np

from napari_dprior.simulation.kernels import Array
from napari_dprior.simulation.patches import SharpImages

Planes = Mapping[Path, list[Array]]
_VALIDATION_SHARE = 0.08


def held_out(planes: Planes, seed: int) -> tuple[Planes, Planes]:
    """Return the files to train on, and those to validate on."""
    if len(planes) < 2:
        raise ValueError(
            f"Training needs at least 2 images that are not blank, and found {len(planes)}. "
            "Give a folder of sharp TIFF, PNG or JPEG images."
        )
    paths = sorted(planes)
    shuffled = [paths[i] for i in np.random.default_rng(seed).permutation(len(paths))]
    count = max(1, round(_VALIDATION_SHARE * len(paths)))
    return {p: planes[p] for p in shuffled[count:]}, {p: planes[p] for p in shuffled[:count]}


def weighted(planes: Planes, group: Callable[[Path], Hashable]) -> SharpImages:
    """Draw each group in proportion to the root of its size, so that rare kinds are seen."""
    sizes = Counter(map(group, planes))
    return SharpImages(
        [plane for found in planes.values() for plane in found],
        [sizes[group(p)] ** -0.5 / len(found) for p, found in planes.items() for _ in found],
    )
