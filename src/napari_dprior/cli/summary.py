"""What a batch did: a count of its verdicts, and a table with a row for each plane."""

import csv
import itertools
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from napari_dprior import drafts
from napari_dprior.cli.outputs import Outputs

NAME = "dprior_summary"
_FINDINGS = ("verdict", "blur_kind", "blur_size", "probability_before", "probability_after")
_COLUMNS = ["source", "image", "plane", *_FINDINGS, "reason", "result"]
# With the mark at its start, Excel reads the file as UTF-8.
_TEXT: dict[str, Any] = {"encoding": "utf-8-sig", "newline": "", "errors": "backslashreplace"}


def in_words(note: dict[str, Any]) -> str:
    """Return one image's verdict, or the count of its planes' verdicts."""
    verdicts = Counter(np.ravel(note.get("verdict", "deconvolved")).tolist())
    if verdicts.total() > 1:
        return f"planes: {_counts(verdicts)}"
    return f"{next(iter(verdicts))}. {np.ravel(note.get('reason', ''))[0]}".strip()


class Summary:
    """Gathers the outcome of each image."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.resolve()
        self._rows: list[dict[str, Any]] = []
        self.inputs: Counter[str] = Counter()

    def add_result(self, job: Outputs, note: dict[str, Any], state: str) -> None:
        self.inputs[state] += 1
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
                _row(job.source, job.place) | found | {"plane": plane, "result": result}
            )

    def add_other(self, source: Path, place: str, state: str, reason: str) -> None:
        """Note an input that failed, or was passed over."""
        self.inputs[state] += 1
        self._rows.append(_row(source, place) | {"verdict": state, "reason": _cell(reason)})

    def write(self) -> Path:
        """Write the table, keeping the rows that earlier runs wrote for other sources."""
        for number in itertools.count(1):
            path = self._folder / f"{NAME}{f'_{number}' * (number > 1)}.csv"
            if (earlier := _earlier_rows(path)) is not None:
                break
        sources = {row["source"] for row in self._rows}
        with drafts.drafted(path) as (draft,), draft.open("w", **_TEXT) as file:
            writer = csv.DictWriter(file, _COLUMNS, extrasaction="ignore")
            writer.writeheader()
            writer.writerows([row for row in earlier or () if row["source"] not in sources])
            writer.writerows(self._rows)
        return path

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
    with path.open(**_TEXT) as file:
        reader = csv.DictReader(file)
        return list(reader) if reader.fieldnames == _COLUMNS else None
