"""``dprior_report.html``: one page that needs no other file, with pictures of every input."""

import contextlib
import functools
import itertools
import json
import re
import zlib
from base64 import b64encode
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from napari_dprior import drafts
from napari_dprior.batch import table
from napari_dprior.batch.figures import Figure
from napari_dprior.batch.outputs import Outputs, stem_of
from napari_dprior.io import record
from napari_dprior.notices import DEBLURRED, DECONVOLVED, LEFT_ALONE, codes_in
from napari_dprior.reports import methods
from napari_dprior.reports.gain import GAIN_KEY

NAME = "dprior_report"
_MARK = b'<meta name="generator" content="napari-dprior'
CACHE = ".dprior_pictures.json"
_PICTURE = re.compile(r"data:image/webp;base64,[A-Za-z0-9+/=]+")
# A result whose finest features keep this share of their width has gained nothing to speak of.
_NO_GAIN = 0.95
_MAX_ROWS = 24
# The page's policy lets this script alone run.
_SLIDER = (
    'addEventListener("input", ({ target }) => '
    'target.previousElementSibling.style.setProperty("--split", target.value + "%"));'
)


@dataclass
class Card:
    """One input. The more `urgency`, the earlier it comes."""

    source: Path
    place: str
    rows: Sequence[table.Row]
    urgency: int = 0
    concerns: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    note: Mapping[str, Any] | None = None
    stamp: str = ""
    figures: list[Figure] = field(default_factory=list)

    @property
    def name(self) -> str:
        """Relative to the input that the user gave, since the page gets passed on."""
        return str(self.rows[0].get("name") or self.source.name).removeprefix("./")

    @property
    def verdicts(self) -> str:
        counts = Counter(row["verdict"] for row in self.rows).most_common()
        return ", ".join(f"{n} {word}" if len(self.rows) > 1 else word for word, n in counts)

    @property
    def shown_rows(self) -> Sequence[table.Row]:
        """Of a long series, those that were measured or not restored."""
        telling = [r for r in self.rows if r.get("width_unit") or r["verdict"] == "unreliable"]
        return self.rows if len(self.rows) <= _MAX_ROWS else (telling or self.rows)[:_MAX_ROWS]

    @property
    def figures_by_channel(self) -> list[tuple[str, list[Figure]]]:
        return [
            (name, list(row)) for name, row in itertools.groupby(self.figures, lambda f: f.channel)
        ]

    @property
    def is_changed(self) -> bool:
        return any(map(self.was_changed, self.rows))

    def was_changed(self, row: table.Row) -> bool:
        is_forced = bool(self.note and self.note["options"].get("force"))
        return row["verdict"] in (DEBLURRED, DECONVOLVED) or (
            is_forced and row["verdict"] != LEFT_ALONE
        )

    def raise_concern(self, urgency: int, text: str) -> None:
        self.urgency = max(self.urgency, urgency)
        self.concerns.append(text)


