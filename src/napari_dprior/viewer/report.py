"""Results in words, for the widgets."""

from collections import Counter
from typing import Any

import numpy as np

from napari_dprior.result import DeblurResult
from napari_dprior.viewer.source import Source

_TAIL = 0.01


def describe(result: DeblurResult, source: Source) -> str:
    """Return the verdict, the probabilities and the kernel's extent, as rich text."""
    verdicts = Counter(np.ravel(result.verdict).tolist())
    if verdicts.total() == 1:
        head = f"<b>{next(iter(verdicts)).capitalize()}.</b> {np.ravel(result.reason)[0]}"
    else:
        counts = ", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common())
        head = f"<b>Planes: {counts}.</b> The layers' metadata has each plane's reason."
    before, after = np.mean(result.probability_before), np.mean(result.probability_after)
    lines = [head, f"Blur probability: {before:.0%} → {after:.0%}"]
    if "deblurred" in verdicts or result.options["force"]:
        lines.append(f"Kernel extent: {_extent(result.kernel, source)}")
    else:
        lines.append("The image is unchanged. To try anyway, tick Force under Advanced.")
    return "<br>".join(lines)


def _extent(kernel: Any, source: Source) -> str:
    """Measure the span of 98% of the mass, in the largest of the kernels."""
    sides = []
    for other_axis in (-1, -2):
        running = kernel.sum(other_axis).cumsum(-1)
        sides.append(int(((running < 1 - _TAIL).sum(-1) - (running < _TAIL).sum(-1)).max()) + 1)
    text = f"{sides[0]} × {sides[1]} px"  # noqa: RUF001
    steps = source.pixel_size()
    if any(unit not in ("px", "pixel", "") or length != 1 for length, unit in steps):
        lengths = (
            f"{side * length:.3g} {'world units' if unit in ('px', 'pixel', '') else unit}"
            for side, (length, unit) in zip(sides, steps, strict=True)
        )
        text += f" ({' × '.join(lengths)})"  # noqa: RUF001
    return text
