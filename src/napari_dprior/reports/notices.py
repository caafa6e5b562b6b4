"""Collect the warnings of a run, so that they can be shown with its result."""

import contextlib
import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def warnings_to(notify: Callable[[str], None]) -> Iterator[None]:
    """Pass on our warnings, and those that a library logs."""
    owner, usual = threading.current_thread(), warnings.showwarning

    def is_ours() -> bool:
        """Warnings are caught in every thread, but the viewer's own are not about the run."""
        return threading.current_thread() is not threading.main_thread() or (
            owner is threading.main_thread()
        )

    def show(message: Warning | str, *details: Any) -> None:
        if is_ours():
            notify(str(message))
        else:
            usual(message, *details)

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if is_ours():
                notify(record.getMessage())

    logging.getLogger().addHandler(handler := Handler(logging.WARNING))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", category=UserWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            yield
    finally:
        logging.getLogger().removeHandler(handler)
