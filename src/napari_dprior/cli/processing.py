"""From one file's picture to the pictures of its results."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from napari_dprior import api
from napari_dprior.formats import record
from napari_dprior.formats.picture import Picture
from napari_dprior.options import Options

_OF_DECONVOLVE = ("channel_axis", "smoothness", "restoration", "device")


def restore(
    picture: Picture, given: Options, kernel: Any, report: Callable[[float], None]
) -> tuple[dict[str, Picture], dict[str, Any]]:
    """Return the results by name, and their record. With a `kernel`, none is estimated."""
    axis = given.channel_axis
    if axis is None:
        axis = picture.axes.index("S") if "S" in picture.axes else None
    elif not -len(picture.axes) <= axis < len(picture.axes) or picture.axes[axis] in "YX":
        raise ValueError(f"Its axes are {picture.axes}. Give another --channel-axis.")
    axis = None if axis is None else axis % len(picture.axes)
    order = picture.image_last()
    array, back = picture.array.transpose(order), np.argsort(order).tolist()
    options: dict[str, Any] = asdict(given) | {"channel_axis": None if axis is None else back[axis]}
    if kernel is not None:
        options = {name: options[name] for name in _OF_DECONVOLVE}
        latent = api.deconvolve(array, kernel, **options, progress=lambda p: report(p.fraction))
        note = record.record(options=options)
        return {"deblurred": replace(picture, array=latent.transpose(back))}, note
    result = api.deblur(array, **options, progress=lambda p: report(p.fraction))
    grey_back = np.argsort([n for n in order if n != axis]).tolist()
    activation = picture.without(axis, result.activation.transpose(grey_back))
    results = {
        "deblurred": replace(picture, array=result.latent.transpose(back)),
        "kernel": _kernel_picture(activation, result.kernel, result.poses is None),
        "activation": replace(activation, extras=_layout_only(picture, axis)),
        "residual": replace(
            picture, array=result.residual.transpose(back), extras=_layout_only(picture, None)
        ),
    }
    return results, record.deblur_record(result)


def in_dtype(picture: Picture, dtype: np.dtype[Any]) -> Picture:
    """Round and clip a picture to a dtype."""
    array = picture.array
    if dtype.kind != "f":
        limits = np.iinfo(np.uint8 if dtype.kind == "b" else dtype)
        top = 1 if dtype.kind == "b" else np.nextafter(float(limits.max) + 0.5, 0)
        array = array.astype(np.float64).round().clip(limits.min, top)
    return replace(picture, array=array.astype(dtype.newbyteorder("=")))


def _layout_only(picture: Picture, channel_axis: int | None) -> dict[str, Any]:
    """Keep the metadata that says where pixels are, and drop that about their intensity."""
    kept = ["zarr_format", "translation", "xorigin", "yorigin", "zorigin"]
    kept += ["overall"] if channel_axis is None else []
    return {key: value for key, value in picture.extras.items() if key in kept}


def _kernel_picture(like: Picture, kernel: Any, uniform: bool) -> Picture:
    """Give kernels the image's calibration; a grid's rows and columns become axes R and M."""
    own = "YX" if uniform else "RMYX"
    planes = "".join(letter for letter in like.axes if letter not in "YX")
    axes = planes[: kernel.ndim - len(own)] + own
    return Picture(kernel, axes, like.steps, "ome" if like.flavour == "ome" else "tiff")
