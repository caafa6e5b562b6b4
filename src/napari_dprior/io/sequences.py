"""Acquisitions that were saved with a plane, or a stack, to a file."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dask
import numpy as np

from napari_dprior.io import arrays, ndtiff, reading
from napari_dprior.io.arrays import ChangedError, file_stamp
from napari_dprior.io.entry import MAX_PLANES, Entry, FormatError, IncompleteError, check_shape
from napari_dprior.io.image import Axis, Channel, Image, even_step
from napari_dprior.notices import warn

_ORDER = "TZC"
# MetaXpress gives every file an identifier of its own.
_IDENTIFIER = re.compile(r"[0-9A-F]{8}(-[0-9A-F]{4}){3}-[0-9A-F]{12}$", re.IGNORECASE)
# Each scheme's first match in a name gives its indices. Only the first scheme of a list that
# matches is used.
_WHOLE_NAMES = (
    r"r\d\dc\d\df\d+p(?P<z>\d+)-ch(?P<c>\d+)sk(?P<t>\d+)",  # Harmony, whose c is a column.
    r"^img_(?P<t>\d{9})_.*_(?P<z>\d{3})$",  # Micro-Manager 1.4
)
_START = r"(?<![A-Za-z])"
_WORDS = (
    (_START + r"(?i:z|zs|zslice|slice|plane)[-_ ]?(?P<z>\d+)",),
    (_START + r"(?i:t|tp|time|timepoint|frame)[-_ ]?(?P<t>\d+)",),
    (
        _START + r"(?i:ch|channel)[-_ ]?(?P<c>\d+)",
        r"(?<=_)w(?P<c>\d[^_]*)",  # MetaMorph adds the channel's name.
        # A C that stands alone before two digits is a plate's row.
        r"(?<=>)C(?P<c>\d+)",
        _START + r"(?:c(?=\d)|C(?=\d{3}|\d+[ZT]<))(?P<c>\d+)",
    ),
)
# MetaXpress keeps projections in ZStep_0.
_FOLDERS = (r"^(?i:z|zstep(?!_0$))[-_]?(?P<z>\d+)$", r"^(?i:t|timepoint)[-_]?(?P<t>\d+)$")
_INDEX_WORDS = "z|zs|zslice|slice|plane|p|t|tp|time|timepoint|frame|sk|c|ch|channel|w"
_INDEX_WORD = rf"[-_ ]?(?:{_START}(?i:{_INDEX_WORDS})[-_ ]?)?"
_MAX_NAMED = 4


@dataclass(frozen=True)
class Sequence:
    """Files whose paths differ only in a z, channel or time index."""

    name: str
    folder: Path
    """The one that holds them all."""
    letters: str
    files: Mapping[tuple[int, ...], Path]
    """By their indices, in numeric order."""

    @property
    def first(self) -> Path:
        return next(iter(self.files.values()))

    def entry(self) -> Entry | None:
        """Return the joined image, or None if the files turn out to be images of their own."""
        # Numbers after a c or a t may also count samples, so such files must all be alike.
        looked_at = [self.first] if "Z" in self.letters else self.files.values()
        forms = {_form_of(path) for path in looked_at}
        if len(forms) > 1 or not (form := forms.pop()) or set(self.letters) & set(form[0]):
            return None
        return Entry(self._joined, tuple(self.files.values()))

    def _joined(self) -> Image:
        first, numbers = reading.read(self.first), self._complete_numbers()
        shape = (*map(len, numbers), *first.array.shape)
        check_shape(self.letters + first.letters, shape)
        form = first.array.shape, first.array.dtype
        import dask.array as da

        parts = [
            da.from_delayed(dask.delayed(_pixels)(path, file_stamp(path), form), *form)
            for path in self.files.values()
        ]
        array = da.stack(parts).reshape(shape)
        if not arrays.is_large(shape, array.dtype):
            array = array.compute(scheduler="synchronous")
        axes, channels = [], first.channels
        for letter in self.letters:
            step = None
            if letter == "Z" and first.z_position is not None:
                places = np.array([one.z_position for one in self._along("Z")], float)
                step = even_step(places * np.sign(places[-1] - places[0]))
            elif letter == "C":
                channels = tuple((*one.channels, Channel())[0] for one in self._along("C"))
            axes.append(Axis(letter, step, "µm" if step else ""))
        return replace(
            first, array=array, axes=(*axes, *first.axes), channels=channels, coarser=(), native={}
        )

    def _along(self, letter: str) -> Iterator[Image]:
        """Read the files that differ from the first in this index alone."""
        start, axis = next(iter(self.files)), self.letters.index(letter)
        for index, path in self.files.items():
            if index[:axis] == start[:axis] and index[axis + 1 :] == start[axis + 1 :]:
                yield reading.read(path)

    def _numbers(self) -> list[list[int]]:
        """Return the numbers that each index should take. Planes are evenly spaced."""
        numbers = [sorted(set(column)) for column in zip(*self.files, strict=True)]
        return [
            _evenly_spaced(own) if letter == "Z" else own
            for letter, own in zip(self.letters, numbers, strict=True)
        ]

    def _complete_numbers(self) -> list[list[int]]:
        numbers = self._numbers()
        absent = (index for index in itertools.product(*numbers) if index not in self.files)
        if count := math.prod(map(len, numbers)) - len(self.files):
            names = [
                " ".join(f"{x.lower()} {n}" for x, n in zip(self.letters, index, strict=True))
                for index in itertools.islice(absent, _MAX_NAMED)
            ]
            more = f", and {count - len(names)} more" if count > len(names) else ""
            raise IncompleteError(f"its files lack {', '.join(names)}{more}")
        if self.letters[0] == "T" and len(_evenly_spaced(numbers[0])) > len(numbers[0]):
            gap = next(n for n in _evenly_spaced(numbers[0]) if n not in numbers[0])
            warn(f"Its time points are not evenly numbered: there is no file for t {gap}.")
        return numbers


def is_thumbnail(path: Path) -> bool:
    """Tell the small previews that MetaMorph and Micro-Manager save beside their images."""
    return ndtiff.is_overview(path) or bool(
        re.search(r"_w\d[^_]*_thumb(_|$)|_s\d+_thumb$", _IDENTIFIER.sub("", path.stem))
    )


def found_among(paths: Iterable[Path], pattern: str | None = None) -> list[Sequence]:
    """Group files by the makers' usual schemes, or by a `pattern` with groups z, c and t."""
    schemes = None if pattern is None else _checked(pattern)
    groups: dict[Path, list[tuple[dict[str, str], Path]]] = defaultdict(list)
    for path in paths:
        if path.suffix.lower() in (*reading.TIFF_SUFFIXES, *reading.PHOTO_SUFFIXES):
            template, indices = _parsed(path, schemes)
            if indices:
                groups[template].append((indices, path))
    return [found for group in groups.items() for found in _sequences(*group)]


