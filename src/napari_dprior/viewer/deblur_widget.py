"""The Deblur widget."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from magicgui.widgets import CheckBox, ComboBox
from napari.layers import Shapes
from qtpy.QtCore import QTimer

from napari_dprior.result import Progress
from napari_dprior.viewer import deblurring, report, tables, world
from napari_dprior.viewer.advanced import Advanced
from napari_dprior.viewer.deblurring import Request, Run
from napari_dprior.viewer.drawing import LayerData
from napari_dprior.viewer.job import JobWidget, Work, form
from napari_dprior.viewer.optics_form import OpticsForm
from napari_dprior.viewer.outcome import Outcome
from napari_dprior.viewer.preview import KernelPreview
from napari_dprior.viewer.regions import region_of
from napari_dprior.viewer.scope import Scope
from napari_dprior.viewer.source import Source
from napari_dprior.viewer.theoretical_psf import TheoreticalPsf

# A spin box reports each click, and only the last is wanted.
_SETTLING_MILLISECONDS = 400


class DeblurWidget(JobWidget):
    """Pick a layer, press Deblur, and get the latent image, the kernel and the activation."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Deblur", "Estimate the blur and remove it.")
        self._runs: list[Run] = []
        self._request: Request | None = None
        self.scope, self.optics = Scope(self._viewer), OpticsForm()
        self.theory = TheoreticalPsf(self, self.scope, self.optics, self._showcase)
        self.mode = ComboBox(
            name="mode",
            choices=[("Uniform", "uniform"), ("Non-uniform", "nonuniform")],
            tooltip="Uniform: the same blur everywhere. Non-uniform: a camera that turned.",
        )
        self.preview = KernelPreview(self.status.native.sizePolicy())
        self.verdicts = tables.plane_table("verdicts", "Click a row to go there.", self._go_to)
        self.outcome = Outcome(self, self._viewer, self._showcase)
        self.show_advanced = CheckBox(text="Advanced", name="show_advanced")
        tooltip = "Estimate the kernel inside a rectangle, polygon or ellipse of this Shapes layer."
        self.advanced = Advanced(self.layer_choice("region", Shapes, tooltip, "Whole image"))
        self.lay_out(
            form(self.layer, self.mode, self.scope.planes, self.scope.times, self.scope.channels),
            self.optics.form,
            *(self.run_button, self.progress, self.cancel_button, self.preview, self.status),
            *(self.verdicts, self.outcome.form, self.advanced.finish),
            *(self.show_advanced, self.advanced.form, self.theory.form),
        )
        self.show_advanced.changed.connect(self._toggle_advanced)
        for choice in (self.scope.planes, self.scope.channels, self.advanced.use_optics):
            choice.changed.connect(self.layer_changed)
        self._settling = QTimer(self.native, singleShot=True, interval=_SETTLING_MILLISECONDS)
        self._settling.timeout.connect(self._refinish)
        for control in self.advanced.finishing.all:
            control.changed.connect(lambda: self._settling.start())

    def layer_changed(self) -> None:
        self.scope.fit(layer := self.layer.value)
        self.advanced.finishing.even_bleaching.visible = self.scope.in_3d
        self.optics.form.visible = wanted = self.scope.in_3d or self.advanced.use_optics.value
        self.theory.form.visible = self.show_advanced.value and self.scope.in_3d
        if wanted and layer is not None and layer in self._viewer.layers:
            self.optics.follow(self.scope, layer)

    def prepare(self) -> tuple[Work, Callable[[Any], None]]:
        layer, advanced = self.layer.value, self.advanced
        sources, options = self.scope.sources(layer), advanced.options() | {"mode": self.mode.value}
        if advanced.region.value != "":
            options["region"] = region_of(advanced.region.value, layer, self._viewer.dims)
        extras = advanced.residual.value, advanced.keep_levels.value
        own: list[dict[str, Any]] = [{} for _ in sources]
        if (in_3d := self.scope.in_3d) or advanced.use_optics.value:
            pairs = zip(sources, self.optics.by_source(sources, in_3d), strict=True)
            own = [{"optics": o, "z_axis": s.depth_axis() if in_3d else None} for s, o in pairs]
        return self._job(sources, Request(options, advanced.finishing.options(in_3d), *extras, own))

    def show_progress(self, report: Progress) -> None:
        super().show_progress(report)
        if report.kernel is not None:
            self.preview.show_kernel(report.kernel, in_3d=report.kernel.ndim == 3)

    def _job(self, sources: list[Source], request: Request) -> tuple[Work, Callable[[Any], None]]:
        earlier = self._runs
        self._settling.stop()

        def finish(outcomes: list[tuple[Run, dict[str, LayerData]]]) -> None:
            self._request = request
            self._show(outcomes)

        return lambda share: deblurring.run(sources, request, earlier, share), finish

    def _refinish(self) -> None:
        """Restore the last result again with the kernel that it has."""
        request = self._request
        in_3d = request is not None and request.own[0].get("z_axis") is not None
        finishing = self.advanced.finishing.options(in_3d)
        find = self._showcase.find
        results = [run.shown["deblurred"] for run in self._runs if "deblurred" in run.shown]
        chosen = any(find(run.source.identity) is self.layer.value for run in self._runs)
        there = chosen and any(find(result.identity) for result in results)
        if self.busy:
            self._settling.start()
        elif there and request and finishing != request.finishing:
            sources = [run.source for run in self._runs]
            self.launch(*self._job(sources, replace(request, finishing=finishing)))

    def _show(self, outcomes: list[tuple[Run, dict[str, LayerData]]]) -> None:
        chosen, self._runs = self.layer.value, []
        for run, made in outcomes:
            shown = {part: self._showcase.show(made[part], run.shown.get(part)) for part in made}
            self._runs.append(replace(run, shown=run.shown | shown))
        results = [
            (run.source, run.shown["deblurred"]) for run in self._runs if "deblurred" in run.shown
        ]
        self.outcome.offer(results)
        if chosen is not None and chosen in self._viewer.layers:
            own = [shown for source, shown in results if source.identity == str(chosen.unique_id)]
            self._viewer.layers.selection.active = (
                self._showcase.find(own[0].identity) if own else chosen
            )
            self.layer.value = chosen
        if any("kernel" in made for _, made in outcomes):
            self._viewer.fit_to_view()
        runs = [(run.source, run.result) for run in self._runs]
        self._rows = report.rows(runs)
        cells, tips = [row[2] for row in self._rows], [row[3] for row in self._rows]
        tables.fill(self.verdicts, ("verdict", "blur"), cells, tips)
        self.status.value = report.describe(runs)
        first = next((result for _, result in runs if result.kernel.max() < 1), runs[0][1])
        self.preview.show_kernel(first.kernel, in_3d=first.optics is not None)
        self.preview.visible = bool(results)
        self._toggle_advanced()

    def _go_to(self, row: int) -> None:
        source, index, _, _ = self._rows[row]
        if layer := self._showcase.find(source.identity):
            world.go_to(layer, source.in_layer(index), self._viewer.dims)
        result = next(run.result for run in self._runs if run.source is source)
        in_3d = result.optics is not None
        own = report.result_index(result, index)
        shared = result.kernel.ndim == 3 if in_3d else result.options["shared_kernel"]
        self.preview.show_kernel(result.kernel[() if shared else own], in_3d=in_3d)

    def _toggle_advanced(self) -> None:
        self.advanced.form.visible = self.show_advanced.value
        self.theory.form.visible = self.show_advanced.value and self.scope.in_3d
        restored = any("deblurred" in run.shown for run in self._runs)
        self.advanced.finish.visible = self.show_advanced.value or restored
