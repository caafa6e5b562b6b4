"""What one press of Deblur computes, off the GUI thread."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_dprior import api
from napari_dprior.options import Options
from napari_dprior.result import DeblurResult, Progress
from napari_dprior.viewer import drawing, layers
from napari_dprior.viewer.drawing import LayerData
from napari_dprior.viewer.sharing import Share
from napari_dprior.viewer.showcase import Shown
from napari_dprior.viewer.source import Source, digest

if TYPE_CHECKING:
    from napari_dprior.pipeline.jobs import BlindRun


@dataclass(frozen=True)
class Request:
    """The controls, as they stood at the press."""

    options: dict[str, Any]
    finishing: dict[str, Any]
    """The options that leave the kernel as it is."""
    residual: bool
    levels: bool
    own: list[dict[str, Any]]
    """For each source, the options that are its own."""


@dataclass(frozen=True)
class Run:
    """One source's outcome."""

    source: Source
    basis: tuple[object, ...]
    """All that the kernel depends on."""
    found: "BlindRun"
    """Without its result's images, which live in the layers."""
    shown: dict[str, Shown] = field(default_factory=dict)

    @property
    def result(self) -> DeblurResult:
        return self.found.result


def run(
    sources: list[Source], request: Request, earlier: list[Run], share: Share
) -> list[tuple[Run, dict[str, LayerData]]]:
    """Deblur each source, reusing the kernel of an earlier run that differs only in its finish."""
    outcomes, below = [], 0
    for number, source in enumerate(sources):
        one = replace(request, options=request.options | request.own[number])
        outcomes.append(_one(source, one, earlier, below, share.part(number, len(sources))))
        result = outcomes[-1][0].result
        height = result.kernel.shape[-1] if result.poses is None else source.shape[0]
        below += height + drawing.gap_beside(source)
    return outcomes


def _one(
    source: Source, request: Request, earlier: list[Run], below: int, share: Share
) -> tuple[Run, dict[str, LayerData]]:
    place = source.identity, source.axes, source.origin, source.planes
    basis = (*place, source.array_id, digest(source.data), request.options, request.levels)
    last = next((run for run in earlier if run.basis == basis), None)
    calling, storing = layers.halves(source, share, 0.6)
    latents: list[Any] = []
    listening = calling
    if request.levels and not last:
        listening = replace(calling, progress=_keeping(latents, calling))
    options = Options(**layers.with_channels(source, request.options | request.finishing))
    found = api.blind_run(
        source.data, options, last.found if last else None, **listening.keywords()
    )
    result = found.result
    changed = bool(np.any(np.asarray(result.blur_kind) != "none"))
    wanted = {
        "deblurred": changed,
        "kernel": changed and not last,
        "activation": not last,
        "residual": changed and request.residual,
    }
    made = layers.drawn(source, result, tuple(filter(wanted.get, wanted)), storing, below)
    if changed:
        made["deblurred"] = drawing.in_source_dtype(made["deblurred"], source)
    if latents:
        made["levels"] = drawing.levels_layer(source, latents)
    result = replace(result, latent=None, activation=None, residual=None)
    return Run(source, basis, replace(found, result=result), last.shown if last else {}), made


def _keeping(latents: list[Any], share: Share) -> Any:
    def listen(report: Progress) -> None:
        if report.latent is not None:
            # A smaller image starts a new pyramid, and only the last one is kept.
            if latents and report.latent.size < latents[-1].size:
                latents.clear()
            latents.append(report.latent)
        if share.progress is not None:
            share.progress(report)

    return listen
