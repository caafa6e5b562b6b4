"""The pictures of the report: sections before and after, a colour merge, and the PSF."""

import base64
import contextlib
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import PIL.Image
from PIL import ImageChops, ImageOps

from napari_dprior.arrays.sampling import Overview, box_around, whole
from napari_dprior.batch.outputs import Outputs
from napari_dprior.batch.processing import with_depth
from napari_dprior.io import imagej, kernel_file, protocol, reading
from napari_dprior.io.entry import Entry, cause_of
from napari_dprior.io.image import Image
from napari_dprior.io.kernel_file import Kernel
from napari_dprior.notices import length_in_words, silenced
from napari_dprior.reports import sections

# In pixels: the crop, which is never shrunk, the part in which it is sought, and the pictures.
_CROP, _SEARCHED, _SIDE, _PSF_SIDE = 240, 1024, 300, 110
_MAX_CHANNELS, _PLANES_TRIED = 4, 9
# From the shortest wavelength on. Two channels can be told apart with any colour vision.
_COLOURS = {
    2: ("lime", "magenta"),
    3: ("blue", "lime", "red"),
    4: ("blue", "lime", "red", "magenta"),
}

Cuts = dict[str, tuple[Any, ...]]
"""An index into ``(z, y, x)``, for xy and any xz."""


class Figure(NamedTuple):
    """JSON can hold it."""

    channel: str
    caption: str
    pictures: Sequence[str]
    """As data URLs: one, or those before and after."""
    bar: str
    bar_share: float
    """The scale bar's label, and its share of the picture's width."""


def draw_figures(job: Outputs, note: Mapping[str, Any], entry: Entry) -> list[Figure] | str:
    """Draw one input at the middle of any series, or say why that cannot be done."""
    try:
        with silenced():  # The run has given them already.
            source, result = (
                imagej.in_true_values(entry.open()),
                reading.read(job.path("deblurred")),
            )
            if note["options"].get("z_axis") is not None:
                source, result = with_depth(source), with_depth(result)
            return list(_figures(source, result, _kernel(job, note)))
    except Exception as error:  # The result may have been edited, and any decoder can fail.
        return cause_of(error)


def _figures(source: Image, result: Image, kernel: Kernel | None) -> Iterator[Figure]:
    deep, pixel = result.axis("Z").microns, result.axis("X").microns
    ratio, channels = deep / pixel if deep and pixel else 1.0, source.each_channel[:_MAX_CHANNELS]
    names = [one.name or f"channel {n}" * (len(channels) > 1) for n, one in enumerate(channels)]
    pairs = [
        [_volume(one.array, one.letters, n, one.samples.alpha) for one in (source, result)]
        for n in range(len(channels))
    ]
    cuts = _cuts(pairs[0][0])
    merged: dict[str, dict[int, list[PIL.Image.Image]]] = {way: {} for way in cuts}
    figures, width = [], cuts["xy"][2].stop - cuts["xy"][2].start
    for number, (name, pair) in enumerate(zip(names, pairs, strict=True)):
        views = {way: [np.asarray(one[cut]) for one in pair] for way, cut in cuts.items()}
        is_changed = not all(np.allclose(a, b, equal_nan=True) for a, b in views.values())
        zoom = _SIDE / max(views["xy"][0].shape)
        for way, both in views.items():
            height = zoom * len(both[0]) * (ratio if way == "xz" else 1)
            size = zoom * width, min(height, 2 * _SIDE)
            pictures = merged[way][number] = [
                sections.picture(v, sections.limits_of(v), size) for v in both
            ]
            caption = way if is_changed else f"{way}, as recorded"
            figures.append(_figure(name, caption, pictures[: 1 + is_changed], width, pixel))
        if kernel is not None and is_changed:
            letters = kernel.axes or ("Q" * kernel.values.ndim + "ZYX")[-kernel.values.ndim :]
            psf = _volume(kernel.values, letters, number)
            step = kernel.pixel_size[1] if kernel.pixel_size else pixel
            for way, picture in sections.of_psf(psf, _PSF_SIDE, ratio).items():
                figures.append(_figure(name, f"PSF, {way}", [picture], psf.shape[-1], step))
    if len(channels) > 1:
        order = sorted(range(len(channels)), key=lambda n: channels[n].emission or math.inf)
        colours = dict(zip(order, _COLOURS[len(order)], strict=True))
        key = ", ".join(
            f"{names[n]} {colour.replace('lime', 'green')}" for n, colour in colours.items()
        )
        count = max(len(figure.pictures) for figure in figures)
        for way, own in merged.items():
            pictures = [
                _merge({c: own[n][when] for n, c in colours.items()}) for when in range(count)
            ]
            yield _figure(f"Merged: {key}", way, pictures, width, pixel)
    yield from figures


