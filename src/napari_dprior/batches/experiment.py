"""The images of a batch that were taken alike, and the blurs that they share."""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from napari_dprior.batches.processing import Setup
from napari_dprior.formats import reading, sequences
from napari_dprior.formats.entry import Entry
from napari_dprior.formats.kernel_file import Kernel
from napari_dprior.formats.picture import Picture
from napari_dprior.formats.protocol import Protocol
from napari_dprior.monitor import Monitor
from napari_dprior.notices import silenced
from napari_dprior.optics import Optics, by_index
from napari_dprior.pipeline import sharing
from napari_dprior.pipeline.analysis import Analysis
from napari_dprior.pipeline.preparing import prepared
from napari_dprior.pipeline.stored_blurs import SharedBlurs
from napari_dprior.result import CancelledError


@dataclass(frozen=True)
class Member:
    """One image of a batch, which any process can open."""

    source: Path
    place: str
    sequence: sequences.Sequence | None

    @contextlib.contextmanager
    def entry(self) -> Iterator[Entry]:
        for entry in [self.sequence.entry()] if self.sequence else reading.entries(self.source):
            if entry and entry.place == self.place:
                yield entry
                return
        raise ValueError("It has changed since the batch began. Run the same command again.")

    def open(self) -> Picture:
        with self.entry() as entry:
            return entry.open()


def estimate_shared(
    members: Sequence[Member],
    protocol: Protocol,
    known: SharedBlurs,
    check: Callable[[], None] = lambda: None,
) -> SharedBlurs:
    """Return the blurs of each group of channels that is not `known` already."""

    @functools.lru_cache(maxsize=1)
    def opened(number: int) -> tuple[Setup, Any, Any]:
        setup = Setup.of(members[number].open(), protocol)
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
            with _unless_it_fails():
                setup, stack, analysis = opened(number)
                optics = by_index(setup.options.optics, stack.counts)
                for index in stack.indices():
                    key = setup.group_keys[setup.channels.number(index)]
                    if key and key not in known:
                        readers[key].append(functools.partial(image, number, index))
                        conditions.setdefault(key, (analysis, optics[index]))
        for key, group in readers.items():
            with _unless_it_fails():
                found[key] = sharing.shared_estimates(group, *conditions[key], Monitor(check))
    return found


def named(kernel: Kernel, members: Iterable[Member]) -> Kernel:
    """Name a kernel's channels, if it does not, after those of the first image that it fits.

    A file that has the same channels in another order then still gets the right PSFs.
    """
    if kernel.channel_count == 1 or any("name" in one or "optics" in one for one in kernel.origins):
        return kernel
    for member in members:
        with silenced(), _unless_it_fails():
            if len(channels := member.open().channels) == kernel.channel_count:
                pairs = zip(kernel.origins or [{}] * len(channels), channels, strict=True)
                return replace(kernel, origins=tuple(one | {"name": c.name} for one, c in pairs))
    return kernel


@contextlib.contextmanager
def _unless_it_fails() -> Iterator[None]:
    try:
        yield
    except CancelledError:
        raise
    except Exception:  # Lazy files can fail in any decoder, at any time.
        return
