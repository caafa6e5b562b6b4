"""A run as a command, or as Python, to paste elsewhere."""

import os
import pprint
import shlex
import subprocess
from collections.abc import Mapping, Sequence
from typing import Any

from napari_dprior.io.protocol import Protocol
from napari_dprior.optics import BY_CHANNEL
from napari_dprior.options import Options


def command(protocol: Protocol, source: str) -> str:
    """Return the ``dprior deblur`` that applies a protocol to a file or a folder."""
    words, usual = ["dprior", "deblur", source, "-o", "results"], Options().settings
    changed = {
        name: value for name, value in protocol.options.settings.items() if value != usual[name]
    }
    for name, value in (changed | _as_flags(protocol.options.optics)).items():
        values = (
            value if isinstance(value, list | tuple) else [] if isinstance(value, bool) else [value]
        )
        words += [f"--{'no-' * (value is False)}{name.replace('_', '-')}", *map(str, values)]
    for path in protocol.kernel_files:
        words += ["--kernel", str(path)]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def python(calls: Sequence[tuple[str, Mapping[str, Any], str | None]]) -> str:
    """Return a script. Each call has code for an image, its options, and code for any kernel."""
    usual, lines = dict(Options()), []
    for number, (image, options, kernel) in enumerate(calls, 1):
        changed = {name: value for name, value in options.items() if value != usual[name]}
        arguments = [image, *filter(None, [kernel])]
        arguments += [
            f"{k}={pprint.pformat(v, width=999, sort_dicts=False)}" for k, v in changed.items()
        ]
        name = f"result_{number}" if len(calls) > 1 else "result"
        function = "deconvolve" if kernel else "deblur"
        lines += [f"{name} = napari_dprior.{function}(", *(f"    {x}," for x in arguments), ")"]
    if any(kernel for *_, kernel in calls):
        lines.insert(
            0, "# deconvolve does not resample: the kernel must have the image's voxel size."
        )
    return "\n".join(["import napari_dprior", "", *lines, ""])


def _as_flags(optics: Any) -> dict[str, Any]:
    each = optics if isinstance(optics, list) else [optics or {}]
    flags = {}
    for name in dict.fromkeys(name for one in each for name in one):
        values = [one.get(name) for one in each]
        if None in values or (len(set(values)) > 1 and name not in BY_CHANNEL):
            raise ValueError(
                f"The channels differ in {name} in a way that flags cannot say. Save a protocol, "
                "and give it to the command with --protocol."
            )
        flags[name] = values if len(set(values)) > 1 else values[0]
    return flags
