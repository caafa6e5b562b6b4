"""What a preview computes, off the GUI thread."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from napari_dprior import api
from napari_dprior.array_types import Window
from napari_dprior.formats import record
from napari_dprior.options import Options
from napari_dprior.viewer import drawing, layer_optics, layers
from napari_dprior.viewer.drawing import LayerData
from napari_dprior.viewer.sharing import Share
from napari_dprior.viewer.source import Source

if TYPE_CHECKING:
    from napari_dprior.pipeline.previewing import Preview

PART = "preview"


@dataclass(frozen=True)
class Task:
    """What the widget's main button would do with one source."""

    source: Source
    options: dict[str, Any]
    """Those that the kernel depends on."""
    finishing: dict[str, Any]
    kernel: Callable[[], Any] | None = None
    """It returns the given kernel; without it, one is estimated."""


@dataclass(frozen=True)
class Previewed:
    """One source's preview."""

    basis: tuple[object, ...]
    preview: "Preview"
    layer: LayerData


def run(
    tasks: Sequence[Task], windows: Sequence[Window], earlier: Sequence[Previewed], share: Share
) -> list[Previewed]:
    """Restore a window of each source, with the estimates of an `earlier` preview that fits."""
    with api.torch_loaded():
        from napari_dprior.pipeline import previewing

        found = []
        for number, (task, window) in enumerate(zip(tasks, windows, strict=True)):
            source, part = task.source, share.part(number, len(tasks))
            source.refuse_if_deconvolved(task.options)
            basis = source.basis(task.options)
            last = next((one.preview.findings for one in earlier if one.basis == basis), None)
            options = Options(**layers.with_channels(source, task.options | task.finishing))
            preview = previewing.preview(
                source.data,
                task.kernel() if task.kernel else None,
                options,
                window,
                last or previewing.Findings(),
                layer_optics.channels(source, options),
                api.monitor_of(**part.keywords()),
            )
            found.append(Previewed(basis, preview, _layer(source.cropped(window), preview, number)))
        return found


def _layer(crop: Source, preview: "Preview", number: int) -> LayerData:
    """Let the first channel hide what lies under it, and add the others to it."""
    made = drawing.latent_layer(crop, preview.latent, record.record(), Share(), PART)
    data, keywords, kind = drawing.in_source_dtype(made, crop)
    look = (
        {"blending": "additive"} if number else {"blending": "translucent_no_depth", "opacity": 1}
    )
    return data, keywords | look, kind
