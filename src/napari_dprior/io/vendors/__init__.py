"""The files of microscopes and of their programs, through the optional readers."""

import importlib.util
from collections.abc import Iterator
from pathlib import Path

from napari_dprior.io import entry
from napari_dprior.io.entry import Entry, FormatError
from napari_dprior.io.vendors import (
    bioio_plugins,
    deltavision,
    ics,
    imaris,
    leica,
    nikon,
    olympus,
    zeiss,
)

FORMATS = {
    ".czi": ("pylibCZIrw", zeiss.images),
    ".nd2": ("nd2", nikon.images),
    ".lif": ("liffile", leica.images),
    ".dv": ("mrc", deltavision.images),
    ".r3d": ("mrc", deltavision.images),
    ".ims": ("h5py", imaris.images),
    ".ics": ("diplib", ics.images),
    ".oir": ("oirfile", olympus.oir_images),
    ".oib": ("oiffile", olympus.oif_images),
    ".oif": ("oiffile", olympus.oif_images),
}
"""For each suffix: the package that it needs, and what lists the images of a file."""
_CAVEATS = {
    "oirfile": ", with Python 3.12 or later.",
    "pylibCZIrw": ". It has no wheel for Intel Macs or Python 3.14; there, install bioio-czi.",
}


def entries(path: Path) -> Iterator[Entry]:
    """Yield each scene, position or series."""
    package, images = FORMATS.get(path.suffix.lower(), ("", None))
    if images is None or importlib.util.find_spec(package) is None:
        if not bioio_plugins.reads(path):
            raise FormatError(
                f"Reading {path.suffix} files needs the package {package}. Install the extra: "
                f'pip install "napari-dprior[microscopes]"{_CAVEATS.get(package, "")}'
            )
        images = bioio_plugins.images
    found, members = images(path), (path, *filter(Path.exists, _companions(path)))
    entry.check_series(len(found))
    for number, read in enumerate(found):
        yield Entry(read, members, f"series{number + 1}" if number else "")


def is_companion(path: Path) -> bool:
    """Tell whether a file only holds the pixels of another, through which it is read."""
    owners = path.with_suffix(".ics"), path.parent.parent / path.parent.stem
    return any(owner.is_file() and {path, path.parent} & {*_companions(owner)} for owner in owners)


def _companions(path: Path) -> list[Path]:
    if path.suffix.lower() == ".ics":
        return [path.with_suffix(suffix) for suffix in (".ids", ".ids.gz")]
    return [path.with_name(f"{path.name}.files")] if path.suffix.lower() == ".oif" else []
