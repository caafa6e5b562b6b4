"""Results in a microscopist's words, for the widgets."""

import html
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from napari_dprior.result import DeblurResult
from napari_dprior.viewer.drawing import BLURRED_COLOUR, SHARP_COLOUR
from napari_dprior.viewer.source import Source

LEGEND = (
    f'<span style="color:{SHARP_COLOUR}">■</span> sharp, '
    f'<span style="color:{BLURRED_COLOUR}">■</span> blurred, and clear where nothing shows'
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
    best = next(verdict for verdict in _NEXT if verdict in verdicts)
    lines.append(_FORCED if result.options["force"] and best != "deblurred" else _NEXT[best])
    lines.append(f"The activation layer shows the <i>input</i>: {LEGEND}.")
    return "<br>".join(lines)


def rows(runs: Sequence[Run]) -> list[tuple[Source, tuple[int, ...], list[str], str]]:
    """Return each plane with its source and index, its cells in the table, and its reason."""
    found = []
    for source, result in runs:
        for index in np.ndindex(source.planes):
            verdict, kind, size, reason = (
                np.asarray(values)[index].item()
                for values in (result.verdict, result.blur_kind, result.blur_size, result.reason)
            )
            blur = "" if kind == "none" else f"{kind}, {length(size, source) or f'{size:.1f} px'}"
            name = " ".join([source.name] * (len(runs) > 1) + [plane_name(source, index)]).strip()
            found.append((source, index, [name, verdict, blur], _with_lengths(reason, source)))
    return found


def plane_name(source: Source, index: Sequence[int]) -> str:
    """Return a plane's place on the sliders."""
    places = zip(source.letters, source.in_layer(index).values(), strict=True)
    return ", ".join(f"{at}" if x == "Q" else f"{x.lower()} {at}" for x, at in places)


def length(pixels: float, source: Source) -> str | None:
    """Return a length in the unit that suits it, or None if the layer has no pixel size."""
    down, across = map(source.microns, source.axes)
    if not down or not across:
        return None
    microns = pixels * (down * across) ** 0.5
    unit, size = ("nm", 1e-3) if microns < 0.1 else ("µm", 1) if microns < 1000 else ("mm", 1e3)
    digits = np.format_float_positional(microns / size, 2, unique=False, fractional=False, trim="-")
    return f"{digits} {unit}"


def _with_lengths(reason: str, source: Source) -> str:
    def both(match: re.Match[str]) -> str:
        true = length(float(match[1]), source)
        return f"{true} ({match[0]})" if true else match[0]

    return re.sub(r"([\d.]+) px", both, reason)
