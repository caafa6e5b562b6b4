"""Whether a file says that its image is deconvolved already."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_dprior.formats.record import without_folders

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


def reason_to_leave(note: Mapping[str, Any] | None, program: str) -> str:
    """Return why an image with this record, or this program's mark, needs no deconvolution."""
    if note and "options" in note:
        program = "napari-dprior" if _has_restored(note) else program
    return f"It was deconvolved already, by {program}, as its metadata says." if program else ""


def _has_restored(note: Mapping[str, Any]) -> bool:
    if "verdict" not in note or note["options"].get("force") or note.get(KEY):
        return True
    return "deblurred" in np.ravel(note["verdict"])
