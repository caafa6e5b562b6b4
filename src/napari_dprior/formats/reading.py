"""Find image files, and the images in them."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from napari_dprior.formats import microscopes, photos, tiff_reading
from napari_dprior.formats.entry import Entry, FormatError, IncompleteError
from napari_dprior.formats.picture import Picture

TIFF_SUFFIXES = (
    *(".tif", ".tiff", ".btf", ".tf2", ".tf8", ".lsm", ".stk", ".svs", ".scn", ".ndpi"),
    *(".qptiff", ".qpi", ".bif", ".gel", ".flex", ".seq", ".pcoraw", ".eer", ".ptif", ".ptiff"),
)
PHOTO_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp")
_SUFFIXES = (*TIFF_SUFFIXES, *PHOTO_SUFFIXES, *microscopes.FORMATS)
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_zarr(path: Path) -> bool:
    """Tell a zarr store from a plain folder."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def is_image(path: Path) -> bool:
    """Tell whether there is a reader for a path. A TIFF is known under any name."""
    return is_zarr(path) if path.is_dir() else path.suffix.lower() in _SUFFIXES or _is_tiff(path)


def walk(path: Path) -> Iterator[Path]:
    """Yield the files, stores and links in a folder and its subfolders, or else the path."""
    if not path.is_dir() or is_zarr(path):
        yield path
        return
    for child in sorted(path.iterdir()):
        if not child.name.startswith("."):
            yield from [child] if child.is_symlink() else walk(child)


def entries(path: Path) -> Iterator[Entry]:
    """Yield the images in a file or a store; each must be opened before the next is taken.

    Here and in `Entry.open`, any failure is a `ValueError` that says why.
    """
    if not path.exists():
        raise ValueError("There is no such file or folder. Check the path.")
    if not is_image(path):
        raise ValueError("The format is not supported. Convert it to TIFF, PNG or OME-Zarr.")
    with _explained():
        for entry in _reader(path)(path):
            yield replace(entry, open=functools.partial(_opened, entry))


def read(path: Path) -> Picture:
    """Read a path's first image, lazily if it is large."""
    with contextlib.closing(entries(path)) as found:  # type: ignore[type-var]
        for entry in found:
            return entry.open()
    raise IncompleteError("it holds no image")


def _reader(path: Path) -> Callable[[Path], Iterator[Entry]]:
    if path.is_dir():
        from napari_dprior.formats import zarr_reading

        return zarr_reading.entries
    if path.suffix.lower() in microscopes.FORMATS:
        return microscopes.entries
    photo = path.suffix.lower() in PHOTO_SUFFIXES and not _is_tiff(path)
    return photos.entries if photo else tiff_reading.entries


def _is_tiff(path: Path) -> bool:
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(4) in _TIFF_MARKS
    return False


def _opened(entry: Entry) -> Picture:
    with _explained():
        return entry.open()


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Each decoder has its own errors.
        if isinstance(error, FormatError | MemoryError):
            raise
        cause = str(error) or type(error).__name__
        raise FormatError(f"It cannot be read ({cause}). Copy or export it again.") from error
