"""A file that lazy arrays read from: safely under threads, in other processes, and for good."""

import contextlib
import os
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from napari_dprior.formats.entry import FormatError

Opener = Callable[[Path], contextlib.AbstractContextManager[Any]]


class ChangedError(FormatError):
    """The pixels are no longer where they were."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} has changed since it was opened. Open it again.")


def as_bytes(path: Path) -> contextlib.AbstractContextManager[Any]:
    """Open a file for `Mapped`."""
    return path.open("rb")


class OpenFile:
    """Holds a file's reader until the last array that uses it is gone.

    An open file keeps its content when another is saved under its name. Wherever the content
    could be another one, reading fails: after a change in place, and in a pickled copy.

    `companions` are further files that the reader opens by their names.
    """

    def __init__(self, path: Path, opener: Opener, companions: Sequence[Path] = ()) -> None:
        self.path, self._opener = path.absolute(), opener
        self._stamp = stamp(self.path)
        self._companions = {other.absolute(): stamp(other) for other in companions}
        self._reset()
        self._open()

    def __getstate__(self) -> tuple[Any, ...]:
        return self.path, self._opener, self._stamp, self._companions

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.path, self._opener, self._stamp, self._companions = state
        self._reset()

    @contextlib.contextmanager
    def reader(self) -> Iterator[Any]:
        """Lend the reader to one thread at a time."""
        with self._lock:
            if self._reader is None:
                self._open()
            self._check()
            yield self._reader

    def _reset(self) -> None:
        self._lock = threading.RLock()
        self._reader: Any = None
        self._folder_stamp: tuple[int, int] | None = None

    def _open(self) -> None:
        if stamp(self.path) != self._stamp:
            raise ChangedError(self.path)
        stack = contextlib.ExitStack()
        weakref.finalize(self, stack.close)
        self._opened = self.path.stat()
        self._reader = stack.enter_context(self._opener(self.path))

    def _check(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(self.path.stat(), self._opened) and stamp(self.path) != self._stamp:
                raise ChangedError(self.path)
        # A set may have thousands of files, and replacing any of them changes the folder.
        if self._companions and (folder := stamp(self.path.parent)) != self._folder_stamp:
            for other, known in self._companions.items():
                if stamp(other) != known:
                    raise ChangedError(other)
            self._folder_stamp = folder


def stamp(path: Path) -> tuple[int, int] | None:
    """Return what changes when a file is written, or None if it is gone."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_size, status.st_mtime_ns