def _merge(by_colour: Mapping[str, PIL.Image.Image]) -> PIL.Image.Image:
    total = PIL.Image.new("RGB", next(iter(by_colour.values())).size)
    for colour, grey in by_colour.items():
        total = ImageChops.add(total, ImageOps.colorize(grey, "black", colour))
    return total


def _figure(
    channel: str, caption: str, pictures: Sequence[PIL.Image.Image], width: int, pixel: float | None
) -> Figure:
    """Give it the longest round scale bar that takes at most a third of its `width` in pixels."""
    longest = max(width / 3, 1) * (pixel or 1)
    decade = 10 ** math.floor(math.log10(longest))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= 1.001 * longest)
    label = length_in_words(length) if pixel else f"{length} px"
    return Figure(
        channel, caption, list(map(_as_url, pictures)), label, length / (pixel or 1) / width
    )


def _kernel(job: Outputs, note: Mapping[str, Any]) -> Kernel | None:
    with contextlib.suppress(ValueError):
        if note.get("kernel"):
            return protocol.load(job.record_path).kernel
        return kernel_file.read_kernel(job.path("kernel"))
    return None


def _volume(array: Any, letters: str, channel: int, alpha: bool = False) -> Any:
    """Return ``(z, y, x)``, unread. Colours are averaged."""
    if "S" in letters:
        colours = np.moveaxis(array, letters.index("S"), 0)
        array, letters = colours[: len(colours) - alpha].mean(0), letters.replace("S", "")
    index = [
        slice(None) if x in "ZYX" else min(channel, side - 1) if x == "C" else side // 2
        for x, side in zip(letters, array.shape, strict=True)
    ]
    kept = [x for x in letters if x in "ZYX"]
    volume = array[tuple(index)].transpose([kept.index(x) for x in "ZYX" if x in kept])
    return volume if "Z" in kept else volume[None]


def _cuts(source: Any) -> Cuts:
    """Cut through a volume's most detailed part."""
    middle = tuple(side // 2 for side in source.shape[1:])
    searched = box_around(middle, (_SEARCHED,) * 2, whole(source.shape[1:]))
    depths = np.unique(np.linspace(0, len(source) - 1, _PLANES_TRIED + 2)[1:-1].round().astype(int))
    planes = np.nan_to_num(np.asarray(source[:, *searched][depths], float), posinf=0, neginf=0)
    best = int(planes.std((1, 2)).argmax())
    crop = Overview.of(planes[best][None]).most_detailed((_CROP,) * 2, whole(planes.shape[1:]))
    rows, columns = (
        slice(a.start + b.start, a.start + b.stop) for a, b in zip(searched, crop, strict=True)
    )
    row = rows.start + int(planes[best][crop].std(1).argmax())
    cuts: Cuts = {"xy": np.s_[int(depths[best]), rows, columns], "xz": np.s_[:, row, columns]}
    return cuts if len(source) > 1 else {"xy": cuts["xy"]}


def _as_url(picture: PIL.Image.Image) -> str:
    file = io.BytesIO()
    picture.save(file, "WEBP", quality=90, method=1)
    return f"data:image/webp;base64,{base64.b64encode(file.getvalue()).decode()}"
