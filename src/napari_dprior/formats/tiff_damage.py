"""Notice a TIFF that promises more than it holds. tifffile would read what is there, or zeros."""

import contextlib
import logging
import math
import re
import struct
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from napari_dprior.formats import limits
from napari_dprior.formats.absent_planes import acquired_part
from napari_dprior.formats.entry import IncompleteError
from napari_dprior.notices import warn

# The tags that say what the pixels are, where they lie, or how they are calibrated.
_VITAL_TAGS = "258|270|273|279|282|283|320|324|325|338|339|347|33629|34412|50838|50839"
_FATAL = re.compile(
    rf"TiffTag ({_VITAL_TAGS}) .*invalid value offset|invalid (page )?offset|invalid offset to"
    r"|corrupted (tag list|file|page)|failed to read|missing data"
)
# All the series of a file are listed at once. Together they may be this many times the limit.
_FULL_SERIES = 10
# `complete_part` deals with these.
_ABSENT_PLANES = re.compile(r"is missing \d+ frames")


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
        if _ABSENT_PLANES.search(message):
            continue
        if _FATAL.search(message):
            raise IncompleteError(f"part of the file is missing ({plain})")
        warn(f"The TIFF is irregular: {plain}", stacklevel=3)


def check_declared(xml: str) -> None:
    """Refuse OME-XML that declares too much, before its planes are listed."""
    images = re.split(r"<(?:\w+:)?Pixels\b", xml)[1:]
    limits.check_series(len(images))
    for along in re.findall(r"<(?:\w+:)?ModuloAlong[ZTC]\b([^>]*)", xml):
        start, end, step = (_number(along, name) for name in ("Start", "End", "Step"))
        limits.check_planes(abs((end - start) / (step or 1)))
    unplaced = 0.0
    for pixels in images:
        sizes = {x: _number(pixels.partition(">")[0], f"Size{x}") or 1 for x in "ZTC"}
        declared = math.prod(sizes.values()) / (_number(pixels, "SamplesPerPixel") or 1)
        limits.check_planes(declared)
        blocks = re.findall(r"<(?:\w+:)?TiffData\b([^>]*)", pixels)
        counts = [_number(block, "(?:PlaneCount|NumPlanes)") for block in blocks]
        limits.check_planes(sum(counts))
        unplaced += max(0, declared - len(blocks))
        if blocks and all(counts) and sum(counts) < sizes["Z"] and len(images) == 1:
            raise IncompleteError(f"it declares {declared:,.0f} planes, and they are not all there")
    limits.check_planes(unplaced / _FULL_SERIES)


def _number(text: str, attribute: str) -> float:
    match = re.search(rf"""\b{attribute}\s*=\s*["']\s*([-+]?\d[\d.]*(?:[eE][-+]?\d+)?)""", text)
    return float(match[1]) if match else 0.0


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


def complete_part(series: Any) -> slice:
    """Return the time points of a series that were acquired, and refuse any other loss."""
    if series.dataoffset is not None:
        short = series.dataoffset + series.nbytes - series.keyframe.parent.filehandle.size
        if short > 0:
            raise IncompleteError(f"its last {short:,} bytes of pixels are missing")
        if _is_damaged(series.keyframe):
            raise IncompleteError("its strips or tiles do not fill its planes")
        return slice(None)
    pages = list(series)
    present = np.array([page is not None for page in pages])
    if damaged := sum(page is not None and _is_damaged(page) for page in pages):
        raise IncompleteError(
            f"strips or tiles are missing in {damaged} of its {len(pages)} planes"
        )
    if present.all():
        if any(0 in page.databytecounts for page in pages):
            warn("Some of its strips or tiles are left empty, and read as 0.")
        return slice(None)
    if series.axes[0] == "T" and present.any():
        by_time = present.reshape(series.shape[0], -1)
        if (done := int(by_time.all(1).argmin())) and not by_time[done + 1 :].any():
            return acquired_part(by_time, "TC")[0]
    raise IncompleteError(f"{(~present).sum()} of its {len(pages)} planes are missing")


def _is_damaged(page: Any) -> bool:
    """Tell whether a page has fewer strips, tiles or bytes than its size needs."""
    layout, lengths = page.keyframe, page.databytecounts
    ends = (start + n for start, n in zip(page.dataoffsets, lengths, strict=False))
    if max(ends, default=0) > page.parent.filehandle.size:
        return True
    if layout.compression == 1 and not layout.is_subsampled and all(lengths):
        if sum(lengths) < layout.size * np.min(layout.bitspersample) // 8:
            return True
        if not layout.is_tiled:  # Raw strips are read as one, however they are counted.
            return False
    # A slide scanner may store a whole plane as one JPEG.
    needed = 1 if page.parent.is_ndpi else math.prod(layout.chunked)
    return min(len(lengths), len(page.dataoffsets)) < needed
