"""The one way that files are written: under a hidden name until they are complete."""

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path


def draft_of(path: Path) -> Path:
    """Return the hidden name under which a file or a store is written."""
    return path.with_name(f".{path.name}.partial")


@contextlib.contextmanager
def drafted(*paths: Path) -> Iterator[list[Path]]:
    """Yield a draft for each path. They get their names, in order, only if nothing fails."""
    drafts = [draft_of(path) for path in paths]
    try:
        for draft in drafts:
            discard(draft)
        yield drafts
        for path in paths:
            publish(path)
    finally:
        for draft in drafts:
            discard(draft)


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
    """Remove a file or a store of ours, if there is one."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)
