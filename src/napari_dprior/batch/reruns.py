"""Whether earlier results still answer what is asked now."""

import functools
import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from napari_dprior.batch.outputs import Outputs
from napari_dprior.io import reading, record
from napari_dprior.io.entry import Entry
from napari_dprior.io.kernel_file import Kernel
from napari_dprior.io.protocol import Protocol
from napari_dprior.networks.weight_files import BUNDLED_CLASSIFIERS
from napari_dprior.options import Options

# A request's z_axis in 3D. Each file says itself which of its axes that is.
_IN_3D = -3


def request(
    source: Path, protocol: Protocol, earlier: dict[str, Any] | None = None
) -> dict[str, Any]:
    """Return the settings that must be the same for earlier results to count as done.

    What the protocol leaves to each file may have been decided either way in an `earlier` record.
    """
    options, before = protocol.options, (earlier or {}).get("request", {})
    asked = _settings(options) | {
        "z_axis": {True: _IN_3D, False: None, "auto": before.get("z_axis")}[options.in_3d],
        "kernel": protocol.kernel and protocol.kernel.digest,
        "bytes": source.stat().st_size if source.is_file() else None,
    }
    if options.shared_kernel == "auto" and earlier and (protocol.kernel or "pooled" not in earlier):
        asked["shared_kernel"] = before.get("shared_kernel") and "auto"
    return asked


def _settings(options: Options) -> dict[str, Any]:
    return options.model_dump(mode="json", exclude={"device", "in_3d", "residual"})


@dataclass(frozen=True)
class Inputs:
    """What a result was made from, besides its options."""

    entry: Entry
    kernel: Kernel | None

    @classmethod
    def of(cls, entry: Entry, kernel: Kernel | None) -> "Inputs":
        """Return inputs whose image is read only once, however often it is opened."""
        return cls(replace(entry, open=functools.cache(entry.open)), kernel)

    def fingerprint(self) -> dict[str, Any]:
        return {"stamp": self._stamp, "sha256": self._digest(), "kernel": self._kernel}

    def difference(self, job: Outputs, asked: dict[str, Any]) -> str | None:
        """Return what has changed since the job's earlier record, in a word or two."""
        earlier = job.earlier_record() or {}
        own_weights = self.kernel is None and asked["model"] not in BUNDLED_CLASSIFIERS
        # A user's weights are known by their digest, since their path may be written in any way.
        ignored = dict.fromkeys(["bytes", "model"] if own_weights else ["bytes"])
        # A setting that its release did not have yet was at its default.
        if _settings(Options()) | earlier.get("request", {}) | ignored != asked | ignored:
            return "other options"
        if own_weights and earlier.get("model") != record.model_of(asked):
            return "other weights"
        if (seen := earlier.get("inputs")) is None:
            same = earlier["request"]["bytes"] == asked["bytes"] and self._same_size(job)
            return None if same else "other data"
        if seen["kernel"] != self._kernel:
            return "another kernel"
        return None if self.has_same_data(earlier) else "other data"

    def has_same_data(self, earlier: dict[str, Any]) -> bool:
        """Tell whether a record has the digest of this image's files."""
        seen = earlier.get("inputs")
        # Reading every byte again is needed only if something has touched the files.
        return bool(seen and (seen["stamp"] == self._stamp or seen["sha256"] == self._digest()))

    @property
    def _kernel(self) -> str | None:
        if (kernel := self.kernel) is None:
            return None
        return f"{kernel.values.shape} {kernel.axes} {kernel.pixel_size} {kernel.z_step}"

    @functools.cached_property
    def _stamp(self) -> str:
        stats = (path.stat() for path in _files(self.entry.members))
        marks = [(s.st_size, s.st_mtime_ns, s.st_ctime_ns, s.st_ino) for s in stats]
        return hashlib.sha256(repr(marks).encode()).hexdigest()

    def _digest(self) -> str:
        return _digest(self.entry.members, self._stamp)

    def _same_size(self, job: Outputs) -> bool:
        """Release 0.1.0 kept no digest, but a result of another size is surely not this image's."""
        try:
            made = reading.read(job.path("deblurred"))
        except ValueError:
            return True  # It is unfinished, or the user has edited it.
        pictures = made, self.entry.open()
        return len({math.prod(p.array.shape) // p.length("S") for p in pictures}) == 1


def _files(members: tuple[Path, ...]) -> Iterator[Path]:
    for member in members:
        yield from filter(Path.is_file, sorted(member.rglob("*")) if member.is_dir() else [member])


@functools.lru_cache(maxsize=1)  # The series of a file share it.
def _digest(members: tuple[Path, ...], _stamp: str) -> str:
    whole = hashlib.sha256()
    for path in _files(members):
        if members[0].is_dir():
            whole.update(path.relative_to(members[0]).as_posix().encode(errors="replace"))
        with path.open("rb") as file:
            whole.update(hashlib.file_digest(file, "sha256").digest())
    return whole.hexdigest()
