"""Where each input's results go, and how they appear without harming what is there.

A result's JSON record is put in place first. It claims the name for one source, so a later
run can tell its own unfinished work from another file's results.
"""

import itertools
import json
import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_dprior.formats import ome_zarr

PARTS = ("deblurred", "kernel", "activation", "residual")


@dataclass(frozen=True)
class Outputs:
    """The files for one source."""

    source: Path
    stem: Path

    @property
    def record_path(self) -> Path:
        return self.stem.with_name(f"{self.stem.name}_deblurred.json")

    def path(self, part: str) -> Path:
        suffix = ".zarr" if part != "kernel" and ome_zarr.is_zarr(self.source) else ".tif"
        return self.stem.with_name(f"{self.stem.name}_{part}{suffix}")

    def earlier_record(self) -> dict[str, Any] | None:
        try:
            found = json.loads(self.record_path.read_text("utf-8"))
        except (OSError, ValueError):
            return None
        return found if isinstance(found, dict) else None


def assign(sources: Iterable[tuple[Path, Path]], folder: Path) -> list[Outputs]:
    """Give each (source, subfolder) a name that no other source has, now or from before."""
    sources = list({source.resolve(): subfolder for source, subfolder in sources}.items())
    taken = {str(source).casefold() for source, _ in sources}
    assigned = []
    for source, subfolder in sources:
        name = source.stem[:-4] if source.stem.lower().endswith(".ome") else source.stem
        for number in itertools.count(1):
            stem = folder.resolve() / subfolder / (name if number == 1 else f"{name}_{number}")
            outputs = Outputs(source, stem)
            paths = {str(p).casefold() for p in (outputs.record_path, *map(outputs.path, PARTS))}
            owner = (outputs.earlier_record() or {}).get("source", str(source))
            if owner == str(source) and not paths & taken:
                break
        taken |= paths
        assigned.append(outputs)
    return assigned


def is_result(path: Path) -> bool:
    """Tell whether an earlier run wrote this image."""
    name, _, part = path.stem.rpartition("_")
    return part in PARTS and path.with_name(f"{name}_deblurred.json").exists()


def draft_of(path: Path) -> Path:
    """Return the hidden name under which a file is written."""
    return path.with_name(f".{path.name}.partial")


def publish(path: Path) -> None:
    """Give a finished draft its name."""
    if path.is_dir():  # A folder cannot be replaced in one step.
        old = path.with_name(f".{path.name}.old")
        discard(old)
        path.rename(old)
        draft_of(path).rename(path)
        discard(old)
    else:
        draft_of(path).replace(path)


def discard(path: Path) -> None:
    """Remove a draft, if there is one."""
    if path.is_dir():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)
