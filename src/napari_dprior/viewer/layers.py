"""From a layer to new layers. The widgets and scripts share this code."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_dprior import api
from napari_dprior.formats import record
from napari_dprior.result import BlurMap, CancelledError, DeblurResult, Progress

if TYPE_CHECKING:
    from napari_dprior.viewer.source import Source

LayerData = tuple[Any, dict[str, Any], str]
KERNEL_KEY = "dprior_kernel"
"""Where a kernel layer's metadata keeps the kernel as `deconvolve` takes it."""


def deblur_layer(layer: Any, *, residual: bool = False, **options: Any) -> list[LayerData]:
    """Deblur a napari image layer, and return the latent, kernel and activation layers.

    Parameters
    ----------
    layer : napari.layers.Image
        It is not changed. Its last two axes are the image, and RGB channels share a kernel.
    residual : bool
        Return a fourth layer: `DeblurResult.residual`, with RGB channels pooled.
    **options
        Keywords of `deblur`.

    Returns
    -------
    list of (data, keywords, "image")
        Add each with ``viewer.add_image(data, **keywords)``. They carry the layer's transform
        and units, and the record of the run in ``metadata["dprior"]``. The results for a lazy
        layer are computed here, and kept in a temporary folder if they are large.
    """
    from napari_dprior.viewer.source import Source

    return deblurred(Source.of(layer), residual=residual, **options)[0]


def deblurred(
    source: "Source", *, residual: bool = False, **options: Any
) -> tuple[list[LayerData], DeblurResult]:
    """Return the layers, and the result behind them."""
    run = _Run.taken_from(source, options, estimating=0.6)
    result = api.deblur(source.data, **options)
    note = record.deblur_record(result) | _provenance(source)
    layers = [
        _latent_layer(source, result.latent, note, run.storing(0, 0.4 if residual else 0.8)),
        _kernel_layer(source, result, note),
    ]
    checks = (
        [_residual_layer(source, result.residual, note, run.storing(0.4, 0.8))] if residual else []
    )
    layers.append(
        _activation_layer(source, result.activation, note, run.storing(0.8, 1), visible=False)
    )
    layers += checks
    return layers, result


def deconvolved(source: "Source", kernel: Any, kernel_name: str, **options: Any) -> LayerData:
    """Return the layer restored with a known kernel."""
    chosen = {name: options[name] for name in ("smoothness", "restoration")}
    note = record.record(options=chosen, kernel=kernel_name)
    run = _Run.taken_from(source, options, estimating=0.1)
    latent = api.deconvolve(source.data, kernel, **options)
    return _latent_layer(source, latent, note | _provenance(source), run.storing(0, 1))


def mapped(source: "Source", **options: Any) -> tuple[LayerData, BlurMap]:
    """Return the activation layer, and the scores."""
    run = _Run.taken_from(source, options, estimating=0.5)
    found = api.blur_map(source.data, **options)
    note = record.record(score=np.asarray(found.score).tolist()) | _provenance(source)
    return _activation_layer(source, found.activation, note, run.storing(0, 1), visible=True), found


@dataclass(frozen=True)
class _Run:
    """Shares one progress bar between the call and the storing of its lazy results."""

    progress: Callable[[Progress], object]
    cancel: Any
    estimating: float

    @classmethod
    def taken_from(cls, source: "Source", options: dict[str, Any], estimating: float) -> "_Run":
        """Fill in the options that the layer decides."""
        share = estimating if hasattr(source.data, "dask") else 1
        run = cls(options.get("progress") or (lambda _: None), options.get("cancel"), share)
        options["progress"] = lambda p: run.progress(
            Progress(fraction=p.fraction * share, kernel=p.kernel, latent=p.latent)
        )
        if source.rgb:
            options["channel_axis"] = -1
        elif options.get("channel_axis") is not None:
            raise ValueError("A layer says itself whether it is RGB. Leave channel_axis out.")
        return run

    def storing(self, start: float, stop: float) -> Callable[[float], None]:
        def report(fraction: float) -> None:
            if self.cancel is not None and self.cancel.is_set():
                raise CancelledError("The run was cancelled.")
            done = start + fraction * (stop - start)
            self.progress(Progress(fraction=self.estimating + done * (1 - self.estimating)))

        return report