def _checked(pattern: str) -> list[str]:
    remedy = r"Give a regular expression with groups named z, c or t, such as '_(?P<z>\d+)$'."
    try:
        names = set(re.compile(pattern).groupindex)
    except re.error as error:
        raise ValueError(f"The pattern cannot be read ({error}). {remedy}") from error
    if pattern and not (names and names <= set("zct")):
        raise ValueError(f"The pattern's named groups are {sorted(names)}. {remedy}")
    return [pattern] if pattern else []


def _parsed(path: Path, schemes: list[str] | None) -> tuple[Path, dict[str, str]]:
    """Return a path with a mark such as ``<Z>`` for each index, and the indices."""
    indices: dict[str, str] = {}

    def marked(text: str, choices: Iterable[str]) -> str:
        match = next(filter(None, (re.search(scheme, text) for scheme in choices)), None)
        if match is None:
            return text
        for name in sorted(match.groupdict(), key=match.start, reverse=True):
            if (match[name] or "")[:1].isdecimal() and name.upper() not in indices:
                indices[name.upper()] = match[name]
                text = f"{text[: match.start(name)]}<{name.upper()}>{text[match.end(name) :]}"
        return text

    name, folders = _IDENTIFIER.sub("", reading.name_of(path)), list(path.parent.parts)
    name = marked(name, _WHOLE_NAMES if schemes is None else schemes)
    if schemes is None:
        for choices in () if indices else _WORDS:
            name = marked(name, choices)
        folders[-2:] = [marked(folder, _FOLDERS) for folder in folders[-2:]]
    return Path(*folders, name + path.suffix.lower()), indices


def _sequences(template: Path, files: list[tuple[dict[str, str], Path]]) -> Iterator[Sequence]:
    letters = "".join(x for x in _ORDER if len({own.get(x) for own, _ in files}) > 1)
    by_index = {tuple(_number(own[x]) for x in letters): path for own, path in files}
    if not letters or len(by_index) < len(files):
        return
    name, folder = template.stem, files[0][1].parent
    for letter, text in files[0][0].items():
        if letter in letters:  # A varying index goes, with the word before it.
            name = re.sub(f"{_INDEX_WORD}<{letter}>", "", name)
        name = name.replace(f"<{letter}>", text)
    while not all(path.is_relative_to(folder) for _, path in files):
        folder = folder.parent
    found = Sequence(
        name.strip("-_ .") or folder.name, folder, letters, dict(sorted(by_index.items()))
    )
    if "C" not in letters or len(files) == math.prod(map(len, found._numbers())):
        yield found
        return
    # Channels may be taken in different planes, or at different times.
    for channel in sorted({own["C"] for own, _ in files}):
        yield from _sequences(template, [pair for pair in files if pair[0]["C"] == channel])


def _number(text: str) -> int:
    return int(re.split(r"\D", text)[0])


def _evenly_spaced(numbers: list[int]) -> list[int]:
    step = math.gcd(*np.diff(numbers).tolist())
    return list(range(numbers[0], numbers[-1] + 1, step)[: MAX_PLANES + 1])


def _form_of(path: Path) -> tuple[str, tuple[int, ...], Any] | None:
    """Return the axes, the shape and the type of a file that holds one image and needs no other."""
    try:
        found = [(entry.members, entry.open()) for entry in reading.entries(path)]
    except ValueError:
        return None  # It is read again on its own, which says why it fails.
    if len(found) != 1 or len(found[0][0]) > 1:
        return None
    image = found[0][1]
    return image.letters, image.array.shape, image.array.dtype


def _pixels(path: Path, known: tuple[int, int] | None, form: tuple[tuple[int, ...], Any]) -> Any:
    if file_stamp(path) != known:
        raise ChangedError(path)
    try:
        array = reading.read(path).array
    except FormatError as error:
        raise FormatError(f"Its file {path.name} fails. {error}") from error
    if (array.shape, array.dtype) != form:
        raise FormatError(
            f"Its file {path.name} holds {array.shape} of {array.dtype}, and the first {form[0]} "
            f"of {form[1]}. Move it away, or take each file alone with --pattern ''."
        )
    return np.asarray(array)
