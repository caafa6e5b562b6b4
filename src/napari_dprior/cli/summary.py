"""What a batch did: a count of its verdicts, and a table with a row for each plane."""

import contextlib
import csv
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from napari_dprior import drafts
from napari_dprior.cli import console
from napari_dprior.cli.outputs import Outputs, real
from napari_dprior.formats.entry import NoImageError, cause_of

NAME = "dprior_summary"
FAILED, SKIPPED = "failed", "skipped"
_FINDINGS = ("verdict", "blur_kind", "blur_size", "probability_before", "probability_after")
_FIRST_COLUMNS = ["source", "image", "plane", *_FINDINGS, "reason", "result"]
"""Those of a table from an earlier release."""
_COLUMNS = [*_FIRST_COLUMNS, "clipped_light"]
_MOST_NAMES = 20
# With the mark at its start, Excel reads the file as UTF-8.
_TEXT: dict[str, Any] = {"encoding": "utf-8-sig", "newline": "", "errors": "backslashreplace"}


def label(source: Path, place: str) -> str:
    """Name an image for the console."""
    return f"{source} ({place})" if place else str(source)


def _in_words(note: dict[str, Any]) -> str:
    """Return one image's verdict, or the count of its planes' verdicts."""
    verdicts = Counter(np.ravel(note.get("verdict", "deconvolved")).tolist())
    if verdicts.total() > 1:
        return f"planes: {_counts(verdicts)}"
    return f"{next(iter(verdicts))}. {np.ravel(note.get('reason', ''))[0]}".strip()


class Summary:
    """Tells the outcome of each image on the console, and gathers them."""

    def __init__(self, folder: Path) -> None:
        self._folder = real(folder)
        self._rows: list[dict[str, Any]] = []
        self.inputs: Counter[str] = Counter()

    def add_result(self, job: Outputs, note: dict[str, Any] | None) -> None:
        """Note an image with its new record, or with None if it was done before."""
        outcome = _in_words(note) if note else "skipped, already done"
        console.say(f"{label(job.source, job.place)}: {outcome}")
        self.inputs["done" if note else "already done"] += 1
        note = note or job.earlier_record() or {}
        clipped = {"clipped_light": _cell(note["clipped"]["light"])} if "clipped" in note else {}
        shape = tuple(note.get("planes", np.shape(note.get("verdict", ""))))
        letters = note.get("plane_axes", "Q" * len(shape))
        given = {"verdict": "deconvolved"} | note
        columns = {
            k: np.broadcast_to(given[k], shape) for k in (*_FINDINGS, "reason") if k in given
        }
        # A leading dot keeps a name such as 1E5 or =A1 from being read as a number or a formula.
        result = f"./{job.path('deblurred').relative_to(self._folder).as_posix()}"
        for index in np.ndindex(shape):
            plane = " ".join(f"{letter}={at}" for letter, at in zip(letters, index, strict=True))
            found = {name: _cell(values[index].item()) for name, values in columns.items()}
            self._rows.append(
                _row(job.source, job.place) | found | clipped | {"plane": plane, "result": result}
            )

    def add_other(self, source: Path, place: str, state: str, reason: str) -> None:
        """Note an input that failed, or was passed over."""
        console.say(f"{label(source, place)}: {state}. {reason}", error=True)
        self.inputs[state] += 1
        self._rows.append(_row(source, place) | {"verdict": state, "reason": _cell(reason)})

    @contextlib.contextmanager
    def noting_errors(self, source: Path, place: str) -> Iterator[None]:
        """Let no error in one input stop the others."""
        try:
            yield
        except Exception as error:  # Lazy files can fail in any decoder, at any time.
            state = SKIPPED if isinstance(error, NoImageError) else FAILED
            self.add_other(source, place, state, cause_of(error))

    def write(self) -> str:
        """Write the table and say where. One that is another's, or is in use, is left alone."""
        obstacle = ""
        for number in range(1, _MOST_NAMES + 1):
            path = self._folder / f"{NAME}{f'_{number}' if number > 1 else ''}.csv"
            try:
                with drafts.locked(path):
                    if (earlier := _earlier_rows(path)) is not None:
                        self._write_over(path, earlier)
                        return f"{obstacle}Each plane has a row in {path}"
            except OSError as error:
                cause = f"{path.name} cannot be written ({error.strerror})"
                obstacle = obstacle or f"{cause}; a spreadsheet may have it open. "
        return f"{obstacle}Run the same command again for the table."

    def _write_over(self, path: Path, earlier: list[dict[str, str]]) -> None:
        """Keep the rows that earlier runs wrote for other images."""
        new = {row[key] for row in self._rows for key in ("source", "result") if key in row}
        with drafts.drafted(path) as (draft,), draft.open("w", **_TEXT) as file:
            writer = csv.DictWriter(file, _COLUMNS, extrasaction="ignore")
            writer.writeheader()
            writer.writerows(row for row in earlier if not {row["source"], row["result"]} & new)
            writer.writerows(self._rows)

    def __str__(self) -> str:
        planes = Counter(row["verdict"] for row in self._rows if "result" in row)
        return f"Inputs: {_counts(self.inputs)}." + f" Planes: {_counts(planes)}." * bool(planes)


def _row(source: Path, place: str) -> dict[str, Any]:
    return {"source": str(source), "image": place and f"/{place}"}


def _cell(value: object) -> object:
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(tuple("=+-@")) else value
    return f"{value:.4g}"


def _counts(counter: Counter[str]) -> str:
    return ", ".join(f"{count} {word}" for word, count in counter.most_common())


def _earlier_rows(path: Path) -> list[dict[str, str]] | None:
    """Return None if the file is not a table of ours, which must then be left alone."""
    if not path.exists():
        return []
    with path.open(**_TEXT) as file, contextlib.suppress(csv.Error):
        reader = csv.DictReader(file)
        if reader.fieldnames in (_FIRST_COLUMNS, _COLUMNS):
            return list(reader)
    return None
