"""What a press of Deblur and a preview compute, off the GUI thread."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_dprior import api
from napari_dprior.array_types import Window
from napari_dprior.io import record
from napari_dprior.notices import Notice, warnings_to
from napari_dprior.progress import Monitor, Progress
from napari_dprior.result import DeblurResult
from napari_dprior.viewer import drawing, layers
from napari_dprior.viewer.drawing import LayerData
from napari_dprior.viewer.layers import LayerTask
from napari_dprior.viewer.showcase import Showcase, Shown
from napari_dprior.viewer.source import Source

if TYPE_CHECKING:
    from napari_dprior.pipeline.run import Outcome, Preview


@dataclass(frozen=True)
class Request:
    """The controls, as they stood at the press."""

    tasks: list[LayerTask]
    residual: bool
    levels: bool


@dataclass(frozen=True)
class LayerRun:
    """One source's outcome."""

    source: Source
    basis: tuple[object, ...]
    """All that the kernel depends on."""
    found: "Outcome"
    """Without its result's images, which live in the layers."""
    shown: dict[str, Shown]
    gain: Any
    notices: tuple[str, ...]
    own_contrast: bool

    @property
    def result(self) -> DeblurResult:
        return self.found.result


def run_deblur(
    request: Request, earlier: list[LayerRun], previewed: list["Previewed"], monitor: Monitor
) -> list[tuple[LayerRun, dict[str, LayerData]]]:
    """Deblur each source, with the kernel of a run or a preview that differs only in its finish."""
    outcomes, below = [], 0
    for number, task in enumerate(request.tasks):
        source, part = task.source, monitor.part(number, len(request.tasks))
        basis = task.basis
        last = next((run for run in earlier if run.basis == basis), None)
        known: Any = next((p.preview.estimates for p in previewed if p.basis == basis), None)
        known = last.found.estimates if last else known
        shown = last.shown if last else {}
        if request.levels and "levels" not in shown:  # Only an estimate makes those images.
            known = None
        notices: list[str] = []
        with warnings_to(notices.append):
            found, made = _restored(task, request, known, shown, below, part)
        result, gain, own_contrast = found.result, None, False
        if latent := made.get("deblurred"):
            gain = task.add_gain(latent, part.check)
            own_contrast = latent[1]["metadata"][drawing.OWN_CONTRAST_KEY]
        outcomes.append(
            (LayerRun(source, basis, found, shown, gain, tuple(notices), own_contrast), made)
        )
        height = result.kernel.shape[-1] if result.poses is None else source.shape[0]
        below += height + drawing.gap_beside(source)
    return outcomes


def _restored(
    task: LayerTask,
    request: Request,
    known: Any,
    shown: dict[str, Shown],
    below: int,
    monitor: Monitor,
) -> tuple["Outcome", dict[str, LayerData]]:
    """Return the run, and its layers but for those that are `shown` and cannot have changed."""
    source = task.source
    calling, storing = layers.halves(source, monitor, 0.6)
    latents: list[Any] = []
    listening = calling
    if request.levels and not known:
        listening = replace(calling, listen=_keeping(latents, calling))
    found = api.run_job(source.image, task.options, listening, known=known, warns=False)
    result = found.result
    changed = bool(np.any(np.asarray(result.blur_kind) != "none"))
    wanted = {
        "deblurred": changed,
        "kernel": changed and "kernel" not in shown,
        "activation": "activation" not in shown,
        "residual": changed and request.residual,
    }
    made = layers.draw_result(source, result, tuple(filter(wanted.get, wanted)), storing, below)
    if changed:
        made["deblurred"] = drawing.in_source_dtype(made["deblurred"], source)
    if latents:
        made["levels"] = drawing.levels_layer(source, latents)
    return replace(found, result=replace(result, latent=None, activation=None, residual=None)), made


def run_deconvolve(
    tasks: Sequence[LayerTask], names: Sequence[str], monitor: Monitor
) -> tuple[list[dict[str, LayerData]], list[str], list[Notice]]:
    """Restore each source with its given kernel. Return the layers, warnings and remarks."""
    made, warnings, remarks = [], list[str](), []
    with warnings_to(warnings.append):
        for number, (task, name) in enumerate(zip(tasks, names, strict=True)):
            parts, own = layers.deconvolve_layer(task, name, monitor.part(number, len(tasks)))
            made.append(parts)
            remarks += own
    return made, warnings, remarks


def _keeping(latents: list[Any], monitor: Monitor) -> Any:
    def listen(report: Progress) -> None:
        if report.latent is not None:
            # A smaller image starts a new pyramid, and only the last one is kept.
            if latents and report.latent.size < latents[-1].size:
                latents.clear()
            latents.append(report.latent)
        if monitor.listen is not None:
            monitor.listen(report)

    return listen


@dataclass(frozen=True)
class Previewed:
    """One source's preview."""

    basis: tuple[object, ...]
    preview: "Preview"
    layer: LayerData


def run_previews(
    tasks: list[LayerTask], windows: list[Window], earlier: list[Previewed], monitor: Monitor
) -> list[Previewed]:
    """Restore a window of each source, with the estimates of an `earlier` preview that fits."""
    with api.torch_loaded():
        from napari_dprior.pipeline.job import Job
        from napari_dprior.pipeline.run import preview

        found = []
        for number, (task, window) in enumerate(zip(tasks, windows, strict=True)):
            source, basis = task.source, task.basis
            source.refuse_if_deconvolved(task.options)
            last = next((one.preview for one in earlier if one.basis == basis), None)
            job = Job.of(source.image, task.options, task.kernel())
            done, crop = (
                preview(job, window, last, monitor.part(number, len(tasks))),
                source.cropped(window),
            )
            made = drawing.latent_layer(crop, done.latent, record.record(), Monitor(), "preview")
            data, keywords, kind = drawing.in_source_dtype(made, crop)
            # The first channel hides what lies under it, and the others are added to it.
            look = (
                {"blending": "additive"}
                if number
                else {"blending": "translucent_no_depth", "opacity": 1}
            )
            found.append(Previewed(basis, done, (data, keywords | look, kind)))
        return found


class History:
    """A layer that the user has renamed or edited is theirs, and is never replaced."""

    def __init__(self, showcase: Showcase) -> None:
        self._showcase = showcase
        self._runs: list[LayerRun] = []

    def current(self) -> list[LayerRun]:
        """Return the runs whose source is still open, with those of their layers that are."""
        find = self._showcase.find
        self._runs = [
            replace(run, shown={part: one for part, one in run.shown.items() if find(one.identity)})
            for run in self._runs
            if find(run.source.identity)
        ]
        return list(self._runs)

    def add(self, run: LayerRun, made: dict[str, LayerData]) -> LayerRun:
        """Show a run's layers, and return it with them. A refusal keeps the earlier result."""
        others = [other for other in self._runs if other.basis != run.basis]
        for other in others:
            for part, old in other.shown.items():
                if run.source.covers(other.source) and ("deblurred" in made or part in made):
                    self._showcase.discard(old)
        shown = {part: self._showcase.show(made[part], run.shown.get(part)) for part in made}
        run = replace(run, shown=run.shown | shown)
        self._runs = [*others, run]
        return run
