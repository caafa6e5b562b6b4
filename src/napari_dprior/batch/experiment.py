"""The images of a batch that were taken alike, and the blurs that they share."""

import functools
import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from napari_dprior.batch.outputs import own_path
from napari_dprior.batch.processing import group_keys, job_for
from napari_dprior.batch.summary import Summary
from napari_dprior.io import reading, sequences
from napari_dprior.io.entry import Entry
from napari_dprior.io.kernel_file import Kernel
from napari_dprior.io.protocol import Protocol
from napari_dprior.notices import silenced, warnings_to
from napari_dprior.optics import Optics, by_index
from napari_dprior.pipeline import sharing
from napari_dprior.pipeline.analysis import Analysis
from napari_dprior.pipeline.job import Job
from napari_dprior.pipeline.sharing import SharedBlurs, unless_it_fails
from napari_dprior.progress import Monitor


@dataclass(frozen=True)
class Member:
    """One image of a batch, which any process can open."""

    source: Path
    batch: str
    """Tells this run from others, since the file may change between them."""
    sequence: sequences.Sequence | None = field(compare=False)
    place: str = field(default="", compare=False)

    def entry(self) -> Entry:
        if self.place not in (listed := _listing(self).entries):
            raise ValueError("It has changed since the batch began. Run the same command again.")
        return listed[self.place]

    @property
    def warnings(self) -> list[str]:
        """Those from listing its file, if it is the first image there."""
        listing = _listing(self)
        return listing.warnings * (self.place == next(iter(listing.entries)))


@dataclass
class _Listing:
    entries: dict[str, Entry] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    failure: Exception | None = None


@functools.lru_cache(maxsize=1)  # A plate has thousands of fields, and is listed once.
def _listing(file: Member) -> _Listing:
    found, whole = _Listing(), file.sequence and file.sequence.entry
    with warnings_to(found.warnings.append):
        try:
            for entry in filter(None, [whole()]) if whole else reading.entries(file.source):
                found.entries[entry.place] = entry
        except ValueError as error:
            found.failure = error
    return found


def list_members(
    sources: Iterable[Path], pattern: str | None, table: Summary, monitor: Monitor
) -> Iterator[Member]:
    """Yield each image once, and note the files that cannot be listed."""
    joined = {one.first: one for one in sequences.found_among(sources, pattern)}
    later = {path for one in joined.values() for path in one.files.values()} - set(joined)
    batch, done, listener = secrets.token_hex(8), set[Path](), table.listener
    # The first file of a sequence goes before its others, as the order of names may not have it.
    for source in sorted(sources, key=later.__contains__):
        monitor.check()
        if source in done:
            if source not in later:
                listener.say(f"{source}: part of a set of files that is read as one")
            continue
        sequence, places = joined.get(source), list[str]()
        with table.noting_errors(source, ""):
            with silenced():
                whole = sequence and sequence.entry()
            if whole:
                listener.say(f"{source}: read with {len(whole.members) - 1} other files as one")
            listing = _listing(file := Member(source, batch, sequence if whole else None))
            done.update(
                own_path(one) for entry in listing.entries.values() for one in entry.members
            )
            places += listing.entries
            if listing.failure:
                raise listing.failure
        yield from (replace(file, place=place) for place in places)


def estimate_shared(
    members: Sequence[Member], protocol: Protocol, known: SharedBlurs, monitor: Monitor
) -> SharedBlurs:
    """Return the blurs of each group of channels that is not `known` already."""

    @functools.lru_cache(maxsize=1)
    def opened(number: int) -> Job:
        return job_for(members[number].entry().open(), protocol)

    def image(number: int, index: tuple[int, ...]) -> Any:
        return opened(number).stack.array[index]

    readers: dict[str, list[sharing.Reader]] = defaultdict(list)
    conditions: dict[str, tuple[Analysis, Optics | None]] = {}
    with silenced():  # Each file gives its warnings, and its errors, when its turn comes.
        for number in range(len(members)):
            monitor.report(0)
            with unless_it_fails():
                job = opened(number)
                analysis, keys = Analysis.of(job), group_keys(job, protocol.options.optics)
                for index, optics in by_index(job.options.optics, job.stack.counts).items():
                    if (key := keys[job.stack.channel_of(index)]) and key not in known:
                        readers[key].append(functools.partial(image, number, index))
                        conditions.setdefault(key, (analysis, optics))
        return {
            key: sharing.shared_estimates(group, *conditions[key], monitor.span(0, 0))
            for key, group in readers.items()
        }


def name_channels(kernel: Kernel, members: Iterable[Member]) -> Kernel:
    """Name a kernel's channels, if it does not, after those of the first image that it fits.

    A file that has the same channels in another order then still gets the right PSFs.
    """
    if kernel.channel_count == 1 or any("name" in one or "optics" in one for one in kernel.origins):
        return kernel
    for member in members:
        with silenced(), unless_it_fails():
            if len(channels := member.entry().open().channels) == kernel.channel_count:
                pairs = zip(kernel.origins or [{}] * len(channels), channels, strict=True)
                return replace(kernel, origins=tuple(one | {"name": c.name} for one, c in pairs))
    return kernel
