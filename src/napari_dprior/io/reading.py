"""Find image files, and the images in them. PNG and JPEG are read and written here."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import PIL.Image
from PIL import ExifTags

from napari_dprior.io import ndtiff, tiff_reading, vendors
from napari_dprior.io.entry import MAX_NESTING, Entry, FormatError, NoImageError, cause_of
from napari_dprior.io.image import Axis, Image, Samples, positive
from napari_dprior.io.vendors import bioio_plugins

_QUALITY = 95


def photo_entries(path: Path) -> Iterator[Entry]:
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


def write_photo(path: Path, shown: Any, suffix: str) -> None:
    """Write ``(h, w)`` or ``(h, w, 3 or 4)``, with values from 0 to 1, in 8 bits."""
    pixels = np.ascontiguousarray(np.rint(255 * shown), np.uint8)
    if suffix.lower() != ".png":
        colours = pixels[..., :3] if pixels.ndim == 3 else pixels
        PIL.Image.fromarray(colours).save(path, "JPEG", quality=_QUALITY, subsampling=0)
    else:
        path.write_bytes(imagecodecs.png_encode(pixels))


TIFF_SUFFIXES = (
    *(".tif", ".tiff", ".btf", ".tf2", ".tf8", ".lsm", ".stk", ".svs", ".scn", ".ndpi"),
    *(".qptiff", ".qpi", ".bif", ".gel", ".flex", ".seq", ".pcoraw", ".eer", ".ptif", ".ptiff"),
)
PHOTO_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp")
_SUFFIXES = (*TIFF_SUFFIXES, *PHOTO_SUFFIXES, *vendors.FORMATS)
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_zarr(path: Path) -> bool:
    """Tell a zarr store from a plain folder."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def is_image(path: Path) -> bool:
    """Tell whether there is a reader for a path. A TIFF is known under any name."""
    with contextlib.suppress(OSError):  # Reading it will give the reason.
        if path.is_dir():
            return is_zarr(path)
    return path.suffix.lower() in _SUFFIXES or _is_tiff(path) or bioio_plugins.reads(path)


def name_of(path: Path) -> str:
    """Return a file's name without its suffix, of which ".ome" is a part."""
    return path.stem[:-4] if path.stem.lower().endswith(".ome") else path.stem


def walk(path: Path, depth: int = 0) -> Iterator[tuple[Path, str | None]]:
    """Yield the files, stores and links in a folder and its subfolders, or else the path.

    Each comes with None, or with the reason why it cannot be looked into.
    """
    try:
        if (depth and path.is_symlink()) or not path.is_dir() or is_zarr(path):
            yield path, None
            return
        children = sorted(path.iterdir())
    except OSError as error:
        yield path, f"It cannot be listed ({error.strerror}). Check its permissions."
        return
    if depth > MAX_NESTING:
        yield path, f"It lies over {MAX_NESTING} folders deep. Give it as an input itself."
        return
    for child in children:
        if not child.name.startswith("."):
            yield from walk(child, depth + 1)


def entries(path: Path) -> Iterator[Entry]:
    """Yield the images in a file or a store.

    Here and in `Entry.open`, any failure is a `ValueError` that says why.
    """
    with _explained():
        if not (path.is_file() or path.is_dir()):
            what = (
                "The link leads to no file"
                if path.is_symlink()
                else "There is no such file or folder"
            )
            raise FormatError(f"{what}. Check the path.")
        if not is_image(path):
            raise FormatError(
                "The format is not supported. Install a bioio plugin for it, or convert it to "
                "TIFF, PNG or OME-Zarr."
            )
        for entry in ndtiff.entries(path) or _reader(path)(path):
            yield replace(entry, open=functools.partial(_opened, entry))


def read(path: Path) -> Image:
    """Read a path's first image, lazily if it is large."""
    with contextlib.closing(entries(path)) as found:  # type: ignore[type-var]
        for entry in found:
            with contextlib.suppress(NoImageError):
                return entry.open()
    raise NoImageError("It holds no image with planes of y and x. Choose another file.")


def _reader(path: Path) -> Callable[[Path], Iterator[Entry]]:
    if path.is_dir():
        from napari_dprior.io import ome_zarr

        return ome_zarr.entries
    is_ours = path.suffix.lower() in (*TIFF_SUFFIXES, *PHOTO_SUFFIXES) or _is_tiff(path)
    if path.suffix.lower() in vendors.FORMATS or not is_ours:
        return vendors.entries
    photo = path.suffix.lower() in PHOTO_SUFFIXES and not _is_tiff(path)
    return photo_entries if photo else tiff_reading.entries


def _is_tiff(path: Path) -> bool:
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(4) in _TIFF_MARKS
    return False


def _opened(entry: Entry) -> Image:
    with _explained():
        return entry.open()


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Each decoder has its own errors.
        if isinstance(error, FormatError):
            raise
        cause = cause_of(error)
        if isinstance(error, MemoryError):
            raise FormatError(f"{cause} Export it in smaller parts, or as OME-Zarr.") from error
        remedy = (
            "Check its permissions"
            if isinstance(error, PermissionError)
            else "Copy or export it again"
        )
        raise FormatError(f"It cannot be read ({cause}). {remedy}.") from error
