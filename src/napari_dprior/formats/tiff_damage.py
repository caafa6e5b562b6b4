"""Notice a TIFF that promises more than it holds. tifffile would read what is there, or zeros."""

import contextlib
import logging
import re
import struct
import threading
import warnings
from collections.abc import Iterator
from typing import Any

from napari_dprior.formats.entry import IncompleteError

# The tags that say what the pixels are, where they lie, or how they are calibrated.
_VITAL_TAGS = "258|270|273|279|282|283|320|324|325|338|339|347|33629|34412|50838|50839"
_FATAL = re.compile(
    rf"TiffTag ({_VITAL_TAGS}) .*invalid value offset|invalid (page )?offset|invalid offset to"
    r"|corrupted (tag list|file|page)|is missing \d+ frames|failed to read|missing data"
)
MOST_PLANES = 1_000_000


class _Listener(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self.messages: list[str] = []
        self._thread = threading.get_ident()

    def filter(self, entry: logging.LogRecord) -> bool:
        if entry.thread != self._thread or entry.levelno < logging.WARNING:
            return True
        self.messages.append(entry.getMessage())
        return False


@contextlib.contextmanager
def watched() -> Iterator[None]:
    """Turn what tifffile only logs into an error, or else a warning."""
    logger, listener = logging.getLogger("tifffile"), _Listener()
    level = logger.level
    logger.setLevel(min(logger.getEffectiveLevel(), logging.WARNING))
    logger.addFilter(listener)
    try:
        yield
    finally:
        logger.removeFilter(listener)
        logger.setLevel(level)
    for message in dict.fromkeys(listener.messages):
        plain = re.sub(r"<tifffile\.(\w+ \d+)?[^>]*>", r"\1", message).strip()
        if _FATAL.search(message):
            raise IncompleteError(f"part of the file is missing ({plain})")
        warnings.warn(f"The TIFF is irregular: {plain}", stacklevel=3)


def check_declared(xml: str) -> None:
    """Refuse OME-XML that declares far more planes than it places, before they are listed."""
    for pixels in re.split(r"<(?:\w+:)?Pixels\b", xml)[1:]:
        sizes = [int(n) for n in re.findall(r'\bSize[ZT]="(\d+)"', pixels.partition(">")[0])]
        declared = sizes[0] * sizes[-1] if sizes else 1
        blocks = re.findall(r"<(?:\w+:)?TiffData\b([^>]*)", pixels)
        counts = [re.search(r'(?:PlaneCount|NumPlanes)="(\d+)"', block) for block in blocks]
        placed = sum(int(count[1]) for count in counts if count)
        if declared > MOST_PLANES or (blocks and all(counts) and 0 < placed < declared):
            raise IncompleteError(f"it declares {declared:,} planes, and they are not all there")


def check_file(file: Any) -> None:
    """Check the count of ImageJ's images, and that the chain of pages has its end."""
    handle, metadata = file.filehandle, file.imagej_metadata or {}
    promised, page = metadata.get("images", 1), file.pages.first
    if promised > 1 and page.is_contiguous:
        there = (handle.size - page.dataoffsets[0]) // page.nbytes
        if there < promised:
            raise IncompleteError(f"{promised - there} of its {promised} images are missing")
    elif promised > len(file.pages):
        raise IncompleteError(f"{promised - len(file.pages)} of its {promised} images are missing")
    if not (file.is_imagej or file.is_lsm or file.is_ndpi or file.is_scanimage):
        handle.seek(file.pages.next_page_offset)
        link = handle.read(file.tiff.offsetsize)
        if len(link) < file.tiff.offsetsize or (
            struct.unpack(file.tiff.offsetformat, link)[0] >= handle.size
        ):
            raise IncompleteError(f"it is cut off after page {len(file.pages)}")


def check_series(series: Any) -> None:
    """Check that every page of a series, and every strip of a page, is in its file."""
    if series.dataoffset is not None:
        short = series.dataoffset + series.nbytes - series.keyframe.parent.filehandle.size
        if short > 0:
            raise IncompleteError(f"its last {short:,} bytes of pixels are missing")
        return
    absent = sum(
        page is None
        or any(
            start + length > page.parent.filehandle.size
            for start, length in zip(page.dataoffsets, page.databytecounts, strict=False)
        )
        for page in series
    )
    if absent:
        raise IncompleteError(f"{absent} of its {len(series)} planes are missing")
