"""Find and read image files."""

from collections.abc import Iterator
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image

from napari_dprior.formats import ome_zarr, tiff
from napari_dprior.formats.picture import Picture

_TIFF = (".tif", ".tiff", ".btf")
_SUFFIXES = (*_TIFF, ".png", ".jpg", ".jpeg")


def find_images(path: Path) -> Iterator[Path]:
    """Yield the images in a folder and its subfolders, or a path that is not a plain folder."""
    if not path.is_dir() or ome_zarr.is_zarr(path):
        yield path
        return
    for child in sorted(path.iterdir()):
        wanted = not child.is_symlink() if child.is_dir() else child.suffix.lower() in _SUFFIXES
        if (wanted or ome_zarr.is_zarr(child)) and not child.name.startswith("."):
            yield from find_images(child)


def read(path: Path) -> Picture:
    """Read an image, lazily if it is large, or raise a `ValueError` that says why not."""
    if not path.exists():
        raise ValueError("There is no such file or folder. Check the path.")
    if not path.is_dir() and path.suffix.lower() not in _SUFFIXES:
        raise ValueError("The format is not supported. Convert it to TIFF, PNG or OME-Zarr.")
    try:
        if path.is_dir():
            return ome_zarr.read(path)
        return tiff.read(path) if path.suffix.lower() in _TIFF else _read_photo(path)
    except Exception as error:  # Each decoder has its own errors.
        raise ValueError(f"It cannot be read ({error}). Copy or export it again.") from error


def _read_photo(path: Path) -> Picture:
    with Image.open(path) as image:
        dots = image.info.get("dpi", ())
        if image.format == "PNG":  # Pillow would cut 16-bit colour to 8 bits.
            array = imagecodecs.png_decode(path.read_bytes())
        else:
            array = np.asarray(image if image.mode == "L" else image.convert("RGB"))
    if array.ndim == 3 and array.shape[2] == 2:
        array = array[..., [0, 0, 0, 1]]
    steps = {axis: (1 / float(n), "inch") for axis, n in zip("XY", dots, strict=False) if n > 0}
    return Picture(array, "YXS"[: array.ndim], steps)
