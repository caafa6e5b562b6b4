"""A progress bar, and lines that appear above it instead of through it."""

import sys
from typing import Any

from tqdm import tqdm

from napari_dprior.batches.listening import Listener
from napari_dprior.progress import Progress

_LAYOUT = "{percentage:3.0f}%|{bar}| [{elapsed}<{remaining}]"


class Console(Listener):
    """The bar appears with the first report, and ends with the last or with `close`."""

    def __init__(self) -> None:
        self._bar: Any = None

    def say(self, line: str, *, error: bool = False) -> None:
        """Print a line, on a console of any encoding."""
        stream = sys.stderr if error else sys.stdout
        encoding = stream.encoding or "utf-8"
        tqdm.write(line.encode(encoding, "backslashreplace").decode(encoding), stream)

    def progress(self, report: Progress) -> None:
        if self._bar is None:
            self._bar = tqdm(total=1, bar_format=_LAYOUT, mininterval=0.5)
        self._bar.update(max(0, min(report.fraction, 1 - 1e-9) - self._bar.n))
        if report.fraction >= 1:
            self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
