"""Results in a microscopist's words, for the widgets."""

import html
import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from napari_dprior.result import DeblurResult
from napari_dprior.viewer.drawing import BLURRED_COLOUR, SHARP_COLOUR
from napari_dprior.viewer.source import Source

LEGEND = (
    f'<span style="color:{SHARP_COLOUR}">■</span>&nbsp;sharp, '
    f'<span style="color:{BLURRED_COLOUR}">■</span>&nbsp;blurred, and clear where nothing shows'
)
_NEXT = {
    "deblurred": "Check it with Show before. If it is noisy or rings, raise the smoothness.",
    "already sharp": "It is left as it is. To go beyond the optics, apply a measured PSF.",
    "unreliable": (
        "It is left as it is. Try a region with clear detail, one kernel for all planes, or a "
        "measured PSF. Force, under Advanced, applies the best guess."
    ),
}
_FORCED = "You forced this result, so check it with Show before."
Run = tuple[Source, DeblurResult]


def describe(runs: Sequence[Run]) -> str:
    """Return the verdict, the blur, and what to try next, as rich text."""
    verdicts = Counter(label for _, result in runs for label in np.ravel(result.verdict).tolist())
    source, result = runs[0]
    if verdicts.total() == 1:
        reason = html.escape(np.ravel(result.reason)[0], quote=False)
        lines = [f"<b>{next(iter(verdicts)).capitalize()}.</b> {_with_lengths(reason, source)}"]
    else:
        counts = ", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common())
        lines = [f"<b>{counts.capitalize()}.</b> Click a row to go to its plane."]
    if (gamma := max(np.max(result.gamma) for _, result in runs)) != 1:
        lines.append(f"It was restored as a photograph with gamma {gamma:g}, and coded again.")
    best = next(verdict for verdict in _NEXT if verdict in verdicts)
    lines.append(_FORCED if result.options["force"] and best != "deblurred" else _NEXT[best])
    if best == "deblurred" and "Z" in source.letters and result.optics is None:
        lines.append("Most blur in a z-stack is light from other planes: try 3D.")
    lines.append(f"The activation layer shows the <i>input</i>: {LEGEND}.")
    return "<br>".join(lines)


def rows(runs: Sequence[Run]) -> list[tuple[Source, tuple[int, ...], list[str], str]]:
    """Return each plane with its source and index, its cells in the table, and its reason."""
    found = []
    for source, result in runs:
        depth = result.options["z_axis"]
        for index in np.ndindex(source.planes):
            if depth is not None and index[depth] != source.planes[depth] // 2:
                continue
            verdict, kind, size, reason = (
                np.asarray(values)[result_index(result, index)].item()
                for values in (result.verdict, result.blur_kind, result.blur_size, result.reason)
            )
            blur = "" if kind == "none" else f"{kind}, {length(size, source) or f'{size:.1f} px'}"
            name = " ".join(
                [source.name] * (len(runs) > 1) + [plane_name(source, index, depth)]
            ).strip()
            found.append((source, index, [name, verdict, blur], _with_lengths(reason, source)))
    return found


def result_index(result: DeblurResult, index: tuple[int, ...]) -> tuple[int, ...]:
    """Return where a result has its entry for a plane, which in 3D is its volume's."""
    return tuple(at for axis, at in enumerate(index) if axis != result.options["z_axis"])


def plane_name(source: Source, index: Sequence[int], depth: int | None = None) -> str:
    """Return a plane's place on the sliders, or with a `depth` axis its volume's."""
    places = list(zip(source.letters, source.in_layer(index).values(), strict=True))
    kept = (place for axis, place in enumerate(places) if axis != depth)
    return ", ".join(f"{at}" if x == "Q" else f"{x.lower()} {at}" for x, at in kept)


def length(pixels: float, source: Source, axes: Sequence[int] = ()) -> str | None:
    """Return a length across the image or along `axes`, or None if the layer has no scale."""
    steps = [source.microns(axis) or 0 for axis in axes or source.axes]
    if not (microns := pixels * math.prod(steps) ** (1 / len(steps))):
        return None
    unit, size = ("nm", 1e-3) if microns < 0.1 else ("µm", 1) if microns < 1000 else ("mm", 1e3)
    digits = np.format_float_positional(microns / size, 2, unique=False, fractional=False, trim="-")
    return f"{digits} {unit}"


def _with_lengths(reason: str, source: Source) -> str:
    def both(match: re.Match[str]) -> str:
        depth = source.focus_axis if match[2] == "planes" else None
        true = length(float(match[1]), source, [] if depth is None else [source.plane_axes[depth]])
        return f"{true} ({match[0]})" if true else match[0]

    return re.sub(r"([\d.]+) (px|planes)", both, reason)
