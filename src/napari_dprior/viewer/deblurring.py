"""What one press of Deblur computes, off the GUI thread."""

import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_dprior import api
from napari_dprior.notices import warnings_to
from napari_dprior.options import Options
from napari_dprior.result import DeblurResult, Progress
from napari_dprior.viewer import drawing, gains, layer_optics, layers
from napari_dprior.viewer.drawing import LayerData
from napari_dprior.viewer.previews import Previewed, Task
from napari_dprior.viewer.sharing import Share
from napari_dprior.viewer.showcase import Shown
from napari_dprior.viewer.source import Source

if TYPE_CHECKING:
    from napari_dprior.pipeline.jobs import BlindRun


@dataclass(frozen=True)
class Request:
    """The controls, as they stood at the press."""

    tasks: list[Task]
    residual: bool
    levels: bool


@dataclass(frozen=True)
class Run:
    """One source's outcome."""

    source: Source
    basis: tuple[object, ...]
    """All that the kernel depends on."""
    found: "BlindRun"
    """Without its result's images, which live in the layers."""
    shown: dict[str, Shown]
    gain: Any
    notices: tuple[str, ...]
    own_contrast: bool

    @property
    def result(self) -> DeblurResult:
        return self.found.result


def run(
    request: Request, earlier: list[Run], previewed: list[Previewed], share: Share
) -> list[tuple[Run, dict[str, LayerData]]]:
    """Deblur each source, with the kernel of a run or a preview that differs only in its finish."""
    outcomes, below = [], 0
    for number, task in enumerate(request.tasks):
        source, part = task.source, share.part(number, len(request.tasks))
        basis = source.basis(task.options)
        last = next((run for run in earlier if run.basis == basis), None)
        known = next((p.preview.findings.estimates for p in previewed if p.basis == basis), None)
        known = last.found.estimates if last else known
        shown = last.shown if last else {}
        if request.levels and "levels" not in shown:  # Only an estimate makes those images.
            known = None
        notices: list[str] = []
        with warnings_to(notices.append):
            found, made = _restored(task, request, known, shown, below, part)
        result, gain, own_contrast = found.result, None, False
        if latent := made.get("deblurred"):
            gain = gains.add_to(latent, source, task.options, part.check)
            own_contrast = latent[1]["metadata"][drawing.OWN_CONTRAST_KEY]
        untold = _not_in_reasons(notices, result)
        outcomes.append((Run(source, basis, found, shown, gain, untold, own_contrast), made))
        height = result.kernel.shape[-1] if result.poses is None else source.shape[0]
        below += height + drawing.gap_beside(source)
    return outcomes


def _restored(
    task: Task, request: Request, known: Any, shown: dict[str, Shown], below: int, share: Share
) -> tuple["BlindRun", dict[str, LayerData]]:
    """Return the run, and its layers but for those that are `shown` and cannot have changed."""
    source = task.source
    calling, storing = layers.halves(source, share, 0.6)
    latents: list[Any] = []
    listening = calling
    if request.levels and not known:
        listening = replace(calling, progress=_keeping(latents, calling))
    options = Options(**layers.with_channels(source, task.options | task.finishing))
    found = api.blind_run(
        source.data,
        options,
        known,
        already_sharp=source.already_sharp,
        channels=layer_optics.channels(source, options),
        **listening.keywords(),
    )
    result = found.result
    changed = bool(np.any(np.asarray(result.blur_kind) != "none"))
    wanted = {
        "deblurred": changed,
        "kernel": changed and "kernel" not in shown,
        "activation": "activation" not in shown,
        "residual": changed and request.residual,
    }
    made = layers.drawn(source, result, tuple(filter(wanted.get, wanted)), storing, below)
    if changed:
        made["deblurred"] = drawing.in_source_dtype(made["deblurred"], source)
    if latents:
        made["levels"] = drawing.levels_layer(source, latents)
    return replace(found, result=replace(result, latent=None, activation=None, residual=None)), made


def _not_in_reasons(notices: list[str], result: DeblurResult) -> tuple[str, ...]:
    """Drop each warning that repeats the end of a reason, after the volumes that it is about."""
    reasons = " ".join(np.ravel(result.reason))
    return tuple(x for x in notices if re.sub(r"^Volume [\d, ]+: ", "", x) not in reasons)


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
