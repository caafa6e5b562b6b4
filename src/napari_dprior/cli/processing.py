"""From one file's picture to the pictures of its results."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from napari_dprior import api
from napari_dprior.formats import kernel_file, kernel_matching, record
from napari_dprior.formats.kernel_file import Kernel
from napari_dprior.formats.picture import Picture
from napari_dprior.options import Options

_OF_DECONVOLVE = ("channel_axis", "smoothness", "restoration", "device")


@dataclass(frozen=True)
class _Arranged:
    """A picture's pixels in the order that the functions take, less any alpha."""

    picture: Picture
    order: list[int]
    shared: int | None
    """The picture's axis of channels that share a kernel."""

    @classmethod
    def of(cls, picture: Picture, shared: int | None) -> "_Arranged":
        letters = picture.letters
        # Four entries on the last axis would be taken for RGBA.
        last = (
            shared is not None
            and letters[shared] == "S"
            and (picture.length("S") - picture.samples.alpha != 4)
        )
        order = sorted(
            range(len(letters)), key=lambda n: ("YXS" if last else "YX").find(letters[n])
        )
        return cls(picture, order, shared)

    @property
    def array(self) -> Any:
        return self._samples(slice(-1)).transpose(self.order)

    @property
    def channel_axis(self) -> int | None:
        return None if self.shared is None else self.order.index(self.shared)

    @property
    def plane_axes(self) -> list[int]:
        return [n for n in self.order if n != self.shared and self.picture.letters[n] not in "YX"]

    @property
    def planes(self) -> tuple[str, list[int]]:
        """The letters and the lengths of the axes that count planes."""
        shape, letters = self._samples(slice(-1)).shape, self.picture.letters
        return "".join(letters[n] for n in self.plane_axes), [shape[n] for n in self.plane_axes]

    def undone(self, array: Any, alpha: float | None = None) -> Any:
        """Return an array in the picture's order, with its alpha, or else a constant for it."""
        array = array.transpose(np.argsort(self.order).tolist())
        if not self.picture.samples.alpha:
            return array
        last = self._samples(slice(-1, None)).astype(array.dtype)
        last = last if alpha is None else np.full_like(last, alpha)
        return np.concatenate([array, last], self.picture.letters.index("S"))

    def undone_grey(self, array: Any) -> Any:
        return array.transpose(np.argsort([n for n in self.order if n != self.shared]).tolist())

    def _samples(self, part: slice) -> Any:
        picture = self.picture
        place = [
            part if x == "S" and picture.samples.alpha else slice(None) for x in picture.letters
        ]
        return picture.array[tuple(place)]


def restore(
    picture: Picture,
    given: Options,
    kernel: Kernel | None,
    origin: dict[str, Any],
    report: Callable[[float], None],
) -> dict[str, Picture]:
    """Return the results by name, with `origin` in their record. A `kernel` is applied as it is."""
    arranged = _Arranged.of(picture, _shared_axis(picture, given.channel_axis))
    if kernel is not None:
        arranged, values = _fitted(kernel, arranged)
    options: dict[str, Any] = asdict(given) | {"channel_axis": arranged.channel_axis}
    origin = origin | dict(zip(("plane_axes", "planes"), arranged.planes, strict=True))
    if kernel is not None:
        options = {name: options[name] for name in _OF_DECONVOLVE}
        latent = api.deconvolve(
            arranged.array, values, **options, progress=lambda p: report(p.fraction)
        )
        note = record.record(options=options, **origin)
        return {"deblurred": replace(picture, array=arranged.undone(latent), record=note)}
    result = api.deblur(arranged.array, **options, progress=lambda p: report(p.fraction))
    note = record.deblur_record(result) | origin
    images = {
        "deblurred": replace(picture, array=arranged.undone(result.latent)),
        "activation": picture.map_of(arranged.undone_grey(result.activation), arranged.shared),
        "residual": picture.map_of(arranged.undone(result.residual, alpha=0)),
    }
    planes = [picture.axes[n] for n in arranged.plane_axes]
    own = "YX" if result.poses is None else "GGYX"
    kernels = kernel_file.labelled(
        *kernel_file.picture_like(picture, planes, result.kernel, own), note
    )
    return {name: replace(image, record=note) for name, image in images.items()} | {
        "kernel": kernels
    }


def in_dtype(picture: Picture, dtype: np.dtype[Any]) -> Picture:
    """Round and clip a picture to a dtype."""
    array = picture.array
    if dtype.kind != "f":
        limits = np.iinfo(np.uint8 if dtype.kind == "b" else dtype)
        top = 1 if dtype.kind == "b" else np.nextafter(float(limits.max) + 0.5, 0)
        array = array.astype(np.float64).round().clip(limits.min, top)
    return replace(picture, array=array.astype(dtype.newbyteorder("=")))


def _shared_axis(picture: Picture, axis: int | None) -> int | None:
    letters = picture.letters
    if axis is None:
        return letters.index("S") if "S" in letters else None
    if not -len(letters) <= axis < len(letters) or letters[axis] in "YX":
        raise ValueError(f"Its axes are {letters}. Give another --channel-axis.")
    return axis % len(letters)


def _fitted(kernel: Kernel, arranged: _Arranged) -> tuple[_Arranged, Any]:
    """Return a kernel for each plane, at its scale. Channels with their own become planes."""
    picture = arranged.picture
    apart = _Arranged.of(picture, None)
    axes = kernel_matching.axes_for(kernel, *(arranged if kernel.ours else apart).planes)
    lengths = dict(zip(axes, kernel.values.shape, strict=True))
    if lengths.get("Z", 1) > 1:
        raise ValueError(
            "The kernel is a 3D PSF, and planes are restored one by one. Give its plane in focus, "
            "or, if it holds a kernel for each plane or channel, --kernel-axes PYX or CYX."
        )
    if lengths.get("C", 1) > 1 and "C" not in arranged.planes[0]:
        arranged = apart
    sizes = (size or (None, None) for size in (kernel.pixel_size, picture.pixel_size))
    values = kernel_matching.at_scale(kernel.values, *sizes)
    return arranged, kernel_matching.by_plane(values, axes, *arranged.planes)
