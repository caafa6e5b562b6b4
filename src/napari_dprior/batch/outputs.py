"""Where each input's results go, and how they appear without harming what is there.

A result's JSON record is put in place first. It claims the name for one source, so a later
run can tell its own unfinished work from another file's results. It lists the files that it owns,
and no other file is ever replaced.
"""

import contextlib
import functools
import itertools
import json
import os
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

from napari_dprior import drafts
from napari_dprior.io import reading
from napari_dprior.io.image import Image
from napari_dprior.io.sequences import Sequence
from napari_dprior.io.tiff_writing import suffix_for

PARTS = ("deblurred", "kernel", "activation", "residual")


@dataclass(frozen=True)
class Outputs:
    """The files for one source."""

    source: Path
    place: str
    """The image's place in its source, if that holds several."""
    stem: Path
    sequence: Sequence | None = None
    """The files that are read as one, of which `source` is the first."""
    field: str = ""
    """Its row, column and field, if the source is a plate. The results then form plates too."""

    @property
    def record_path(self) -> Path:
        return self.stem.with_name(f"{self.stem.name}_deblurred.json")

    def candidates(self, part: str) -> list[Path]:
        """Return each name that a part can have. The first is also that of earlier releases."""
        in_zarr = part != "kernel" and reading.is_zarr(self.source)
        loose = [self._named(part, end) for end in ([".zarr"] if in_zarr else [".tif", ".ome.tif"])]
        return [*loose, plate / self.field] if (plate := self.plate(part)) else loose

    def plate(self, part: str) -> Path | None:
        """Return the plate that holds a part, if one does."""
        name = f"{self.stem.name.removesuffix(f'_{self.place}')}_{part}.zarr"
        return self.stem.with_name(name) if self.field and part != "kernel" else None

    def path(self, part: str) -> Path:
        """Return where the earlier record has put a part."""
        listed = (self.earlier_record() or {}).get("files", ())
        paths = self.candidates(part)
        return next((path for path in paths if _ending(path) in listed), paths[0])

    def new_path(self, part: str, picture: Image) -> Path:
        """Return where a part is to be written."""
        last = self.candidates(part)[-1]
        return last if is_store(last) else self._named(part, suffix_for(picture))

    @property
    def all_paths(self) -> list[Path]:
        return [self.record_path, *(path for part in PARTS for path in self.candidates(part))]

    def _named(self, part: str, suffix: str) -> Path:
        return self.stem.with_name(f"{self.stem.name}_{part}{suffix}")

    @property
    def origin(self) -> dict[str, str]:
        """The fields of a record that name its source, also after the project has been moved."""
        fields = {"source": str(self.source)} | ({"place": self.place} if self.place else {})
        with contextlib.suppress(ValueError):  # No relative path leads to another drive.
            fields["relative_source"] = Path(
                os.path.relpath(self.source, self.stem.parent)
            ).as_posix()
        return fields

    def earlier_record(self) -> dict[str, Any] | None:
        return _record_at(self.record_path)

    def discard_abandoned(self) -> None:
        """Remove the drafts that a killed run left. The name must be claimed."""
        for path in self.all_paths:
            drafts.discard_abandoned(path)

    def owned_parts(self) -> list[str]:
        """Return the parts that the earlier record claims."""
        earlier = self.earlier_record()
        return [part for part in PARTS if earlier and _claims(earlier, self.path(part), part)]

    def foreign_files(self, parts: Collection[str]) -> list[Path]:
        """Return the files in the way of these parts that no record claims."""
        owned = self.owned_parts()
        paths = [path for part in parts if part not in owned for path in self.candidates(part)]
        used = filter(None, map(self.plate, parts))
        paths += [plate for plate in used if _plate_source(plate) != self.source.name]
        paths += [] if self.earlier_record() else [self.record_path]
        return [path for path in paths if os.path.lexists(path)]


