"""PNG, JPEG and BMP in, and PNG and JPEG out."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import PIL.Image
from PIL import ExifTags

from napari_dprior.formats.entry import Entry, FormatError
from napari_dprior.formats.picture import Axis, Image, Samples, positive

_QUALITY = 95


def entries(path: Path) -> Iterator[Entry]:
    """Yield the file's one image."""
    yield Entry(lambda: _picture(path), (path,))


def _picture(path: Path) -> Image:
    with PIL.Image.open(path) as image:
        array = _pixels(image, path)
        code = image.getexif().get(ExifTags.Base.Orientation, 1)
        dots = [positive(number) for number in image.info.get("dpi", (0, 0))]
    turned = code in (5, 6, 7, 8)
    array = array.swapaxes(0, 1) if turned else array
    array = array[:: -1 if code in (3, 4, 7, 8) else 1, :: -1 if code in (2, 3, 6, 7) else 1]
    pairs = zip("YX", dots if turned else dots[::-1], strict=True)
    axes = [Axis(letter, 1 / n, "inch") if n else Axis(letter) for letter, n in pairs]
    count = array.shape[2] if array.ndim == 3 else 1
    samples = Samples(rgb=count > 2, alpha=count in (2, 4))
    return Image(array, (*axes, Axis("S"))[: array.ndim], samples=samples)


def _pixels(image: Any, path: Path) -> Any:
    if image.format == "PNG" and image.n_frames > 1:
        raise FormatError(f"It is an animation of {image.n_frames} frames. Export it as TIFF.")
    if image.format == "PNG":  # Pillow would cut 16-bit colour to 8 bits.
        array = imagecodecs.png_decode(path.read_bytes())
    else:
        grey = image.mode in ("1", "L")
        array = np.asarray(image.convert("L" if grey else "RGBA" if "A" in image.mode else "RGB"))
    if image.mode == "P" and (array[..., :3] == array[..., :1]).all():
        return array[..., 0] if array.shape[2] == 3 else array[..., [0, 3]]
    return array


def write(path: Path, shown: Any, suffix: str) -> None:
    """Write ``(h, w)`` or ``(h, w, 3 or 4)``, with values from 0 to 1, in 8 bits."""
    pixels = np.ascontiguousarray(np.rint(255 * shown), np.uint8)
    if suffix.lower() != ".png":
        colours = pixels[..., :3] if pixels.ndim == 3 else pixels
        PIL.Image.fromarray(colours).save(path, "JPEG", quality=_QUALITY, subsampling=0)
    else:
        path.write_bytes(imagecodecs.png_encode(pixels))
