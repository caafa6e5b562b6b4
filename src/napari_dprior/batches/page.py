"""``dprior_report.html``: one page that needs no other file, with every input of the table."""

import base64
import contextlib
import functools
import io
import itertools
import json
import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import PIL.Image

from napari_dprior import drafts
from napari_dprior.batches import table, thumbnails
from napari_dprior.batches.outputs import Outputs, stem_of
from napari_dprior.formats import record
from napari_dprior.formats.entry import Entry, cause_of
from napari_dprior.reports import gain_records, methods
from napari_dprior.wording import codes_in

NAME = "dprior_report"
_MARK = b'<meta name="generator" content="napari-dprior'
CACHE = ".dprior_pictures.json"
_PICTURE = re.compile(r"data:image/webp;base64,[A-Za-z0-9+/=]+")
# A result whose finest features keep this share of their width has gained nothing to speak of.
_NO_GAIN = 0.95
_MOST_ROWS = 24

Figure = tuple[str, str, str]
"""The name of its channel, its caption, and the picture as a data URL."""


@dataclass
class Card:
    """One input. The more `urgency`, the earlier it comes."""

    source: Path
    place: str
    rows: Sequence[table.Row]
    urgency: int = 0
    concerns: list[str] = field(default_factory=list)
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
        return self.rows if len(self.rows) <= _MOST_ROWS else (telling or self.rows)[:_MOST_ROWS]

    @property
    def figures_by_channel(self) -> list[tuple[str, list[Figure]]]:
        return [(name, list(row)) for name, row in itertools.groupby(self.figures, lambda f: f[0])]

    def raise_concern(self, urgency: int, text: str) -> None:
        self.urgency = max(self.urgency, urgency)
        self.concerns.append(text)


def figures_of(job: Outputs, note: Mapping[str, Any], entry: Entry) -> list[Figure] | str:
    """Draw the pictures of one input, or say why they cannot be drawn."""
    try:
        made = thumbnails.of_result(job, note, entry)
    except Exception as error:  # The result may have been edited, and any decoder can fail.
        return cause_of(error)
    return [(channel, caption, _as_url(picture)) for channel, caption, picture in made]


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
        loader = jinja2.PackageLoader("napari_dprior.batches", ".")
        environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
        environment.filters["without_folders"] = record.without_folders
        with drafts.locked(self.path), drafts.drafted(self.path) as (draft,):
            self._figures.update(_figures_in(self._folder))  # Another run may share the folder.
            cards = list(map(self._card, by_image.values()))
            text = environment.get_template("report.html.jinja").render(
                folder=self._folder.name,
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
        return {
            stamp: [(name, caption, url) for name, caption, url in own if _PICTURE.fullmatch(url)]
            for stamp, own in json.loads((folder / CACHE).read_bytes()).items()
        }
    return {}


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
        card.raise_concern(1, warning)
    if codes & {"contradicted", "at_bound"}:
        card.raise_concern(1, "The optics should be checked; see the reason below.")
    widths = [gain["across"] for gain in np.ravel(note.get(gain_records.KEY, [])) if gain]
    if not doubted and any(w and w["result"] > _NO_GAIN * w["source"] for w in widths):
        card.raise_concern(1, "The finest features are no narrower than before.")
    if not doubted and widths and not any(widths):
        card.raise_concern(1, "It has no clear spots or filaments, so the gain is not known.")


def _as_url(picture: PIL.Image.Image) -> str:
    file = io.BytesIO()
    picture.save(file, "WEBP", quality=90)
    return f"data:image/webp;base64,{base64.b64encode(file.getvalue()).decode()}"
