"""The optics that the user last typed, kept from one file and one session to the next."""

import contextlib
import json
from collections.abc import Mapping
from pathlib import Path

import platformdirs

from napari_dprior import drafts

FORMAT_VERSION = 1


def path() -> Path:
    """Return where they are kept."""
    return platformdirs.user_config_path("napari-dprior", appauthor=False) / "typed_optics.json"


class Typed:
    """For each setting, the text that was typed, and the layer's own text that it replaced.

    All widgets share the file. If it cannot be used, each still remembers for itself.
    """

    def __init__(self) -> None:
        self._entries: dict[str, tuple[str, str]] = {}
        self._can_share = True

    def applying_to(self, own: Mapping[str, str]) -> dict[str, str]:
        """Return the texts for a layer that says nothing, or says what was corrected before."""
        self._read()
        return {
            name: text
            for name, (text, replaced) in self._entries.items()
            if own.get(name) in ("", replaced) and text != own[name]
        }

    def note(self, name: str, text: str, own: str) -> None:
        self._read()
        self._entries[name] = text, own
        if text == own:
            del self._entries[name]
        self._write()

    def clear(self) -> None:
        self._entries = {}
        self._write()

    def _read(self) -> None:
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            content = json.loads(path().read_text("utf-8"))
            self._can_share &= content["format_version"] <= FORMAT_VERSION
            if self._can_share:
                self._entries = {k: (str(a), str(b)) for k, (a, b) in content["typed"].items()}

    def _write(self) -> None:
        if not self._can_share:
            return
        content = {"format_version": FORMAT_VERSION, "typed": self._entries}
        try:
            path().parent.mkdir(parents=True, exist_ok=True)
            with drafts.drafted(path()) as (draft,):
                draft.write_text(json.dumps(content), "utf-8")
        except OSError:
            self._can_share = False
