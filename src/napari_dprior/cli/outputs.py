"""Where each input's results go, and how they appear without harming what is there.

A result's JSON record is put in place first. It claims the name for one source, so a later
run can tell its own unfinished work from another file's results.
"""

import itertools
import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_dprior.formats.reading import is_zarr

PARTS = ("deblurred", "kernel", "activation", "residual")


@dataclass(frozen=True)
class Outputs:
    """The files for one source."""

    source: Path
    place: str
    """The image's place in its source, if that holds several."""
    stem: Path

    @property
    def record_path(self) -> Path:
        return self.stem.with_name(f"{self.stem.name}_deblurred.json")

    def path(self, part: str) -> Path:
        suffix = ".zarr" if part != "kernel" and is_zarr(self.source) else ".tif"
        return self.stem.with_name(f"{self.stem.name}_{part}{suffix}")

    def earlier_record(self) -> dict[str, Any] | None:
        try:
            found = json.loads(self.record_path.read_text("utf-8"))
        except (OSError, ValueError):
            return None
        return found if isinstance(found, dict) else None


class Names:
    """Gives each image a name that no other has, now or from before, and no input has."""

    def __init__(self, folder: Path, inputs: Iterable[Path]) -> None:
        self._folder = folder.resolve()
        self._taken = {str(path).casefold() for path in inputs}

    def assign(self, source: Path, subfolder: Path, place: str) -> Outputs:
        name = source.stem[:-4] if source.stem.lower().endswith(".ome") else source.stem
        name = f"{name}_{place}" if place else name
        for number in itertools.count(1):
            stem = self._folder / subfolder / (name if number == 1 else f"{name}_{number}")
            outputs = Outputs(source, place, stem)
            paths = {str(p).casefold() for p in (outputs.record_path, *map(outputs.path, PARTS))}
            earlier = outputs.earlier_record() or {"place": place}
            owner = earlier.get("source", str(source)), earlier.get("place", "")
            if owner == (str(source), place) and not paths & self._taken:
                break
        self._taken |= paths
        return outputs


def is_result(path: Path) -> bool:
    """Tell whether an earlier run wrote this file."""
    name, _, part = path.stem.rpartition("_")
    return part in PARTS and path.with_name(f"{name}_deblurred.json").exists()
