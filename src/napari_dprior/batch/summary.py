"""What a batch did: each image's outcome as it comes, and at the end a table and a page."""

import contextlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_dprior.batch import page, table
from napari_dprior.batch.outputs import Outputs, real
from napari_dprior.io.entry import NoImageError, cause_of
from napari_dprior.notices import warnings_to
from napari_dprior.progress import CancelledError
from napari_dprior.reports import gain


@dataclass(frozen=True)
class Conclusion:
    """What became of one image."""

    source: Path
    place: str
    verdict: str
    """In a word or a few."""
    details: str
    result: Path | None = None


class Listener:
    """It ignores everything, until a subclass does otherwise."""

    def say(self, line: str, *, error: bool = False) -> None:
        """Take a line about one image."""

    def announce(self, line: str, *, error: bool = False) -> None:
        """Take a line about the whole batch."""
        self.say(f"dprior: {line}", error=error)

    def warn(self, subject: object, message: str) -> None:
        """Take a warning about a file."""
        self.say(f"{subject}: warning: {message}", error=True)

    def concluded(self, outcome: Conclusion) -> None:
        """Learn what became of an image."""

    def reported(self, page: Path) -> None:
        """Learn where the report was written."""

    @contextlib.contextmanager
    def notices(self, subject: object) -> Iterator[list[str]]:
        """Say each warning once, under the name of what it is about, and yield a list of them."""
        heard: list[str] = []

        def notify(message: str) -> None:
            if message not in heard:
                heard.append(message)
                self.warn(subject, message)

        with warnings_to(notify):
            yield heard


FAILED, SKIPPED = "failed", "skipped"


def label(source: Path, place: str) -> str:
    """Name an image for the console."""
    return f"{source} ({place})" if place else str(source)


class Summary:
    """Tells the outcome of each image to the listener, and gathers them."""

    def __init__(self, folder: Path, listener: Listener) -> None:
        self._folder, self.listener = real(folder), listener
        self._rows: list[table.Row] = []
        self.inputs: Counter[str] = Counter()
        self.page = page.Page(self._folder)
        self.subfolders: dict[Path, Path] = {}
        """Where each source lies within the input that the user gave."""

    def add_result(self, job: Outputs, note: dict[str, Any] | None) -> None:
        """Note an image with its new record, or with None if it was done before."""
        is_new, note = note is not None, note or job.earlier_record() or {}
        self.inputs["done" if is_new else "already done"] += 1
        cells = list(table.cells_of(note))
        # A leading dot keeps a name such as 1E5 or =A1 from being read as a number or a formula.
        result = f"./{job.path('deblurred').relative_to(self._folder).as_posix()}"
        self._rows += [self._row(job.source, job.place, **one, result=result) for one in cells]
        verdicts = Counter(one["verdict"] for one in cells)
        verdict = _counts(verdicts) if len(cells) > 1 else cells[0]["verdict"]
        lines = gain.describe_gains(
            note, [one["reason"] for one in cells], [one["plane"] for one in cells]
        )
        outcome = f"planes: {verdict}" if len(cells) > 1 else f"{verdict}."
        outcome = ("\n  " if len(cells) > 1 else " ").join([outcome, *lines])
        self.listener.say(
            f"{label(job.source, job.place)}: {outcome if is_new else 'skipped, already done'}"
        )
        details = "\n".join([*lines, *note.get("warnings", ())])
        self.listener.concluded(
            Conclusion(job.source, job.place, verdict, details, job.path("deblurred"))
        )

    def add_other(self, source: Path, place: str, state: str, reason: str) -> None:
        """Note an input that failed, or was passed over."""
        self.listener.say(f"{label(source, place)}: {state}. {reason}", error=True)
        self.listener.concluded(Conclusion(source, place, state, reason))
        self.inputs[state] += 1
        self._rows.append(self._row(source, place, verdict=state, reason=reason))

    @property
    def rows(self) -> list[table.Row]:
        """Those of this run, each with every column."""
        return [{name: row.get(name, "") for name in table.COLUMNS} for row in self._rows]

    def _row(self, source: Path, place: str, **cells: object) -> table.Row:
        name = (self.subfolders.get(source, Path()) / source.name).as_posix()
        return table.row_of(source, place, name=f"./{name}", **cells)

    @contextlib.contextmanager
    def noting_errors(self, source: Path, place: str) -> Iterator[None]:
        """Let no error in one input stop the others."""
        try:
            yield
        except CancelledError:
            raise
        except Exception as error:  # Lazy files can fail in any decoder, at any time.
            state = SKIPPED if isinstance(error, NoImageError) else FAILED
            self.add_other(source, place, state, cause_of(error))

    def write(self) -> None:
        """Write the table and the page, and say where."""
        rows, where = table.write(self._folder, self._rows)
        self.listener.announce(f"{self} {where}")
        try:
            self.page.write(rows)
            self.listener.reported(self.page.path)
            self.listener.announce(f"The pictures and the methods are in {self.page.path}")
        except OSError as error:
            cause = f"The report cannot be written ({error.strerror})"
            self.listener.announce(f"{cause}. Run the same command again for it.", error=True)

    def __str__(self) -> str:
        planes = Counter(row["verdict"] for row in self._rows if "result" in row)
        return f"Inputs: {_counts(self.inputs) or 'none'}." + f" Planes: {_counts(planes)}." * bool(
            planes
        )


def _counts(counter: Counter[str]) -> str:
    return ", ".join(f"{count} {word}" for word, count in counter.most_common())
