"""``dprior_summary.csv``: a row for each plane or volume, and for each input that has no result."""

import contextlib
import csv
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_dprior import drafts
from napari_dprior.batch.outputs import stem_of
from napari_dprior.io import record
from napari_dprior.notices import codes_in, in_words
from napari_dprior.reports.gain import GAIN_KEY

Row = dict[str, Any]

NAME = "dprior_summary"
_FINDINGS = ("verdict", "blur_kind", "blur_size", "probability_before", "probability_after")
_FIRST_COLUMNS = ["source", "image", "plane", *_FINDINGS, "reason", "result"]
"""Those that the table of every release starts with."""
_WIDTHS = {"across": "width", "along_z": "z_width"}
COLUMNS = [
    *(*_FIRST_COLUMNS, "clipped_light", "blur_size_um", "blur_depth", "blur_depth_um"),
    *(
        f"{way}_{part}"
        for way in _WIDTHS.values()
        for part in ("source", "result", "unit", "count")
    ),
    "warnings",
    "name",
    "kernel",
]
_MAX_NAMES = 20
# With the mark at its start, Excel reads the file as UTF-8.
_TEXT: dict[str, Any] = {"encoding": "utf-8-sig", "newline": "", "errors": "backslashreplace"}


def row_of(source: Path, place: str, **cells: object) -> Row:
    """Return a row. Text that a spreadsheet would take for a formula gets a leading quote."""
    filled = {name: _cell(value) for name, value in cells.items() if value is not None}
    return {"source": str(source), "image": place and f"/{place}"} | filled


def cells_of(note: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield what a record says of each plane or volume."""
    shape = tuple(note.get("planes", np.shape(note.get("verdict", ""))))
    letters, steps = (
        note.get("plane_axes", "Q" * len(shape)),
        (note.get("pixel_size"), note.get("z_step")),
    )
    given = {"verdict": "deconvolved", "reason": "", GAIN_KEY: None, **note}
    if "left_alone" in note:
        given["reason"] = reasons = np.array(note["left_alone"], object)
        given["verdict"] = np.where(reasons == "", "deconvolved", "left alone")
    names = [name for name in (*_FINDINGS, "reason", "pooled", GAIN_KEY) if name in given]
    columns = {name: np.broadcast_to(np.array(given[name], object), shape) for name in names}
    psfs = np.broadcast_to(note.get("psf_widths", 0.0), (*shape, 3))
    told = record.notices_in(note["notices"], shape) if "notices" in note else None
    for number, index in enumerate(np.ndindex(shape)):
        cells: dict[str, Any] = {name: values[index] for name, values in columns.items()}
        gain, (deep, *wide) = cells.pop(GAIN_KEY) or {}, psfs[index].tolist()
        size = cells.setdefault("blur_size", (wide[0] * wide[1]) ** 0.5 or None)
        for key, way in _WIDTHS.items():
            cells |= {f"{way}_{part}": value for part, value in (gain.get(key) or {}).items()}
        notices = told[number] if told and cells["reason"] else []
        reason = in_words(notices, steps) or cells["reason"]
        coarse = None if "undersampled" in codes_in(notices) else gain.get("undersampling")
        source = {None: None, 0: "own"}.get(cells.pop("pooled", None), "shared")
        if cells["verdict"] == "left alone":
            gain, size, deep, source = {}, None, None, None
        yield cells | {
            "kernel": source,
            "blur_size": size,
            "plane": " ".join(f"{letter}={at}" for letter, at in zip(letters, index, strict=True)),
            "reason": f"{reason} {coarse or ''}".strip(),
            "clipped_light": note.get("clipped", {}).get("light"),
            "blur_size_um": size * steps[0] if size and steps[0] else None,
            "blur_depth": deep or None,
            "blur_depth_um": deep * steps[1] if deep and steps[1] else None,
            "warnings": " ".join(note.get("warnings", ())),
        }


def write(folder: Path, rows: Sequence[Row]) -> tuple[list[Row], str]:
    """Add rows to the table. Return all of its rows, and a sentence that says where it is.

    A table that is another's, or is in use, is left alone.
    """
    obstacle = ""
    for number in range(1, _MAX_NAMES + 1):
        path = folder / f"{NAME}{f'_{number}' if number > 1 else ''}.csv"
        try:
            with drafts.locked(path):
                if (earlier := _earlier_rows(path)) is not None:
                    _write_rows(path, every := _merged(earlier, rows, folder))
                    return every, f"{obstacle}Each plane has a row in {path}"
        except OSError as error:
            cause = f"{path.name} cannot be written ({error.strerror})"
            obstacle = obstacle or f"{cause}; a spreadsheet may have it open. "
    return list(rows), f"{obstacle}Run the same command again for the table."


def finished_in(folder: Path) -> set[tuple[str, str]]:
    """Return the source and the place of each image whose result the folder holds."""
    with contextlib.suppress(OSError):
        rows = _earlier_rows(folder / f"{NAME}.csv") or []
        done = [row for row in rows if row["result"] and (folder / row["result"]).exists()]
        return {(row["source"], row["image"].removeprefix("/")) for row in done}
    return set()


def _merged(earlier: Sequence[Row], rows: Sequence[Row], folder: Path) -> list[Row]:
    """Return the rows of both runs. Those of a result give way only to those of a newer one."""
    sources = {row["source"] for row in rows}
    redone = {key for row in rows if "result" in row for key in _identities(row)}

    def stays(row: Row) -> bool:
        if row["result"] and redone & _identities(row):
            return False
        return row["source"] not in sources or bool(
            row["result"] and (folder / row["result"]).exists()
        )

    kept = list(filter(stays, earlier))
    # A failure to read a whole file has no place within it.
    done = {(row["source"], place) for row in kept for place in (row["image"], "")}
    return kept + [r for r in rows if "result" in r or (r["source"], r["image"]) not in done]


def _identities(row: Row) -> set[object]:
    """Return what an image is known by. Its result's name survives a move of the project."""
    return {(row["source"], row["image"]), stem_of(Path(row["result"]))}


def _write_rows(path: Path, rows: Sequence[Row]) -> None:
    with drafts.drafted(path) as (draft,), draft.open("w", **_TEXT) as file:
        writer = csv.DictWriter(file, COLUMNS, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(rows)


def _cell(value: object) -> object:
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(tuple("=+-@")) else value
    return f"{value:.4g}"


def _earlier_rows(path: Path) -> list[Row] | None:
    """Return None if the file is not a table of ours, which must then be left alone."""
    if not path.exists():
        return []
    with path.open(**_TEXT) as file, contextlib.suppress(csv.Error):
        reader = csv.DictReader(file, restval="")
        names = list(reader.fieldnames or ())
        if len(names) >= len(_FIRST_COLUMNS) and names == COLUMNS[: len(names)]:
            return list(reader)
    return None