def _provenance(source: "Source") -> dict[str, Any]:
    return {"source": source.name, "image_axes": list(source.axes), "origin": list(source.origin)}


def _layer(
    source: "Source", suffix: str, data: Any, note: dict[str, Any], **more: Any
) -> LayerData:
    keywords = {
        **source.placed(),
        "name": f"{source.name} {suffix}",
        "rgb": False,
        "multiscale": isinstance(data, list),
        "metadata": {record.KEY: dict(note)},
    }
    return data, keywords | more, "image"


def _latent_layer(
    source: "Source", latent: Any, note: dict[str, Any], report: Callable[[float], None]
) -> LayerData:
    from napari_dprior.viewer.displayable import displayable

    data = displayable(source.in_layer_order(latent), source, report)
    return _layer(source, "deblurred", data, note, rgb=source.rgb, **source.look)


def _activation_layer(
    source: "Source",
    activation: Any,
    note: dict[str, Any],
    report: Callable[[float], None],
    *,
    visible: bool,
) -> LayerData:
    from napari_dprior.viewer.displayable import displayable

    data = displayable(source.in_layer_order(activation), source, report)
    look = {"colormap": "turbo", "contrast_limits": (-10, 10), "opacity": 0.45, "visible": visible}
    return _layer(source, "activation", data, note, **look)


def _residual_layer(
    source: "Source", residual: Any, note: dict[str, Any], report: Callable[[float], None]
) -> LayerData:
    from napari_dprior.viewer.displayable import displayable

    if source.rgb:  # Dividing by the root keeps the unit: the noise of the three together.
        residual = residual[..., :3].sum(-1) / np.float32(3**0.5)
    data = displayable(source.in_layer_order(residual), source, report)
    look = {"colormap": "PiYG", "contrast_limits": (-5, 5), "visible": False}
    return _layer(source, "residual", data, note, **look)


def _kernel_layer(source: "Source", result: DeblurResult, note: dict[str, Any]) -> LayerData:
    if result.poses is None:
        picture, gap = result.kernel, max(4, source.shape[1] // 50)
        look = {**source.placed((0, source.shape[1] + gap)), "colormap": "inferno"}
    else:
        picture, look = mosaic(result.kernel, source.shape), {"blending": "additive"}
        look["colormap"] = "yellow"
    data = source.in_layer_order(np.broadcast_to(picture, (*source.planes, *picture.shape[-2:])))
    layer = _layer(
        source, "kernel", data.copy(), note, contrast_limits=(0, float(data.max())), **look
    )
    layer[1]["metadata"][KERNEL_KEY] = result.kernel
    return layer


def mosaic(grid: Any, shape: tuple[int, int]) -> Any:
    """Draw ``(..., rows, cols, n, n)`` kernels at their cells' middles, each at full brightness."""
    *leading, rows, columns, size, _ = grid.shape
    picture = np.zeros((*leading, shape[0] + size, shape[1] + size), np.float32)
    for row, column in np.ndindex(rows, columns):
        top, left = int((row + 0.5) * shape[0] / rows), int((column + 0.5) * shape[1] / columns)
        kernel, place = (
            grid[..., row, column, :, :],
            picture[..., top : top + size, left : left + size],
        )
        np.maximum(place, kernel / kernel.max((-2, -1), keepdims=True), out=place)
    return picture[..., size // 2 : size // 2 + shape[0], size // 2 : size // 2 + shape[1]]


def levels_layer(source: "Source", latents: list[Any]) -> LayerData:
    """Return the pyramid's working images as a stack, coarse to fine, below the image."""
    from skimage.transform import resize

    stack = np.stack([resize(latent, latents[-1].shape, order=0) for latent in latents])
    layout = np.expand_dims(stack, tuple(range(1, len(source.planes) + 1)))
    layout = np.stack([source.in_layer_order(plane) for plane in layout])
    below = source.placed((1.02 * source.shape[0], 0))
    keywords = {
        "name": f"{source.name} levels",
        "rgb": False,
        "scale": (1, *below["scale"]),
        "translate": (0, *below["translate"]),
        "units": ("pixel", *below["units"]),
        "axis_labels": ("level", *below["axis_labels"]),
    }
    return layout, keywords, "image"