class Page:
    """Gathers pictures during a run, and keeps them in a hidden file for the next."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._failures: dict[str, str] = {}

    @functools.cached_property
    def path(self) -> Path:
        """A page that is another's is left alone."""
        names = (
            f"{NAME}{f'_{number}' if number > 1 else ''}.html" for number in itertools.count(1)
        )
        return next(path for name in names if _is_free(path := self._folder / name))

    @functools.cached_property
    def _figures(self) -> dict[str, list[Figure]]:
        return _figures_in(self._folder)

    def has_pictures(self, job: Outputs) -> bool:
        """Tell whether the page shows a result as it is now."""
        return (path := job.path("deblurred")).exists() and self._stamp(path) in self._figures

    def add_pictures(self, job: Outputs, figures: list[Figure] | str) -> None:
        """Keep a result's pictures, or the reason why it has none."""
        stamp = self._stamp(job.path("deblurred"))
        if isinstance(figures, str):
            self._failures[stamp] = figures
        else:
            self._figures[stamp] = figures

    def write(self, rows: Sequence[table.Row]) -> None:
        """Write the page for all the rows of the table."""
        by_image = defaultdict(list)
        for row in rows:
            by_image[row["source"], row["image"], row.get("result", "")].append(row)
        loader = jinja2.PackageLoader("napari_dprior.batch", ".")
        environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
        environment.filters["without_folders"] = record.without_folders
        with drafts.locked(self.path), drafts.drafted(self.path) as (draft,):
            self._figures.update(_figures_in(self._folder))  # Another run may share the folder.
            cards = list(map(self._card, by_image.values()))
            text = environment.get_template("report.html.jinja").render(
                folder=self._folder.name,
                script=_SLIDER,
                script_hash=f"sha256-{b64encode(sha256(_SLIDER.encode()).digest()).decode()}",
                version=record.VERSION,
                cards=sorted(cards, key=lambda card: (-card.urgency, str(card.source), card.place)),
                methods=methods.paragraphs([card.note for card in cards if card.note]),
            )
            draft.write_text(text, "utf-8", "backslashreplace")
            with drafts.drafted(self._folder / CACHE) as (cache,):
                cache.write_text(json.dumps({c.stamp: c.figures for c in cards if c.figures}))

    def _stamp(self, result: Path) -> str:
        """Return a name that changes with the result, and not when the folder is moved."""
        name = result.relative_to(self._folder).as_posix().encode(errors="replace")
        return f"{zlib.crc32(name):x}-{result.stat().st_mtime_ns:x}"

    def _card(self, rows: Sequence[table.Row]) -> Card:
        card = Card(Path(rows[0]["source"]), rows[0]["image"].removeprefix("/"), rows)
        if not (result := rows[0].get("result")):
            card.urgency = 3 if rows[0]["verdict"] == "failed" else -1
            return card
        path = self._folder / result
        job = Outputs(card.source, card.place, stem_of(path))
        if not ((note := job.earlier_record()) and "options" in note and path.exists()):
            card.raise_concern(2, "The result or its record is no longer in this folder.")
            return card
        card.note, card.stamp = note, self._stamp(path)
        _find_concerns(card, note)
        card.figures = self._figures.get(card.stamp, [])
        if not card.figures:
            why = self._failures.get(card.stamp, "Run its command again for them.")
            card.concerns.append(f"There are no pictures. {why}")
        return card


def _is_free(path: Path) -> bool:
    if not path.is_file():
        return not path.exists()
    with path.open("rb") as file:
        return _MARK in file.read(1000)


def _figures_in(folder: Path) -> dict[str, list[Figure]]:
    """Return an earlier run's pictures by their stamps, which saves reading every image again."""
    with contextlib.suppress(OSError, ValueError, TypeError, AttributeError):
        kept = json.loads((folder / CACHE).read_bytes()).items()
        found = {stamp: [Figure(*one) for one in own] for stamp, own in kept}
        return {stamp: [one for one in own if _is_embedded(one)] for stamp, own in found.items()}
    return {}


def _is_embedded(figure: Figure) -> bool:
    return all(map(_PICTURE.fullmatch, figure.pictures))


def _find_concerns(card: Card, note: Mapping[str, Any]) -> None:
    verdicts = {row["verdict"] for row in card.rows}
    if doubted := " or ".join(sorted(verdicts - {"deblurred", "deconvolved", "left alone"})):
        fate = "restored by force" if note["options"].get("force") else "left as recorded"
        card.raise_concern(
            2 if "unreliable" in verdicts else 1, f"What was judged {doubted} was {fate}."
        )
    if "own_kernel" in (codes := codes_in(note.get("notices"))):
        card.raise_concern(1, "A blur differs from that of the others, so it has its own kernel.")
    for warning in note.get("warnings", ()):
        if warning in note.get("routine_warnings", ()):
            card.remarks.append(warning)
        else:
            card.raise_concern(1, warning)
    if codes & {"contradicted", "at_bound"}:
        card.raise_concern(1, "The optics should be checked; see the reason below.")
    widths = [gain["across"] for gain in np.ravel(note.get(GAIN_KEY, [])) if gain]
    if not doubted and any(w and w["result"] > _NO_GAIN * w["source"] for w in widths):
        card.raise_concern(1, "The finest features are no narrower than before.")
    if not doubted and widths and not any(widths):
        card.remarks.append("It has no clear spots or filaments, so the gain is not known.")
