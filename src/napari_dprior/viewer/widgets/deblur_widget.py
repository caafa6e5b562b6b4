"""The Deblur widget."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from magicgui.widgets import CheckBox
from napari.layers import Shapes
from qtpy.QtCore import QTimer

from napari_dprior.io import protocol as protocols
from napari_dprior.io.protocol import Protocol
from napari_dprior.progress import Progress
from napari_dprior.viewer import kernel_layers, report
from napari_dprior.viewer.drawing import LayerData
from napari_dprior.viewer.layers import LayerTask
from napari_dprior.viewer.runs import History, LayerRun, Request, run_deblur
from napari_dprior.viewer.source import Source, go_to, letters_of, region_of
from napari_dprior.viewer.widgets import actions, panel, preview
from napari_dprior.viewer.widgets.actions import ResultButtons, TheoreticalPsf
from napari_dprior.viewer.widgets.controls import Advanced, Controls, Scope
from napari_dprior.viewer.widgets.optics_form import OpticsForm
from napari_dprior.viewer.widgets.panel import (
    SETTLING_MILLISECONDS,
    JobWidget,
    KernelPicture,
    Work,
    form,
)
from napari_dprior.viewer.widgets.preview import PreviewSwitch


class DeblurWidget(JobWidget):
    """Pick a layer, press Deblur, and get the latent image, the kernel and the activation."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Deblur", "Estimate the blur and remove it.")
        self._runs: list[LayerRun] = []
        self._request: Request | None = None
        self._history = History(self.showcase)
        self.scope, self.optics = Scope(self.viewer, whole_movies=True), OpticsForm()
        self.theory = TheoreticalPsf(self, self.scope, self.optics, self.showcase)
        self.mode = Controls("mode").mode
        self.kernel_picture = KernelPicture(self.status.native.sizePolicy())
        self.verdicts = panel.plane_table("verdicts", "Click a row to go there.", self._go_to)
        self.outcome = ResultButtons(self, self.viewer, self.showcase)
        self.show_advanced = CheckBox(text="Advanced", name="show_advanced")
        tooltip = "Estimate the kernel inside a rectangle, polygon or ellipse of this Shapes layer."
        self.advanced = Advanced(self.layer_choice("region", Shapes, tooltip, "Whole image"))
        self.preview = PreviewSwitch(self, self.scope, self._tasks, self._estimate_count)
        self.protocols = actions.ProtocolMenu(self, self)
        self.protocols.add("Save with this PSF...", self._save_with_psf)
        self.report_parts += [self.kernel_picture, self.verdicts]
        self._settling = QTimer(self.native, singleShot=True, interval=SETTLING_MILLISECONDS)
        self.lay_out(
            *(form(self.layer, self.mode, *self.scope.controls), self.optics.form),
            *(self.preview.form, self.run_button, self.progress, self.cancel_button),
            *(self.kernel_picture, self.status, self.verdicts, self.outcome.form),
            *(self.advanced.finish, self.protocols.button),
            *(self.show_advanced, self.advanced.form, self.theory.form),
        )
        for choice in (*self.scope.controls, self.advanced.use_optics, self.show_advanced):
            choice.changed.connect(self.layer_changed)
        self._settling.timeout.connect(self._refinish)
        for control in self.advanced.finishing:
            control.changed.connect(lambda: self._settling.start())
        estimating = [*self.scope.controls, *self.optics.controls.values(), *self.advanced.form]
        self.preview.follow([self.mode, *estimating], self.advanced.finishing)

    def layer_changed(self) -> None:
        scope, advanced, layer = self.scope, self.advanced, self.chosen()
        scope.fit(layer)
        self.mode.visible = not self._uses_optics
        self.optics.form.visible = self._uses_optics
        if self._uses_optics and layer is not None:
            self.optics.follow(scope, layer)
        restored = any("deblurred" in run.shown for run in self._runs)
        advanced.form.visible = more = self.show_advanced.value
        advanced.finishing.even_bleaching.visible = scope.in_3d
        advanced.remove_haze.visible = advanced.method.visible = not scope.in_3d
        self.preview.fit()
        advanced.finish.visible = more or restored or not self.preview.form.native.isHidden()
        self.protocols.button.visible = more or restored or scope.in_3d
        self.theory.form.visible = more and scope.in_3d

    def prepare(self) -> tuple[Work, Callable[[Any], None]]:
        advanced = self.advanced
        request = Request(self._tasks(), advanced.residual.value, advanced.keep_levels.value)
        self.preview.stop()
        return self._job(request)

    def show_progress(self, report: Progress) -> None:
        super().show_progress(report)
        if report.kernel is not None:
            self.kernel_picture.show_kernel(report.kernel, in_3d=report.kernel.ndim == 3)

    def protocol(self, *, for_command: bool = False) -> Protocol:
        sources = self.scope.sources(self.layer.value)
        optics = self.optics.for_protocol(sources, self.scope.in_3d) if self._uses_optics else None
        return protocols.of_settings(self._settings(sources), optics)

    def take(self, protocol: Protocol, name: str) -> None:
        if protocol.kernel:
            other = self.open_other("Apply kernel")
            other.layer.value = self.layer.value
            other.take(protocol, name)
            self.status.value = "That protocol has a PSF, so it is loaded in Apply kernel."
            return
        sources, options = self.scope.sources(self.layer.value), protocol.options
        self.scope.take(self.scope.in_3d if options.in_3d == "auto" else options.in_3d)
        self.advanced.use_optics.value = bool(options.optics) and options.in_3d is not True
        self.advanced.take(options)
        self.mode.value = options.mode
        self.optics.take(options.optics)
        self._settling.stop()
        shown = protocols.of_settings(self._settings(sources), None).options.settings
        self.status.value = actions.describe_loaded(options.settings, shown)

    def calls(self) -> list[tuple[Source, Mapping[str, Any], str | None]]:
        return [(task.source, task.options.keywords, None) for task in self._tasks()]

    @property
    def _uses_optics(self) -> bool:
        return self.scope.in_3d or self.advanced.use_optics.value

    def _options(self, sources: list[Source]) -> dict[str, Any]:
        """Return the options of the estimate that all the sources share."""
        options = self.advanced.options(self.scope.in_3d)
        options["mode"] = "uniform" if self._uses_optics else self.mode.value
        if (shapes := self.advanced.region.value) != "":
            axes, dims = sources[0].axes, self.viewer.dims
            options["region"] = region_of(shapes, self.layer.value, axes, dims)
        return options

    def _settings(self, sources: list[Source]) -> dict[str, Any]:
        # A layer of one plane says nothing of the stacks that a batch may meet.
        more = {
            "3d": self.scope.in_3d or ("Z" not in letters_of(self.layer.value) and "auto"),
            "residual": self.advanced.residual.value,
        }
        return self._options(sources) | self.advanced.finishing.options(self.scope.in_3d) | more

    def _tasks(self) -> list[LayerTask]:
        sources, in_3d = self.scope.sources(self.layer.value), self.scope.in_3d
        options, finishing = self._options(sources), self.advanced.finishing.options(in_3d)
        own: list[dict[str, Any]] = [{} for _ in sources]
        if self._uses_optics:
            pairs = zip(sources, self.optics.by_source(sources, in_3d), strict=True)
            own = [{"optics": o, "z_axis": s.depth_axis() if in_3d else None} for s, o in pairs]
        return [LayerTask(s, options | o, finishing) for s, o in zip(sources, own, strict=True)]

    def _estimate_count(self, sources: list[Source]) -> int:
        counts = [preview.image_count(source, self.scope.in_3d) for source in sources]
        needed = len(sources) if self.advanced.shared_kernel.value else sum(counts)
        return needed - len(sources) * (self.preview.switch.value and bool(self.preview.latest))

    def _job(self, request: Request) -> tuple[Work, Callable[[Any], None]]:
        earlier, previewed = self._history.current(), self.preview.latest
        self._settling.stop()

        def finish(outcomes: list[tuple[LayerRun, dict[str, LayerData]]]) -> None:
            self._request = request
            self._show(outcomes)

        return lambda monitor: run_deblur(request, earlier, previewed, monitor), finish

    def _refinish(self) -> None:
        """Restore the last result again with the kernel that it has."""
        if (request := self._request) is None or self.preview.switch.value:
            return
        first, find = request.tasks[0], self.showcase.find
        finishing = self.advanced.finishing.options(first.options.z_axis is not None)
        results = [run.shown["deblurred"] for run in self._runs if "deblurred" in run.shown]
        there = self._runs_of_layer() and any(find(result.identity) for result in results)
        if self.busy:
            self._settling.start()
        elif there and finishing != first.finishing:
            tasks = [replace(task, finishing=finishing) for task in request.tasks]
            self.launch(*self._job(replace(request, tasks=tasks)))

    def _runs_of_layer(self) -> list[LayerRun]:
        """Return the last runs, if they were of the chosen layer."""
        layers = [self.showcase.find(run.source.identity) for run in self._runs]
        return self._runs if any(layer is self.layer.value for layer in layers) else []

    def _save_with_psf(self) -> None:
        runs = self._runs_of_layer()
        if not runs or not all("kernel" in run.shown for run in runs):
            raise ValueError("Not every channel has a PSF yet. Press Deblur first.")
        held = [self.showcase.find(run.shown["kernel"].identity) for run in runs]
        if None in held:
            raise ValueError("The kernel's layer is gone. Press Deblur for a new one.")
        in_3d = runs[0].result.optics is not None
        kernel = kernel_layers.join_layers(held, in_3d)
        settings = self.advanced.finishing.options(in_3d) | {"3d": in_3d}
        settings |= {"gamma": self.advanced.gamma.value, "residual": self.advanced.residual.value}
        optics = self.protocol().options.optics
        self.protocols.save(replace(protocols.of_settings(settings, optics), kernel=kernel))

    def _show(self, outcomes: list[tuple[LayerRun, dict[str, LayerData]]]) -> None:
        chosen = self.layer.value
        self._runs = runs = [self._history.add(run, made) for run, made in outcomes]
        results = [(run.source, run.shown["deblurred"]) for run in runs if "deblurred" in run.shown]
        if chosen is not None and chosen in self.viewer.layers:
            own = [shown for source, shown in results if source.identity == str(chosen.unique_id)]
            active = self.showcase.find(own[0].identity) if own else chosen
            self.viewer.layers.selection.active, self.layer.value = active, chosen
        if any("kernel" in made for _, made in outcomes):
            self.viewer.fit_to_view()
        self.outcome.offer(results)
        self._rows = report.rows(runs)
        cells = [[row.name, row.verdict, row.blur] for row in self._rows]
        tips = [f"{row.reason} {row.gain}".strip() for row in self._rows]
        panel.fill_table(self.verdicts, ("verdict", "blur"), cells, tips)
        self.status.value = report.describe(runs)
        first = next((run for run in runs if run.result.kernel.max() < 1), runs[0]).result
        self.kernel_picture.show_kernel(first.kernel, in_3d=first.optics is not None)
        self.kernel_picture.visible = bool(results)
        self.layer_changed()

    def _go_to(self, number: int) -> None:
        source, index = self._rows[number].source, self._rows[number].index
        if layer := self.showcase.find(source.identity):
            go_to(layer, source.in_layer(index), self.viewer.dims)
        result = next(run.result for run in self._runs if run.source is source)
        in_3d = result.optics is not None
        own = report.result_index(result, index)
        shared = result.kernel.ndim == (3 if in_3d else 2 if result.poses is None else 4)
        self.kernel_picture.show_kernel(result.kernel[() if shared else own], in_3d=in_3d)
