"""``dprior_report.html``: one page that needs no other file, with pictures of every input."""

import base64
import contextlib
import functools
import io
import itertools
import json
import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import PIL.Image

from napari_dprior import drafts
from napari_dprior.arrays.sampling import Overview, box_around, whole
from napari_dprior.batch import table
from napari_dprior.batch.outputs import Outputs, stem_of
from napari_dprior.batch.processing import with_depth
from napari_dprior.io import imagej, kernel_file, protocol, reading, record
from napari_dprior.io.entry import Entry, cause_of
from napari_dprior.io.image import Image
from napari_dprior.io.kernel_file import Kernel
from napari_dprior.notices import codes_in, silenced
from napari_dprior.reports import methods, sections
from napari_dprior.reports.gain import GAIN_KEY

# In pixels: the crop, which is never shrunk, the part in which it is sought, and the pictures.
_CROP, _SEARCHED, _SIDE, _PSF_SIDE = 240, 1024, 240, 110
_MAX_CHANNELS, _PLANES_TRIED = 4, 9

Thumbnail = tuple[str, str, PIL.Image.Image]
"""The name of its channel, its caption, and the picture."""


def draw_thumbnails(job: Outputs, note: Mapping[str, Any], entry: Entry) -> list[Thumbnail]:
    """Return source, result and PSF in xy and xz, for each channel at the middle of any series."""
    with silenced():  # The run has given them already.
        source, result = imagej.in_true_values(entry.open()), reading.read(job.path("deblurred"))
        if note["options"].get("z_axis") is not None:
            source, result = with_depth(source), with_depth(result)
        return list(_thumbnails(source, result, _kernel(job, note)))


def _kernel(job: Outputs, note: Mapping[str, Any]) -> Kernel | None:
    with contextlib.suppress(ValueError):
        if note.get("kernel"):
            return protocol.load(job.record_path).kernel
        return kernel_file.read_kernel(job.path("kernel"))
    return None


def _thumbnails(source: Image, result: Image, kernel: Kernel | None) -> Iterator[Thumbnail]:
    steps = source.axis("Z").microns, source.axis("X").microns
    ratio = steps[0] / steps[1] if steps[0] and steps[1] else 1.0
    count = source.length("C")
    for channel in range(min(count, _MAX_CHANNELS)):
        name = source.channels[channel].name if len(source.channels) == count else ""
        name = name or (f"channel {channel}" if count > 1 else "")
        before, after = (
            _volume(one.array, one.letters, channel, one.samples.alpha) for one in (source, result)
        )
        for caption, picture in _sections(before, after, ratio):
            yield name, caption, picture
        if kernel is not None:
            letters = kernel.axes or ("Q" * kernel.values.ndim + "ZYX")[-kernel.values.ndim :]
            psf = _volume(kernel.values, letters, channel)
            for way, picture in sections.of_psf(psf, _PSF_SIDE, ratio).items():
                yield name, f"PSF, {way}", picture


def _volume(array: Any, letters: str, channel: int, alpha: bool = False) -> Any:
    """Return ``(z, y, x)``, unread. Colours are averaged."""
    if "S" in letters:
        colours = np.moveaxis(array, letters.index("S"), 0)
        array, letters = colours[: len(colours) - alpha].mean(0), letters.replace("S", "")
    index = [
        slice(None) if x in "ZYX" else min(channel, side - 1) if x == "C" else side // 2
        for x, side in zip(letters, array.shape, strict=True)
    ]
    kept = [x for x in letters if x in "ZYX"]
    volume = array[tuple(index)].transpose([kept.index(x) for x in "ZYX" if x in kept])
    return volume if "Z" in kept else volume[None]


def _sections(
    source: Any, result: Any, depth_ratio: float
) -> Iterator[tuple[str, PIL.Image.Image]]:
    """Cut both through the source's most detailed part. Each has its own contrast."""
    middle = tuple(side // 2 for side in source.shape[1:])
    searched = box_around(middle, (_SEARCHED,) * 2, whole(source.shape[1:]))
    depths = np.unique(np.linspace(0, len(source) - 1, _PLANES_TRIED + 2)[1:-1].round().astype(int))
    planes = np.nan_to_num(np.asarray(source[:, *searched][depths], float), posinf=0, neginf=0)
    best = int(planes.std((1, 2)).argmax())
    crop = Overview.of(planes[best][None]).most_detailed((_CROP,) * 2, whole(planes.shape[1:]))
    rows, columns = (
        slice(a.start + b.start, a.start + b.stop) for a, b in zip(searched, crop, strict=True)
    )
    row = rows.start + int(planes[best][crop].std(1).argmax())
    cuts = {"xy": np.s_[int(depths[best]), rows, columns], "xz": np.s_[:, row, columns]}
    zoom = _SIDE / max(planes[best][crop].shape)
    for way in ("xy", "xz")[: 1 + (len(source) > 1)]:
        for name, volume in (("before", source), ("after", result)):
            view = np.asarray(volume[cuts[way]])
            height = zoom * len(view) * (depth_ratio if way == "xz" else 1)
            size = zoom * view.shape[1], min(height, 2 * _SIDE)
            yield f"{name}, {way}", sections.picture(view, sections.limits_of(view), size)


NAME = "dprior_report"
_MARK = b'<meta name="generator" content="napari-dprior'
CACHE = ".dprior_pictures.json"
_PICTURE = re.compile(r"data:image/webp;base64,[A-Za-z0-9+/=]+")
# A result whose finest features keep this share of their width has gained nothing to speak of.
_NO_GAIN = 0.95
_MAX_ROWS = 24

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
        return self.rows if len(self.rows) <= _MAX_ROWS else (telling or self.rows)[:_MAX_ROWS]

    @property
    def figures_by_channel(self) -> list[tuple[str, list[Figure]]]:
        return [(name, list(row)) for name, row in itertools.groupby(self.figures, lambda f: f[0])]

    def raise_concern(self, urgency: int, text: str) -> None:
        self.urgency = max(self.urgency, urgency)
        self.concerns.append(text)


def draw_figures(job: Outputs, note: Mapping[str, Any], entry: Entry) -> list[Figure] | str:
    """Draw the pictures of one input, or say why they cannot be drawn."""
    try:
        made = draw_thumbnails(job, note, entry)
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
        loader = jinja2.PackageLoader("napari_dprior.batch", ".")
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
    widths = [gain["across"] for gain in np.ravel(note.get(GAIN_KEY, [])) if gain]
    if not doubted and any(w and w["result"] > _NO_GAIN * w["source"] for w in widths):
        card.raise_concern(1, "The finest features are no narrower than before.")
    if not doubted and widths and not any(widths):
        card.raise_concern(1, "It has no clear spots or filaments, so the gain is not known.")


def _as_url(picture: PIL.Image.Image) -> str:
    file = io.BytesIO()
    picture.save(file, "WEBP", quality=90)
    return f"data:image/webp;base64,{base64.b64encode(file.getvalue()).decode()}"
