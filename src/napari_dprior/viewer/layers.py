"""From a layer to new layers. The widgets and scripts share this code."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_dprior import api
from napari_dprior.io import record
from napari_dprior.io.kernel_file import depths_of
from napari_dprior.io.stack import as_array
from napari_dprior.notices import Notice
from napari_dprior.options import Options
from napari_dprior.progress import Monitor
from napari_dprior.reports.gain import GAIN_KEY, measure_gains
from napari_dprior.result import BlurMap, DeblurResult
from napari_dprior.viewer import drawing
from napari_dprior.viewer.drawing import LayerData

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

    monitor = Monitor.of(options.pop("progress", None), options.pop("cancel", None))
    calling, storing = halves(source := Source.of(layer), monitor, 0.6)
    result = api.run_job(source.image, source.options(options), calling).result
    return list(draw_result(source, result, PARTS + ("residual",) * residual, storing).values())


@dataclass(frozen=True)
class LayerTask:
    """What a widget's main button does with one source."""

    source: "Source"
    estimating: dict[str, Any]
    """The settings that the kernel depends on."""
    finishing: dict[str, Any]
    kernel: Callable[[], Any] = lambda: None
    """It returns the given kernel; without one, it is estimated."""
    kernel_digest: object = None
    """It changes when the given kernel does."""

    @property
    def options(self) -> Options:
        return self.source.options(self.estimating | self.finishing)

    @property
    def basis(self) -> tuple[object, ...]:
        return *self.source.basis(self.estimating), self.kernel_digest

    def add_gain(self, result: LayerData, check: Callable[[], None]) -> Any:
        """Put the gain of each plane or volume into a result's record, and return it."""
        (data, keywords, _), source, options = result, self.source, self.options
        last, stack = (len(source.planes), len(source.planes) + 1), source.stack(options.z_axis)
        latent = np.moveaxis(as_array(drawing.levels_of(data)[0]), source.axes, last)
        gain = measure_gains(stack, latent, options.optics or stack.optics(), check)
        keywords["metadata"][record.KEY][GAIN_KEY] = gain
        return gain


def halves(source: "Source", monitor: Monitor, calling: float) -> tuple[Monitor, Monitor]:
    """Divide the bar between a call and the storing of its results, if those are lazy."""
    middle = calling if hasattr(source.data, "dask") else 1
    return monitor.span(0, middle), monitor.span(middle, 1)


def draw_result(
    source: "Source", result: DeblurResult, parts: tuple[str, ...], monitor: Monitor, below: int = 0
) -> dict[str, LayerData]:
    """Return the named parts of a result as layers."""
    note = record.of_result(result)
    makers: dict[str, Callable[[Monitor], LayerData]] = {
        "deblurred": lambda span: drawing.latent_layer(source, result.latent, note, span),
        "kernel": lambda _: _kernel_layer(source, result, note, below),
        "activation": lambda span: drawing.activation_layer(
            source, result.activation, note, span, visible=False
        ),
        "residual": lambda span: drawing.residual_layer(source, result.residual, note, span),
    }
    return {part: makers[part](monitor.part(n, len(parts))) for n, part in enumerate(parts)}


def _kernel_layer(
    source: "Source", result: DeblurResult, note: dict[str, Any], below: int
) -> LayerData:
    if (z_axis := result.options["z_axis"]) is None:
        return drawing.kernel_layer(source, result.kernel, result.poses is not None, note, below)
    z_axis %= source.data.ndim
    return drawing.psf_layer(
        source,
        result.kernel,
        z_axis,
        note,
        below,
        depths_of(result.psf_by_depth),
        within_stack=True,
    )


def deconvolve_layer(
    task: LayerTask, kernel_name: str, monitor: Monitor
) -> tuple[dict[str, LayerData], list[Notice]]:
    """Return the layers that a given kernel makes of a source, and the run's remarks."""
    source, options = task.source, task.options
    source.refuse_if_deconvolved(options)
    calling, storing = halves(source, monitor, 0.1)
    outcome = api.run_job(source.image, options, calling, task.kernel(), warns=False)
    made = draw_result(
        source, outcome.result, ("deblurred", *["residual"] * options.residual), storing
    )
    made["deblurred"] = drawing.in_source_dtype(made["deblurred"], source)
    for _, keywords, _ in made.values():
        keywords["metadata"][record.KEY]["kernel"] = kernel_name
    task.add_gain(made["deblurred"], monitor.check)
    return made, outcome.remarks


def map_layer_blur(source: "Source", monitor: Monitor) -> tuple[LayerData, BlurMap]:
    """Return the activation layer, and the scores. Only planes along the focus are compared."""
    calling, storing = halves(source, monitor, 0.5)
    axis = source.focus_axis
    others = tuple(length for n, length in enumerate(source.planes) if n != axis)
    data = source.data if axis is None else np.moveaxis(source.data, axis, len(others))
    indices, options = list(np.ndindex(others)), source.options({})
    with api.torch_loaded():
        from napari_dprior.pipeline import job, run

        series = [
            run.map_blur(job.Job.of(data[index], options), calling.part(n, len(indices)))
            for n, index in enumerate(indices)
        ]

    def joined(name: str) -> Any:
        parts = np.stack([getattr(found, name) for found in series])
        parts = parts.reshape(others + parts.shape[1:])
        return parts if axis is None else np.moveaxis(parts, len(others), axis)

    found = BlurMap(**{name: joined(name) for name in ("activation", "probability", "score")})
    note = record.record(score=found.score.tolist())
    return drawing.activation_layer(source, found.activation, note, storing, visible=True), found
