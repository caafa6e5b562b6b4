"""Split sharp planes into training and validation, by image."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from napari_dprior.training.kernels import Array
from napari_dprior.training.patches import SharpImages

_VALIDATION_SHARE = 0.08


def split(planes: Mapping[Path, list[Array]], seed: int) -> tuple[SharpImages, SharpImages]:
    """Return training and validation images; no file is in both.

    A folder is drawn in proportion to the root of its size, so that rare kinds are seen.
    """
    if len(planes) < 2:
        raise ValueError(
            f"Training needs at least 2 images that are not blank, and found {len(planes)}. "
            "Give a folder of sharp TIFF, PNG or JPEG images."
        )
    paths = sorted(planes)
    sizes = Counter(path.parent for path in paths)
    shuffled = [paths[i] for i in np.random.default_rng(seed).permutation(len(paths))]
    held_out = max(1, round(_VALIDATION_SHARE * len(paths)))

    def gather(chosen: list[Path]) -> SharpImages:
        return SharpImages(
            [plane for path in chosen for plane in planes[path]],
            [sizes[p.parent] ** -0.5 / len(planes[p]) for p in chosen for _ in planes[p]],
        )

    return gather(shuffled[held_out:]), gather(shuffled[:held_out])
