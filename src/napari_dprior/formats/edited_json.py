"""Read a JSON file that a person may have edited, and name any fault in it."""

import difflib
import json
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any

_MOST_BYTES = 2**28
_HINTS = (
    ("“”‘’", 'Use straight quotes, ", in a plain text editor.'),  # noqa: RUF001
    ("\\", "Write a path with / between its folders."),
)
_USUAL_HINT = (
    "Put text in double quotes, write numbers with a point, and separate entries with commas, "
    "with none after the last."
)


def read(path: Path) -> Any:
    """Return the content, in which no key may be repeated."""
    try:
        with path.open("rb") as file:
            return json.loads(file.read(_MOST_BYTES), object_pairs_hook=_once_each)
    except OSError as error:
        raise ValueError(f"It cannot be read ({error.strerror}). Check the path.") from error
    except UnicodeDecodeError as error:
        raise ValueError("It is not text in a known encoding. Save it as UTF-8.") from error
    except RecursionError:
        raise ValueError("Its brackets are nested too deeply. Choose another file.") from None
    except json.JSONDecodeError as error:
        line = error.doc.split("\n")[error.lineno - 1].strip()[:60]
        hint = next((hint for marks, hint in _HINTS if set(marks) & set(line)), _USUAL_HINT)
        raise ValueError(
            f"It is not valid JSON at line {error.lineno}, column {error.colno}, in "
            f"{line!r} ({error.msg}). {hint}"
        ) from error


def section(value: Any, name: str, keys: Collection[str]) -> dict[str, Any]:
    """Return a mapping that has no other keys than these."""
    if not isinstance(value, dict):
        raise ValueError(f'{name} is {value!r:.40}. Give entries in braces: {{"name": value}}.')
    for key in value.keys() - set(keys):
        near = difflib.get_close_matches(key, list(keys), 1)
        remedy = f"Did you mean {near[0]!r}?" if near else f"Use {', '.join(keys)}."
        raise ValueError(f"{name} has the unknown key {key!r}. {remedy}")
    return value


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"It has {key!r} {count} times. Keep one.")
    return dict(pairs)
