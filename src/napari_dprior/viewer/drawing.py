"""Results as layers: their data, their place and their look."""

import atexit
import shutil
import tempfile
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_dprior.io import record
from napari_dprior.io.arrays import level_count, store_pyramid
from napari_dprior.io.kernel_file import AXES_KEY
from napari_dprior.io.stack import is_lazy
from napari_dprior.progress import Monitor
from napari_dprior.viewer.source import Source

if TYPE_CHECKING:
    from napari_dprior.viewer.source import Source

LayerData = tuple[Any, dict[str, Any], str]
KERNEL_KEY = "dprior_kernel"
"""Where a kernel layer's metadata keeps the kernel as `deconvolve` takes it."""
WHOLE_PSF_KEY = "dprior_whole_psf"
"""In a PSF layer's metadata: its data as made, and the whole PSF and its depths in that layout."""
DEPTH_KEY = "depth_axis"
"""Where the record of a 3D PSF's layer names its axis of depth."""
SOURCE_KEY = "dprior_source"
"""Where a new layer's metadata names the layer that it was made from, and its own part."""
OWN_CONTRAST_KEY = "dprior_own_contrast"
"""Where a result's metadata says whether its contrast limit is above its source's."""

_BRIGHTER = 1.2
SHARP_COLOUR, BLURRED_COLOUR = "#1f8fff", "#ff4a1f"
_ACTIVATION = {
    "colormap": {
        "name": "sharp to blurred",
        "colors": [
            f"{SHARP_COLOUR}ff",
            f"{SHARP_COLOUR}00",
            f"{BLURRED_COLOUR}00",
            f"{BLURRED_COLOUR}ff",
        ],
        "controls": [0, 0.49, 0.51, 1],
    },
    "contrast_limits": (-4, 4),
    "opacity": 0.45,
}


def latent_layer(
    source: "Source", latent: Any, note: dict[str, Any], monitor: Monitor, part: str = "deblurred"
) -> LayerData:
    """Return the sharp image, which looks as the source does."""
    data = _displayable(source, latent, monitor)
    layer = _layer(source, part, data, note, rgb=source.rgb, **source.look)
    return with_room_for_peaks(layer, source.data)


def with_room_for_peaks(layer: LayerData, source: Any) -> LayerData:
    """Raise a result's contrast limit if its peaks are much brighter than the source's.

    Sharpened spots that saturate on screen look as wide as they did before.
    """
    data, keywords, kind = layer
    low, high = keywords["contrast_limits"]
    # Reading a lazy source again would take long, so it is taken to fill its limits.
    before = _peak(source) if isinstance(source, np.ndarray) else high
    after = _peak(levels_of(data)[-1])
    raised = not keywords["rgb"] and after > high and after - low > _BRIGHTER * (before - low) > 0
    if raised:
        high = min(after, low + (high - low) * (after - low) / (before - low))
    metadata = keywords["metadata"] | {OWN_CONTRAST_KEY: raised}
    return data, keywords | {"contrast_limits": (low, high), "metadata": metadata}, kind


