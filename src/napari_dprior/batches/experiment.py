"""The images of a batch that were taken alike, and the blurs that they share."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from napari_dprior.batches.processing import Setup
from napari_dprior.batches.sources import in_reading_order, own_path
from napari_dprior.formats import reading, sequences
from napari_dprior.formats.entry import Entry
from napari_dprior.formats.kernel_file import Kernel
from napari_dprior.formats.protocol import Protocol
from napari_dprior.monitor import Monitor
from napari_dprior.notices import silenced
from napari_dprior.optics import Optics, by_index
from napari_dprior.pipeline import sharing
from napari_dprior.pipeline.analysis import Analysis
from napari_dprior.pipeline.preparing import prepared
from napari_dprior.pipeline.sharing import unless_it_fails
from napari_dprior.pipeline.stored_blurs import SharedBlurs


@dataclass(frozen=True)
class Member:
    """One image of a batch, which any process can open."""

    source: Path
    place: str
    sequence: sequences.Sequence | None

    def entry(self) -> Entry:
        for entry in _entries(self.source, self.sequence):
            if entry.place == self.place:
                return entry
        raise ValueError("It has changed since the batch began. Run the same command again.")


def members_of(
    sources: Iterable[Path], joined: Mapping[Path, sequences.Sequence]
) -> Iterator[Member]:
    """Yield each image once. A file that fails says so when its turn comes."""
    done: set[Path] = set()
    for source in in_reading_order(sources, joined):
        if source in done:
            continue
        sequence, entries = joined.get(source), list[Entry]()
        with silenced(), unless_it_fails():
            sequence = sequence if sequence and sequence.entry() else None
            entries = list(_entries(source, sequence))
        for entry in entries:
            done.update(map(own_path, entry.members))
            yield Member(source, entry.place, sequence)


def _entries(source: Path, sequence: sequences.Sequence | None) -> Iterable[Entry]:
    return filter(None, [sequence.entry()]) if sequence else reading.entries(source)


def estimate_shared(
    members: Sequence[Member],
    protocol: Protocol,
    known: SharedBlurs,
    check: Callable[[], None] = lambda: None,
) -> SharedBlurs:
    """Return the blurs of each group of channels that is not `known` already."""
    joined = {member.source: member.sequence for member in members}

    @functools.lru_cache(maxsize=1)  # A plate has thousands of fields, and is listed once.
    def listed(source: Path) -> dict[str, Entry]:
        return {entry.place: entry for entry in _entries(source, joined[source])}

    @functools.lru_cache(maxsize=1)
    def opened(number: int) -> tuple[Setup, Any, Any]:
        setup = Setup.of(listed(members[number].source)[members[number].place].open(), protocol)
        stack, analysis, _ = prepared(setup.arranged.array, setup.options, setup.channels)
        return setup, stack, analysis

    def image(number: int, index: tuple[int, ...]) -> Any:
        return opened(number)[1].array[index]

    readers: dict[str, list[sharing.Reader]] = defaultdict(list)
    conditions: dict[str, tuple[Analysis, Optics | None]] = {}
    found = {}
    with silenced():  # Each file gives its warnings, and its errors, when its turn comes.
        for number in range(len(members)):
            check()
            with unless_it_fails():
                setup, stack, analysis = opened(number)
                optics = by_index(setup.options.optics, stack.counts)
                for index in stack.indices():
                    key = setup.group_keys[setup.channels.number(index)]
                    if key and key not in known:
                        readers[key].append(functools.partial(image, number, index))
                        conditions.setdefault(key, (analysis, optics[index]))
        for key, group in readers.items():
            found[key] = sharing.shared_estimates(group, *conditions[key], Monitor(check))
    return found


def named(kernel: Kernel, members: Iterable[Member]) -> Kernel:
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
