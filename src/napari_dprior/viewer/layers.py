"""From a layer to new layers. The widgets and scripts share this code."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_dprior import api
from napari_dprior.formats import record
from napari_dprior.formats.kernel_file import depths_of
from napari_dprior.options import Options
from napari_dprior.result import BlurMap, DeblurResult
from napari_dprior.viewer import drawing, layer_optics
from napari_dprior.viewer.drawing import LayerData
from napari_dprior.viewer.sharing import Share

if TYPE_CHECKING:
    from napari_dprior.viewer.source import Source

PARTS = ("deblurred", "kernel", "activation")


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
        Add each with ``viewer.add_image(data, **keywords)``. They carry the layer's transform,
        units and metadata, and the record of the run in ``metadata["dprior"]``. The results for
        a lazy layer are computed here, and kept in a temporary folder if they are large.
    """
    from napari_dprior.viewer.source import Source

    source, whole = (
        Source.of(layer),
        Share(options.pop("progress", None), options.pop("cancel", None)),
    )
    calling, storing = halves(source, whole, 0.6)
    checked = Options(**with_channels(source, options))
    result = api.blind_run(
        source.data,
        checked,
        already_sharp=source.already_sharp,
        channels=layer_optics.channels(source, checked),
        **calling.keywords(),
    ).result
    return list(drawn(source, result, PARTS + ("residual",) * residual, storing).values())


def with_channels(source: "Source", options: dict[str, Any]) -> dict[str, Any]:
    """Fill in the option that the layer decides."""
    if not source.rgb and options.get("channel_axis") is not None:
        raise ValueError("A layer says itself whether it is RGB. Leave channel_axis out.")
    if source.rgb and options.get("z_axis") is not None:
        raise ValueError(f"'{source.name}' is RGB. For 3D, split it into its channels first.")
    return options | {"channel_axis": -1 if source.rgb else None}


def halves(source: "Source", share: Share, calling: float) -> tuple[Share, Share]:
    """Divide the bar between a call and the storing of its results, if those are lazy."""
    middle = calling if hasattr(source.data, "dask") else 1
    return share.span(0, middle), share.span(middle, 1)


def drawn(
    source: "Source", result: DeblurResult, parts: tuple[str, ...], share: Share, below: int = 0
) -> dict[str, LayerData]:
    """Return the named parts of a result as layers."""
    note = record.deblur_record(result)
    makers: dict[str, Callable[[Share], LayerData]] = {
        "deblurred": lambda span: drawing.latent_layer(source, result.latent, note, span),
        "kernel": lambda _: _kernel_layer(source, result, note, below),
        "activation": lambda span: drawing.activation_layer(
            source, result.activation, note, span, visible=False
        ),
        "residual": lambda span: drawing.residual_layer(source, result.residual, note, span),
    }
    return {part: makers[part](share.part(n, len(parts))) for n, part in enumerate(parts)}


def _kernel_layer(
    source: "Source", result: DeblurResult, note: dict[str, Any], below: int
) -> LayerData:
    if (z_axis := result.options["z_axis"]) is None:
        return drawing.kernel_layer(source, result.kernel, result.poses is not None, note, below)
    if (z_axis := z_axis % source.data.ndim) >= len(source.planes):
        raise ValueError("A layer's last two axes are the image. Give an earlier one as z_axis.")
    return drawing.psf_layer(
        source, result.kernel, z_axis, note, below, depths_of(result.psf_by_depth)
    )


def deconvolved(
    source: "Source",
    kernel: Any,
    kernel_name: str,
    options: dict[str, Any],
    with_residual: bool,
    share: Share,
) -> dict[str, LayerData]:
    """Return the layer restored with a known kernel, and its residual if that is asked for."""
    source.refuse_if_deconvolved(options)
    calling, storing = halves(source, share, 0.1)
    checked = Options(**with_channels(source, options))
    run = api.known_run(
        source.data,
        kernel,
        checked,
        with_residual,
        channels=layer_optics.channels(source, checked),
        **calling.keywords(),
    )
    note = record.record(options=options, kernel=kernel_name, **record.restoration_of(run))
    count = 2 if with_residual else 1
    latent = drawing.latent_layer(source, run.latent, note, storing.part(0, count))
    made = {"deblurred": drawing.in_source_dtype(latent, source)}
    if with_residual:
        made["residual"] = drawing.residual_layer(
            source, run.residual, note, storing.part(1, count)
        )
    return made


def mapped(source: "Source", share: Share) -> tuple[LayerData, BlurMap]:
    """Return the activation layer, and the scores. Only planes along the focus are compared."""
    calling, storing = halves(source, share, 0.5)
    axis = source.focus_axis
    others = tuple(length for n, length in enumerate(source.planes) if n != axis)
    data = source.data if axis is None else np.moveaxis(source.data, axis, len(others))
    indices, options = list(np.ndindex(others)), with_channels(source, {})
    series = [
        api.blur_map(data[index], **options, **calling.part(n, len(indices)).keywords())
        for n, index in enumerate(indices)
    ]

    def joined(name: str) -> Any:
        parts = np.stack([getattr(found, name) for found in series])
        parts = parts.reshape(others + parts.shape[1:])
        return parts if axis is None else np.moveaxis(parts, len(others), axis)

    found = BlurMap(**{name: joined(name) for name in ("activation", "probability", "score")})
    note = record.record(score=found.score.tolist())
    return drawing.activation_layer(source, found.activation, note, storing, visible=True), found