def _peak(image: Any) -> float:
    values = np.asarray(image[tuple(slice(None, None, 1 + n // 256) for n in image.shape)], float)
    return float(np.percentile(known, 99.95)) if (known := values[np.isfinite(values)]).size else 0


def is_kernel(metadata: dict[str, Any]) -> bool:
    """Tell whether a layer's metadata is that of a kernel that we made, or read from our file."""
    return KERNEL_KEY in metadata or AXES_KEY in metadata.get(record.KEY, {})


def in_source_dtype(layer: LayerData, source: "Source") -> LayerData:
    """Round an RGB result as its source is, since napari takes float RGB to end at 1."""
    data, keywords, kind = layer
    dtype = source.data.dtype
    if not source.rgb or dtype.kind != "u":
        return layer
    levels = [x.round().clip(0, np.iinfo(dtype).max).astype(dtype) for x in levels_of(data)]
    return levels if isinstance(data, list) else levels[0], keywords, kind


def levels_of(data: Any) -> list[Any]:
    """Return the levels of a layer's data, of which most have one."""
    return list(data) if isinstance(data, list) else [data]


def activation_layer(
    source: "Source", activation: Any, note: dict[str, Any], monitor: Monitor, *, visible: bool
) -> LayerData:
    """Return the C9 map, clear wherever the classifier sees neither blur nor sharpness."""
    data = _displayable(source, activation, monitor)
    return _layer(source, "activation", data, note, visible=visible, **_ACTIVATION)


def residual_layer(
    source: "Source", residual: Any, note: dict[str, Any], monitor: Monitor
) -> LayerData:
    """Return the residual, hidden."""
    if source.rgb:  # Dividing by the root keeps the unit: the noise of the three together.
        residual = residual[..., :3].sum(-1) / np.float32(3**0.5)
    look = {"colormap": "PiYG", "contrast_limits": (-5, 5), "visible": False}
    return _layer(source, "residual", _displayable(source, residual, monitor), note, **look)


def kernel_layer(
    source: "Source", kernel: Any, is_grid: bool, note: dict[str, Any], below: int = 0
) -> LayerData:
    """Return the kernel at the source's pixel size, to its right and `below` pixels down."""
    picture = mosaic(kernel, source.shape) if is_grid else kernel
    data = source.in_layer_order(np.broadcast_to(picture, (*source.planes, *picture.shape[-2:])))
    place = source.placed((below, source.shape[1] + gap_beside(source)))
    layer = _layer(source, "kernel", data.copy(), note, **place, **kernel_look(data))
    layer[1]["metadata"][KERNEL_KEY] = kernel
    return layer


def psf_layer(
    source: "Source",
    psf: Any,
    z_axis: int,
    note: dict[str, Any],
    below: int = 0,
    depths: tuple[tuple[float, Any], ...] = (),
    within_stack: bool = False,
) -> LayerData:
    """Return a 3D PSF as `kernel_layer` does, with its focus in the stack's middle plane.

    If it varies with depth, the layer shows the middle PSF and its metadata holds the `depths`.
    `within_stack` shows only the planes that do not lengthen the viewer's slider.
    """
    counts, axis = np.delete(source.planes, z_axis), source.plane_axes[z_axis]

    def as_layer(values: Any) -> Any:
        spread = np.moveaxis(np.broadcast_to(values, (*counts, *values.shape[-3:])), -3, z_axis)
        return source.in_layer_order(spread).copy()

    cut = max(0, psf.shape[-3] - source.planes[z_axis] + 1) // 2 if within_stack else 0
    shown = psf[..., cut : psf.shape[-3] - cut, :, :]
    deeper = {axis: (source.planes[z_axis] - shown.shape[-3]) // 2}
    place = source.placed((below, source.shape[1] + gap_beside(source)), deeper)
    look = kernel_look(psf.max(-3)) | {"gamma": 0.5}
    layer = _layer(source, "kernel", as_layer(shown), note | {DEPTH_KEY: axis}, **place, **look)
    layer[1]["metadata"][KERNEL_KEY] = psf
    if depths or cut:
        each = [(at, as_layer(one)) for at, one in depths]
        layer[1]["metadata"][WHOLE_PSF_KEY] = as_layer(shown), as_layer(psf), each
    return layer


def kernel_look(data: Any) -> dict[str, Any]:
    """Return how a kernel is drawn. The identity of a plane left alone must not set its range."""
    peaks = np.ravel(data.max((-2, -1)))
    top = float(peaks[peaks < 1].max() if (peaks < 1).any() else peaks.max())
    return {"colormap": "inferno", "contrast_limits": (0, top or 1.0)}


def gap_beside(source: "Source") -> int:
    """Return the pixels between the source and what lies beside it."""
    return max(4, source.shape[1] // 50)


def mosaic(grid: Any, shape: tuple[int, int]) -> Any:
    """Draw ``(..., rows, cols, n, n)`` kernels at their cells' middles, each at full brightness."""
    size = grid.shape[-1]
    picture = np.zeros((*grid.shape[:-4], shape[0] + size, shape[1] + size), np.float32)
    for (row, column), window in cell_windows(grid.shape[-4:], shape).items():
        kernel, place = grid[..., row, column, :, :], picture[..., window[0], window[1]]
        np.maximum(place, kernel / kernel.max((-2, -1), keepdims=True), out=place)
    return picture[..., size // 2 : size // 2 + shape[0], size // 2 : size // 2 + shape[1]]


def cell_windows(
    grid: tuple[int, ...], shape: tuple[int, int]
) -> dict[tuple[int, ...], tuple[slice, ...]]:
    """Return where each kernel lies in a mosaic that is padded by half a kernel."""
    return {
        cell: tuple(
            slice(start := int((at + 0.5) * side / count), start + grid[-1])
            for at, side, count in zip(cell, shape, grid, strict=False)
        )
        for cell in np.ndindex(grid[:2])
    }


def levels_layer(source: "Source", latents: list[Any]) -> LayerData:
    """Return the pyramid's working images as a stack, coarse to fine, below the image."""
    from scipy.linalg import block_diag
    from skimage.transform import resize

    stack = np.stack([resize(latent, latents[-1].shape, order=0) for latent in latents])
    layout = np.expand_dims(stack, tuple(range(1, len(source.planes) + 1)))
    layout = np.stack([source.in_layer_order(plane) for plane in layout])
    below = source.placed((1.02 * source.shape[0], 0))
    shear = np.asarray(below["shear"])
    keywords = {
        "scale": (1, *below["scale"]),
        "translate": (0, *below["translate"]),
        "rotate": block_diag(1, below["rotate"]),
        "shear": block_diag(1, shear) if shear.ndim == 2 else (*[0] * len(source.origin), *shear),
        "affine": block_diag(1, below["affine"]),
        "units": ("pixel", *below["units"]),
        "axis_labels": ("level", *below["axis_labels"]),
    }
    return _layer(source, "levels", layout, record.record(), **keywords)


def before_layer(source: "Source") -> LayerData:
    """Return the source's own pixels, to its left, for a comparison side by side."""
    place = source.placed((0, -source.shape[1] - gap_beside(source)))
    data = source.in_layer_order(source.data)
    if isinstance(data, np.ndarray):
        data.flags.writeable = False
    return _layer(source, "before", data, record.record(), rgb=source.rgb, **place, **source.look)


def _layer(source: "Source", part: str, data: Any, note: dict[str, Any], **more: Any) -> LayerData:
    carried = {
        key: value
        for key, value in source.metadata.items()
        if key not in (KERNEL_KEY, WHOLE_PSF_KEY)
    }
    origin = {
        "source": source.name,
        "image_axes": list(source.axes),
        "image_shape": list(source.shape),
        "origin": list(source.origin),
    }
    keywords = {
        **source.placed(),
        "name": f"{source.name} {part}",
        "rgb": False,
        "multiscale": isinstance(data, list),
        "metadata": carried | {record.KEY: note | origin, SOURCE_KEY: (source.identity, part)},
    }
    return data, keywords | more, "image"


def _displayable(source: "Source", array: Any, monitor: Monitor) -> Any:

    return compute_for_display(source.in_layer_order(array), source, monitor.report)


MAX_BYTES_IN_MEMORY = 2**28


def compute_for_display(array: Any, source: Source, report: Callable[[float], None]) -> Any:
    """Return an array that is quick to slice, or a list of them for a large lazy plane."""
    if not is_lazy(array):
        return array
    levels = level_count(source.shape) if source.multiscale or max(source.shape) > 4096 else 1
    stored = store_pyramid(array, source.axes, levels, _target, report)
    return stored if levels > 1 else stored[0]


def _target(level: int, array: Any) -> Any:
    if array.nbytes <= MAX_BYTES_IN_MEMORY:
        return np.empty(array.shape, array.dtype)
    import zarr

    folder = tempfile.mkdtemp(prefix="napari-dprior-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if shutil.disk_usage(folder).free < array.nbytes:
        raise ValueError(
            f"The result needs {array.nbytes / 1e9:.1f} GB, more than the temporary folder has "
            "free. Set TMPDIR to a larger disk, or use 'dprior deblur'."
        )
    return zarr.create_array(folder, shape=array.shape, dtype=array.dtype, chunks=array.chunksize)
