"""The pictures of one input for the report, from the files of its source and its results."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import PIL.Image

from napari_dprior.arrays.overview import Overview, box_around
from napari_dprior.arrays.sampling import whole
from napari_dprior.batches.outputs import Outputs
from napari_dprior.batches.processing import with_depth
from napari_dprior.formats import imagej, kernel_file, protocol, reading
from napari_dprior.formats.entry import Entry
from napari_dprior.formats.kernel_file import Kernel
from napari_dprior.formats.picture import Image
from napari_dprior.notices import silenced
from napari_dprior.reports import sections

# In pixels: the crop, which is never shrunk, the part in which it is sought, and the pictures.
_CROP, _SEARCHED, _SIDE, _PSF_SIDE = 240, 1024, 240, 110
_MOST_CHANNELS, _PLANES_TRIED = 4, 9

Thumbnail = tuple[str, str, PIL.Image.Image]
"""The name of its channel, its caption, and the picture."""


def of_result(job: Outputs, note: Mapping[str, Any], entry: Entry) -> list[Thumbnail]:
    """Return source, result and PSF in xy and xz, for each channel at the middle of any series."""
    with silenced():  # The run has given them already.
        source, result = imagej.in_true_values(entry.open()), reading.read(job.path("deblurred"))
        if note["options"].get("z_axis") is not None:
            source, result = with_depth(source), with_depth(result)
        return list(_thumbnails(source, result, _kernel(job, note)))


def _kernel(job: Outputs, note: Mapping[str, Any]) -> Kernel | None:
    with contextlib.suppress(ValueError):
        if note.get("kernel"):
            return protocol.load(job.record_path).kernel
        return kernel_file.read_kernel(job.path("kernel"))
    return None


def _thumbnails(source: Image, result: Image, kernel: Kernel | None) -> Iterator[Thumbnail]:
    steps = source.axis("Z").microns, source.axis("X").microns
    ratio = steps[0] / steps[1] if steps[0] and steps[1] else 1.0
    count = source.length("C")
    for channel in range(min(count, _MOST_CHANNELS)):
        name = source.channels[channel].name if len(source.channels) == count else ""
        name = name or (f"channel {channel}" if count > 1 else "")
        before, after = (
            _volume(one.array, one.letters, channel, one.samples.alpha) for one in (source, result)
        )
        for caption, picture in _sections(before, after, ratio):
            yield name, caption, picture
        if kernel is not None:
            letters = kernel.axes or ("Q" * kernel.values.ndim + "ZYX")[-kernel.values.ndim :]
            psf = _volume(kernel.values, letters, channel)
            for way, picture in sections.of_psf(psf, _PSF_SIDE, ratio).items():
                yield name, f"PSF, {way}", picture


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


def _sections(
    source: Any, result: Any, depth_ratio: float
) -> Iterator[tuple[str, PIL.Image.Image]]:
    """Cut both through the source's most detailed part. Each has its own contrast."""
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
    cuts = {"xy": np.s_[int(depths[best]), rows, columns], "xz": np.s_[:, row, columns]}
    zoom = _SIDE / max(planes[best][crop].shape)
    for way in ("xy", "xz")[: 1 + (len(source) > 1)]:
        for name, volume in (("before", source), ("after", result)):
            view = np.asarray(volume[cuts[way]])
            height = zoom * len(view) * (depth_ratio if way == "xz" else 1)
            size = zoom * view.shape[1], min(height, 2 * _SIDE)
            yield f"{name}, {way}", sections.picture(view, sections.limits_of(view), size)
