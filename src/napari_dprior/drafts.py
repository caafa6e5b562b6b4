"""The one way that files are written: under a hidden name until they are complete."""

import contextlib
import errno
import glob
import os
import re
import secrets
import shutil
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock

_TOKEN_BYTES = 4
STORE_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata")
_LEFT_BY_FILE_BROWSERS = (".DS_Store", "Thumbs.db", "desktop.ini")
_FREE_SPACE = "Free some space, or choose a folder on another disk"
_LONGEST_NAME = 100
_FREE_IT = "Close any program that has it open, or check the permissions"
_REMEDIES = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT), _FREE_SPACE),
    **dict.fromkeys((errno.EACCES, errno.EPERM), _FREE_IT),
    errno.EFBIG: "Choose a disk that takes larger files, or raise the limit on their size",
    errno.EROFS: "Choose another folder",
    errno.ENOENT: "Make its folder first",
    errno.ENAMETOOLONG: "Choose a shorter name",
}


class WriteError(OSError):
    """A write that failed, in words that name the cause and the remedy."""

    def __str__(self) -> str:
        remedy = _REMEDIES.get(self.errno or 0, "Try again, or choose another folder")
        return f"{self.filename} cannot be written ({self.strerror}). {remedy}."


@contextlib.contextmanager
def drafted(*paths: Path) -> Iterator[list[Path]]:
    """Yield a draft for each path. They get their names, in order, only if nothing fails."""
    with contextlib.ExitStack() as stack:
        drafts = [stack.enter_context(scratch(path)) for path in paths]
        try:
            yield drafts
            for draft, path in zip(drafts, paths, strict=True):
                check_replaceable(path, by_store=draft.is_dir())
            for draft, path in zip(drafts, paths, strict=True):
                publish(draft, path)
        except OSError as error:
            begun = [pair for pair in zip(drafts, paths, strict=True) if os.path.lexists(pair[0])]
            draft, path = begun[-1] if begun else (drafts[0], paths[0])
            cause = error if error.errno else _cause_of_short_write(draft)
            if cause is None or cause.errno not in _REMEDIES:
                raise
            raise WriteError(cause.errno, cause.strerror, path.name) from error


def _cause_of_short_write(draft: Path) -> OSError | None:
    """NumPy says only how many values it wrote, so ask the system by writing on."""
    try:
        if draft.is_file():
            with draft.open("ab") as file:
                file.write(bytes(2**20))
    except OSError as error:
        return error
    return None


def check_replaceable(path: Path, *, by_store: bool = False) -> None:
    """Let a file replace only a file, and a zarr store only a store that holds just its image."""
    if not os.path.exists(path):  # noqa: PTH110  (`Path.exists` fails on a name that is too long.)
        return
    if not by_store:
        if not path.is_file():
            what = "a folder" if path.is_dir() else "no ordinary file"
            raise ValueError(f"{path} is {what}. Give the name of a file.")
    elif not any((path / name).is_file() for name in STORE_METADATA):
        what = "a folder" if path.is_dir() else "a file"
        raise ValueError(f"{path} is {what}, and no zarr store. Choose another name.")
    elif others := _besides_the_image(path):
        raise ValueError(
            f"{path} also holds {others[0]}, which would be lost with it. Choose another name."
        )


def _besides_the_image(store: Path) -> list[str]:
    """Return what else is in a store, such as labels, tables or the wells of a plate."""
    import zarr

    node = zarr.open(store, mode="r")
    if isinstance(node, zarr.Array):
        own = r"c|(c\.)?[\d.]+"  # The keys of its chunks.
    else:
        described: Any = node.attrs.get("ome", node.attrs)
        images = described.get("multiscales", [])[:1]
        own = "|".join(re.escape(level["path"]) for image in images for level in image["datasets"])
    names = {child.name for child in store.iterdir()} - {*STORE_METADATA, *_LEFT_BY_FILE_BROWSERS}
    return sorted(name for name in names if not re.fullmatch(own, name))


@contextlib.contextmanager
def scratch(path: Path) -> Iterator[Path]:
    """Yield a hidden name beside a path, which no other writer has, and remove it afterwards."""
    hidden = path.with_name(f".{_short(path)}.{secrets.token_hex(_TOKEN_BYTES)}.partial")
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
    if os.path.isdir(path) and not path.is_symlink():  # noqa: PTH112
        shutil.rmtree(path)
    elif os.path.lexists(path):
        path.unlink(missing_ok=True)


def discard_abandoned(path: Path) -> None:
    """Remove the drafts that a killed run left. The caller must hold the output's lock."""
    token = "[0-9a-f]" * 2 * _TOKEN_BYTES
    name = f".{glob.escape(_short(path))}.{token}.partial"
    for draft in (*path.parent.glob(name), *path.parent.glob(f".{name}.lock")):
        discard(draft)


@contextlib.contextmanager
def locked(path: Path, on_wait: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Keep other processes from working on a path, where the file system has locks."""
    name = path.with_name(f".{_short(path)}.lock")
    lock = filelock.FileLock(name)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        on_wait()
        lock.acquire()
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP):
            raise
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # On Windows, only the release can remove it.
            name.unlink()
        lock.release()


def _short(path: Path) -> str:
    """Return a name that leaves room for a draft's endings, however long the path's own is."""
    own = os.fsencode(path.name)
    return path.name if len(own) <= _LONGEST_NAME else f"{path.name[:20]}{zlib.crc32(own):08x}"
