"""A progress bar, and lines that appear above it instead of through it."""

import contextlib
import logging
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

_LAYOUT = "{percentage:3.0f}%|{bar}| {n:.1f}/{total} files [{elapsed}<{remaining}]"


def progress_bar(files: int) -> Any:
    """Return a bar that counts fractions of files."""
    return tqdm(total=files, bar_format=_LAYOUT, mininterval=0.5)


def say(line: str, *, error: bool = False) -> None:
    """Print a line, on a console of any encoding."""
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    tqdm.write(line.encode(encoding, "backslashreplace").decode(encoding), stream)


@contextlib.contextmanager
def notices(subject: object) -> Iterator[None]:
    """Print each warning once, ours or a library's, under the name of what it is about."""
    said = set()

    def notify(message: object, *_: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            say(f"{subject}: warning: {message}", error=True)

    handler = logging.Handler(logging.WARNING)
    handler.emit = lambda entry: notify(entry.getMessage())  # type: ignore[method-assign,assignment]
    logging.getLogger().addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", category=UserWarning)
            warnings.showwarning = notify  # type: ignore[assignment]
            yield
    finally:
        logging.getLogger().removeHandler(handler)
