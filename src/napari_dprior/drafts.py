"""The one way that files are written: under a hidden name until they are complete."""

import contextlib
import glob
import secrets
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock

_TOKEN_BYTES = 4


@contextlib.contextmanager
def drafted(*paths: Path) -> Iterator[list[Path]]:
    """Yield a draft for each path. They get their names, in order, only if nothing fails."""
    with contextlib.ExitStack() as stack:
        drafts = [stack.enter_context(scratch(path)) for path in paths]
        yield drafts
        for draft, path in zip(drafts, paths, strict=True):
            publish(draft, path)


@contextlib.contextmanager
def scratch(path: Path) -> Iterator[Path]:
    """Yield a hidden name beside a path, which no other writer has, and remove it afterwards."""
    hidden = path.with_name(f".{path.name}.{secrets.token_hex(_TOKEN_BYTES)}.partial")
    try:
        yield hidden
    finally:
        discard(hidden)


def publish(draft: Path, path: Path) -> None:
    """Give a finished draft its name."""
    if not path.is_dir():
        draft.replace(path)
        return
    with scratch(path) as old:  # A folder cannot be replaced in one step.
        path.rename(old)
        try:
            draft.rename(path)
        finally:
            if not path.exists():
                old.rename(path)


def discard(path: Path) -> None:
    """Remove a file or a store of ours, if there is one."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)


def discard_abandoned(path: Path) -> None:
    """Remove the drafts that a killed run left. The caller must hold the output's lock."""
    token = "[0-9a-f]" * 2 * _TOKEN_BYTES
    name = f".{glob.escape(path.name)}.{token}.partial"
    for draft in (*path.parent.glob(name), *path.parent.glob(f".{name}.lock")):
        discard(draft)


@contextlib.contextmanager
def locked(path: Path, on_wait: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Keep other processes from working on a path. The lock ends with its process."""
    name = path.with_name(f".{path.name}.lock")
    lock = filelock.FileLock(name)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        on_wait()
        lock.acquire()
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # On Windows, only the release can remove it.
            name.unlink()
        lock.release()