class Names:
    """Gives each image a name that no other has, now or from before, and no input has."""

    def __init__(self, folder: Path, inputs: Iterable[Path], say: Callable[[str], None]) -> None:
        self._folder, self._say = real(folder), say
        self._taken = {str(name).casefold() for path in inputs for name in (path, real(path))}

    @contextlib.contextmanager
    def claimed(
        self,
        source: Path,
        subfolder: Path,
        place: str,
        has_same_data: Callable[[dict[str, Any]], bool],
        sequence: Sequence | None = None,
        field: str = "",
    ) -> Iterator[Outputs]:
        """Yield an image's outputs, and keep other runs away from them meanwhile."""
        name = sequence.name if sequence else reading.name_of(source)
        (self._folder / subfolder).mkdir(parents=True, exist_ok=True)
        for number in itertools.count(1):
            count = str(number) * (number > 1)
            words = (name, count, place) if field else (name, place, count)
            stem = self._folder / subfolder / "_".join(filter(None, words))
            outputs = Outputs(source, place, stem, sequence, field)
            if (names := {str(path).casefold() for path in outputs.all_paths}) & self._taken:
                continue
            waiting = f"{source}: waiting for another run that writes {stem.name}"
            with drafts.locked(outputs.record_path, functools.partial(self._say, waiting)):
                earlier = outputs.earlier_record()
                if earlier is None or _is_for(earlier, outputs, has_same_data):
                    self._taken |= names
                    outputs.discard_abandoned()
                    yield outputs
                    return


def is_result(path: Path) -> bool:
    """Tell whether an earlier run wrote this file."""
    name, _, part = reading.name_of(path).rpartition("_")
    if part in PARTS and _plate_source(path):
        return True
    if path.name.endswith("_deblurred.json") and _record_at(path):
        return True
    note = _record_at(path.with_name(f"{name}_deblurred.json")) if part in PARTS else None
    return note is not None and _claims(note, path, part)


def is_store(result: Path) -> bool:
    """Tell whether a result is OME-Zarr, be it alone or in a plate."""
    return _split(result)[0].suffix == ".zarr"


def stem_of(result: Path) -> Path:
    """Return the `Outputs.stem` of a result."""
    file, field = _split(result)
    return file.with_name("_".join([file.name.rpartition("_")[0], *field]))


def _split(result: Path) -> tuple[Path, tuple[str, ...]]:
    """Return the file or the store, and the place in it if that is a plate."""
    in_plate = len(result.parents) > 2 and result.parents[2].suffix == ".zarr" and not result.suffix
    return (result.parents[2], result.parts[-3:]) if in_plate else (result, ())


def _plate_source(path: Path) -> str | None:
    if not reading.is_zarr(path):
        return None
    from napari_dprior.io import ome_zarr

    with contextlib.suppress(Exception):  # A damaged store is no plate of ours.
        return ome_zarr.source_of_plate(path)
    return None


def real(path: Path) -> Path:
    """Follow links. Unlike `Path.resolve`, this does not fail on a loop."""
    return Path(os.path.realpath(path))


def own_path(path: Path) -> Path:
    """Return an absolute path that keeps a link's own name, which is the one that users know."""
    return real(path) if path.name in ("", "..") else real(path.parent) / path.name


def _record_at(path: Path) -> dict[str, Any] | None:
    try:
        found = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    return found if isinstance(found, dict) and {"source", "request"} <= set(found) else None


def listed(paths: Iterable[Path]) -> list[str]:
    """Return a record's `files`. They leave out the stem, so results can be renamed together."""
    return list(map(_ending, paths))


def _ending(path: Path) -> str:
    file, field = _split(path)
    return "/".join([file.name.rpartition("_")[2], *field])


def _claims(note: dict[str, Any], path: Path, part: str) -> bool:
    if "files" in note:
        return _ending(path) in note["files"]
    if path.name.endswith(".ome.tif"):
        return False
    if "parts" in note:
        return part in note["parts"]
    # Earlier releases listed no parts. Only the residual was optional, and it carries the record.
    if part != "residual":
        return part == "deblurred" or "verdict" in note
    with contextlib.suppress(ValueError):
        return (reading.read(path).record or {}).get("source") == note["source"]
    return False


def _is_for(
    earlier: dict[str, Any], job: Outputs, has_same_data: Callable[[dict[str, Any]], bool]
) -> bool:
    """Tell whether a record is that of the job's image, wherever its file has been moved."""
    if earlier.get("place", "") != job.place:
        return False
    own = job.origin
    if any(key in own and earlier.get(key) == own[key] for key in ("source", "relative_source")):
        return True
    return PureWindowsPath(earlier["source"]).name == job.source.name and has_same_data(earlier)
