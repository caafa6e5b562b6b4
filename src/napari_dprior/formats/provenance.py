"""Whether a file says that its image is deconvolved already."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_dprior.formats.picture import Image
from napari_dprior.formats.record import without_folders
from napari_dprior.wording import Notice, notice

KEY = "was_deconvolved"
"""In the record of an image that was left as it is for this reason."""
# The marks that programs leave in a header. A bare "deconvolution" may be only a user's plan.
_MARKS = {
    "softWoRx": r"\bDECON[23]D\b",
    "Huygens": r"\b(?:[CQG]MLE|ICTM)\b|_(?:cmle|qmle|gmle)\b",
    "Leica's LIGHTNING or THUNDER": r"_(?:Lng|SVCC|LVCC)(?:\b|_)",
    "another program": r"(?i:(?<!not )(?<!be )(?<![a-z-])deconvolved\b(?!\W+(?:false|no|0)\b))",
}


def program_in(header: object) -> str:
    """Return the program whose mark of a deconvolution is in a header's text, or nothing."""
    text = without_folders(str(header))
    return next((name for name, mark in _MARKS.items() if re.search(mark, text)), "")


def reason_to_leave(image: Image) -> Notice | None:
    """Return why an image needs no deconvolution, if its record or a program's mark says so."""
    note = image.record or {}
    program = "napari-dprior" if "options" in note and _has_restored(note) else image.deconvolved_by
    return notice("was_deconvolved", program=program) if program else None


def _has_restored(note: Mapping[str, Any]) -> bool:
    if "verdict" not in note or note["options"].get("force") or note.get(KEY):
        return True
    return "deblurred" in np.ravel(note["verdict"])
