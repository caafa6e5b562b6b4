"""A folder of sharp images, as training and validation planes."""

import sys
from pathlib import Path

import numpy as np

from napari_dprior.formats.reading import is_image, read, walk
from napari_dprior.simulation.kernels import Array
from napari_dprior.simulation.patches import at_unit_contrast

_PLANES_PER_FILE = 8
_LEAST_SIDE = 32


def training_planes(folder: Path) -> dict[Path, list[Array]]:
    """Read a folder and its subfolders; a file that cannot be read is reported and left out."""
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder. Give a folder of sharp images.")
    planes = {}
    for path in filter(is_image, (found for found, _ in walk(folder))):
        try:
            if found := _planes(path):
                planes[path] = found
        except ValueError as error:
            print(f"dprior: left out {path}: {error}", file=sys.stderr)
    return planes


def _planes(path: Path) -> list[Array]:
    picture = read(path)
    array = picture.array.transpose(picture.image_last())
    array = array[..., :-1] if picture.samples.alpha else array
    leading = array.shape[: -3 if "S" in picture.letters else -2]
    indices = list(np.ndindex(leading))
    planes = []
    for index in indices[:: -(-len(indices) // _PLANES_PER_FILE)]:
        plane = np.asarray(array[index], np.float32)
        plane = plane[..., :3].mean(-1) if plane.ndim == 3 else plane
        if min(plane.shape) >= _LEAST_SIDE and np.isfinite(plane).all():
            planes += at_unit_contrast(plane)
    return planes
