"""Zeiss CZI, Nikon ND2, Leica LIF and DeltaVision files, through the optional readers."""

import importlib.util
from collections.abc import Iterator
from pathlib import Path

from napari_dprior.formats import limits
from napari_dprior.formats.entry import Entry, FormatError
from napari_dprior.formats.vendors import deltavision, leica, nikon, zeiss

FORMATS = {
    ".czi": ("pylibCZIrw", zeiss.images),
    ".nd2": ("nd2", nikon.images),
    ".lif": ("liffile", leica.images),
    ".dv": ("mrc", deltavision.images),
    ".r3d": ("mrc", deltavision.images),
}
"""For each suffix: the package that it needs, and what lists the images of a file."""


def entries(path: Path) -> Iterator[Entry]:
    """Yield each scene, position or series."""
    package, images = FORMATS[path.suffix.lower()]
    if importlib.util.find_spec(package) is None:
        raise FormatError(
            f"Reading {path.suffix} files needs the package {package}. Install the extra: "
            'pip install "napari-dprior[microscopes]"'
        )
    found = images(path)
    limits.check_series(len(found))
    for number, read in enumerate(found):
        yield Entry(read, (path,), f"series{number + 1}" if number else "")
