"""Warnings that reach the run that they are about, however many runs overlap.

`warnings.catch_warnings` changes the whole process, so it cannot keep two threads apart.
A context variable says who is listening instead.
"""

import contextlib
import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

_LISTENER: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)
_INSTALLING = threading.Lock()


def warn(message: str, category: type[Warning] = UserWarning, stacklevel: int = 2) -> None:
    """Tell the run's listener, or else Python, whose filters show each text only once."""
    if (listener := _LISTENER.get()) is None:
        warnings.warn(message, category, stacklevel=stacklevel + 1)
    else:
        listener(message)


@contextlib.contextmanager
def warnings_to(listener: Callable[[str], None]) -> Iterator[None]:
    """Pass on this context's warnings: ours, and those that a library gives or logs."""
    with _INSTALLING:
        if not isinstance(warnings.showwarning, _Hook):
            warnings.showwarning = _Hook(warnings.showwarning)
    logging.getLogger().addHandler(handler := _Handler(listener))
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)
        logging.getLogger().removeHandler(handler)


def silenced() -> contextlib.AbstractContextManager[None]:
    """Drop this context's warnings."""
    return warnings_to(lambda _: None)


@dataclass(frozen=True)
class _Hook:
    usual: Callable[..., None]

    def __call__(self, message: Warning | str, *details: Any, **more: Any) -> None:
        if (listener := _LISTENER.get()) is None:
            self.usual(message, *details, **more)
        else:
            listener(str(message))


class _Handler(logging.Handler):
    def __init__(self, listener: Callable[[str], None]) -> None:
        super().__init__(logging.WARNING)
        self._listener = listener

    def emit(self, record: logging.LogRecord) -> None:
        if _LISTENER.get() is self._listener:
            self._listener(record.getMessage())
