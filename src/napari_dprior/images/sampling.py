"""Which pixels of a plane the kernel, the contrast and the noise are measured on."""

import itertools

import dask
import numpy as np

from napari_dprior.images.stack import Index, Pixels, Stack, Window
from napari_dprior.options import Region

WHOLE: Window = (slice(None), slice(None))
MOST_PIXELS = 1_400_000
MIN_REGION = 32
_SIDE = 1024
_PROBE = 192
_PROBES = 4


def is_large(shape: tuple[int, int]) -> bool:
    """Tell whether a plane is measured on a sample and restored in tiles."""
    return shape[0] * shape[1] > MOST_PIXELS


def sample_window(stack: Stack, index: Index, within: Window = WHOLE) -> Window:
    """Return all of `within` if it is small, and else a part with much detail."""
    spans = [range(length)[part] for length, part in zip(stack.shape, within, strict=True)]
    if not is_large((len(spans[0]), len(spans[1]))):
        return within
    few = [np.linspace(0, len(span), 2 * _PROBES + 1)[1::2] for span in spans]
    probes = [_around(spans, middle, _PROBE) for middle in itertools.product(*few)]
    details = [_detail(part) for part in dask.compute(*(stack.part(index, w) for w in probes))]
    if max(details) > 0:
        return _around(spans, list(itertools.product(*few))[int(np.argmax(details))], _SIDE)
    # A sparse image: look everywhere before calling it blank.
    for middle in itertools.product(
        *(range(_SIDE // 2, len(s) + _SIDE // 2, _SIDE) for s in spans)
    ):
        window = _around(spans, middle, _SIDE)
        if _detail(np.asarray(stack.part(index, window))) > 0:
            break
    return window


def region_window(region: Region, shape: tuple[int, int]) -> Window:
    """Return the part of a rectangle that lies in the plane."""
    top, left, bottom, right = np.clip(region, 0, shape * 2).tolist()
    if min(bottom - top, right - left) < MIN_REGION:
        raise ValueError(
            f"The region {region} covers less than {MIN_REGION} by {MIN_REGION} px of the "
            f"{shape[0]} by {shape[1]} px image. Choose a larger rectangle inside the image."
        )
    return slice(top, bottom), slice(left, right)


def _around(spans: list[range], middle: tuple[float, ...], side: int) -> Window:
    starts = [
        max(0, min(int(m) - side // 2, len(s) - side)) for m, s in zip(middle, spans, strict=True)
    ]
    rows, columns = (span[start : start + side] for span, start in zip(spans, starts, strict=True))
    return slice(rows.start, rows.stop), slice(columns.start, columns.stop)


def _detail(pixels: Pixels) -> float:
    """Measure edges over 4 px blocks, in which noise has averaged out."""
    height, width = (side // 4 for side in pixels.shape[1:])
    blocks = (
        pixels[:, : 4 * height, : 4 * width].astype(np.float64).reshape(-1, height, 4, width, 4)
    )
    with np.errstate(invalid="ignore", over="ignore"):
        steps = [np.abs(np.diff(blocks.mean((2, 4)), axis=axis)) for axis in (1, 2)]
    return float(min(step[np.isfinite(step)].sum() for step in steps))
