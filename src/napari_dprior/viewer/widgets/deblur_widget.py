"""The dock: a layer, the source of its blur, and one button."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from magicgui.widgets import CheckBox, ComboBox
from napari.layers import Shapes
from qtpy.QtCore import QTimer

from napari_dprior.io import protocol as protocols
from napari_dprior.io.protocol import Protocol
from napari_dprior.notices import in_words
from napari_dprior.progress import Progress
from napari_dprior.viewer import drawing, kernel_layers, report
from napari_dprior.viewer.drawing import LayerData
from napari_dprior.viewer.kernel_layers import HeldKernel
from napari_dprior.viewer.layers import LayerTask
from napari_dprior.viewer.runs import History, LayerRun, Request, run_deblur, run_deconvolve
from napari_dprior.viewer.showcase import Shown
from napari_dprior.viewer.source import Source, go_to, letters_of, region_of
from napari_dprior.viewer.widgets import actions, beads, panel, preview
from napari_dprior.viewer.widgets.actions import ResultButtons
from napari_dprior.viewer.widgets.controls import Advanced, Controls, Scope
from napari_dprior.viewer.widgets.given_psfs import GivenPsf, KernelLayers, TheoreticalPsf
from napari_dprior.viewer.widgets.optics_form import OpticsForm
from napari_dprior.viewer.widgets.panel import (
    SETTLING_MILLISECONDS,
    JobWidget,
    KernelPicture,
    Task,
    form,
)
from napari_dprior.viewer.widgets.preview import PreviewSwitch

ESTIMATED, BEADS, OPTICS, LAYER = "Estimated", "From beads", "From the optics", "A kernel layer"


class DeblurWidget(JobWidget):
    """Pick a layer, press Deblur, and get the latent image, the kernel and the activation."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Deblur", "Remove the blur of the chosen layer.")
        self._runs: list[LayerRun] = []
        self._rows: list[report.Row] = []
        self._refinish: Callable[[], None] = lambda: None
        self._history = History(self.showcase)
        self._deconvolved: dict[tuple[object, ...], Shown] = {}
        self._before: Any = None
        tooltip = "Where the kernel, or PSF, comes from."
        self.blur = ComboBox(
            name="blur", choices=[ESTIMATED, BEADS, OPTICS, LAYER], tooltip=tooltip
        )
        self.scope, self.optics, self.mode = Scope(self.viewer), OpticsForm(), Controls("mode").mode
        self.beads, self.kernels = beads.BeadPsf(self, self.optics), KernelLayers(self)
        self.kernel = self.kernels.kernel
        self.theory = TheoreticalPsf(self, self.scope, self.optics)
        self._sources: dict[str, GivenPsf] = {
            BEADS: self.beads,
            OPTICS: self.theory,
            LAYER: self.kernels,
        }
        self.kernel_picture = KernelPicture(self.status.native.sizePolicy())
        self.verdicts = panel.plane_table("verdicts", "Click a row to go there.", self._go_to)
        self.outcome = ResultButtons(self)
        self.show_advanced = CheckBox(text="Advanced", name="show_advanced")
        tooltip = "Estimate the kernel inside a rectangle, polygon or ellipse of this Shapes layer."
        self.advanced = Advanced(self.layer_choice("region", Shapes, tooltip, "Whole image"))
        self.preview = PreviewSwitch(
            self, self.scope, self._tasks, self._estimate_count, self._to_make
        )
        self.protocols = actions.ProtocolMenu(self, self)
        self.protocols.add("Save with this PSF...", lambda: self.protocols.save(self._with_psf()))
        self.protocols.add("Run on a folder...", self._run_folder)
        self.report_parts += [self.kernel_picture, self.verdicts]
        self._settling = QTimer(self.native, singleShot=True, interval=SETTLING_MILLISECONDS)
        settings = [
            form(self.layer, self.blur, *self.scope.controls),
            *(source.form for source in self._sources.values()),
            *(self.optics.form, self.preview.form, self.advanced.finish),
            *(self.show_advanced, mode := form(self.mode), self.advanced.form),
        ]
        self._mode_form = mode
        told = self.verdicts, self.details.form, self.outcome.more, self.protocols.button
        self.lay_out(
            settings, [*self.job_controls, self.outcome.form], [*told, self.kernel_picture]
        )
        self._connect()

    def _connect(self) -> None:
        advanced, scope = self.advanced, self.scope
        self.blur.changed.connect(self._blur_chosen)
        self.kernel.changed.connect(self._kernel_chosen)
        for choice in (
            *scope.controls,
            advanced.use_optics,
            advanced.model,
            self.show_advanced,
            self.beads.stack,
        ):
            choice.changed.connect(self.layer_changed)
        self._settling.timeout.connect(self._settled)
        for control in advanced.finishing:
            control.changed.connect(lambda: self._settling.start())
        given = [control for source in self._sources.values() for control in source.form]
        estimating = [*scope.controls, *self.optics.controls.values(), *advanced.form]
        self.preview.follow([self.blur, self.mode, *given, *estimating], advanced.finishing)

    def layer_changed(self) -> None:
        scope, advanced, layer, blur = self.scope, self.advanced, self.chosen(), self.blur.value
        scope.fit(layer)
        for name, source in self._sources.items():
            source.form.visible = name == blur
        self.kernels.fit([] if layer is None else scope.layers(layer))
        self.run_button.text = "Measure PSF" if self._only_measures else "Deblur"
        self.optics.name_empty("default" if blur == OPTICS else "estimated")
        self.optics.form.visible = self._uses_optics or blur in (BEADS, OPTICS)
        if blur == BEADS:
            self.beads.fill_optics()
        elif not self.optics.form.native.isHidden() and layer is not None:
            self.optics.follow(scope, layer)
        advanced.fit(blur == ESTIMATED, scope.in_3d)
        advanced.form.visible = more = self.show_advanced.value
        self._mode_form.visible = more and blur == ESTIMATED and not self._uses_optics
        self.preview.fit()
        restored = not self.outcome.form.native.isHidden()
        advanced.finish.visible = more or restored or not self.preview.form.native.isHidden()
        self.protocols.button.visible = more or restored or scope.in_3d or blur != ESTIMATED

    def select(self, layer: Any) -> None:
        """With a kernel layer as the blur, one that is selected becomes that kernel."""
        if self.blur.value == LAYER and drawing.is_kernel(layer.metadata):
            self.kernel.value = layer
        elif self.blur.value != LAYER or layer is not self.kernel.value:
            earlier = self.layer.value
            super().select(layer)
            if earlier is not None and earlier is not self.layer.value:
                self._before = str(earlier.unique_id)

    def start(self) -> None:
        self._settling.stop()
        super().start()

    def prepare(self) -> Task:
        self.preview.stop()
        if self.blur.value == ESTIMATED:
            advanced = self.advanced
            return self._estimating(
                Request(self._tasks(), advanced.residual.value, advanced.keep_levels.value)
            )
        if (making := self._to_make()) is None:
            return (
                (lambda _: None, self._show_beads) if self._only_measures else self._deconvolving()
            )

        def go_on(outcome: Any) -> None:
            making[1](outcome)
            if self._only_measures:
                self._show_beads()
            else:
                self.launch(*self._deconvolving())

        return making[0], go_on

    def show_progress(self, report: Progress) -> None:
        super().show_progress(report)
        if report.kernel is not None:
            self.kernel_picture.show_kernel(report.kernel, in_3d=report.kernel.ndim == 3)

    def protocol(self, *, for_command: bool = False) -> Protocol:
        sources, in_3d = self.scope.sources(self.layer.value), self.scope.in_3d
        if self.blur.value == ESTIMATED:
            optics = self.optics.for_protocol(sources, in_3d) if self._uses_optics else None
            return protocols.of_settings(self._settings(sources), optics)
        kernels, protocol = (
            self._kernel_layers(sources),
            protocols.of_settings(self._settings(sources), None),
        )
        kernels = kernels[:1] if all(layer is kernels[0] for layer in kernels) else kernels
        if for_command:
            return replace(protocol, kernel_files=tuple(map(self.kernels.file_of, kernels)))
        return replace(protocol, kernel=kernel_layers.join_layers(kernels, in_3d))

    def take(self, protocol: Protocol, name: str) -> None:
        image, options, kernel = self.layer.value, protocol.options, protocol.kernel
        sources, in_3d = self.scope.sources(image), self.scope.in_3d
        self.blur.value = LAYER if kernel else ESTIMATED
        if kernel:
            self.scope.channels.value, in_3d = self.kernels.take(kernel, name) > 1, kernel.has_depth
            self.layer.value = image
        else:
            self.advanced.use_optics.value = bool(options.optics) and options.in_3d is not True
            self.mode.value = options.mode
        self.scope.take(in_3d if options.in_3d == "auto" else options.in_3d)
        self.advanced.take(options)
        self.optics.take(options.optics)
        self._settling.stop()
        shown = protocols.of_settings(self._settings(sources), None).options.settings
        self.status.value = actions.describe_loaded(options.settings, shown)

    def calls(self) -> list[tuple[Source, Mapping[str, Any], str | None]]:
        tasks = self._tasks()
        codes: list[str | None] = [None] * len(tasks)
        if self.blur.value != ESTIMATED:
            files = map(self.kernels.file_of, self._kernel_layers([task.source for task in tasks]))
            codes = [f"napari_dprior.load_kernel({str(file)!r}, by_depth=True)" for file in files]
        return [
            (task.source, task.options.keywords, code)
            for task, code in zip(tasks, codes, strict=True)
        ]

    @property
    def _uses_optics(self) -> bool:
        """Whether an estimate does."""
        return self.blur.value == ESTIMATED and (self.scope.in_3d or self.advanced.use_optics.value)

    @property
    def _only_measures(self) -> bool:
        return self.blur.value == BEADS and not self.beads.has_specimen

    def _blur_chosen(self) -> None:
        self.scope.whole_movies = self.blur.value == ESTIMATED
        # One kernel layer is seldom right for every channel.
        self.scope.channels.value = self.blur.value != LAYER
        self.layer_changed()

    def _kernel_chosen(self) -> None:
        """Go back to the image that was chosen before, since opening a PSF selects it."""
        if self.kernel.value is self.layer.value and (earlier := self.showcase.find(self._before)):
            self.layer.value = earlier
        if (
            self.scope.in_3d
            and self.kernel.value != ""
            and kernel_layers.is_flat(self.kernel.value)
        ):
            self.scope.planes.value = True

    def _to_make(self) -> Task | None:
        return None if self.blur.value == ESTIMATED else self._sources[self.blur.value].to_make()

    def _kernel_layers(self, sources: Sequence[Source]) -> list[Any]:
        if self._to_make() is not None:
            raise ValueError(f"The PSF is not made yet. Press {self.run_button.text} first.")
        return self._sources[self.blur.value].layers(sources)

    def _options(self, sources: list[Source]) -> dict[str, Any]:
        """Return the options that all the sources share, but for those of the restoration."""
        if self.blur.value != ESTIMATED:
            return self.advanced.for_given_kernel()
        options = self.advanced.options(self.scope.in_3d)
        options["mode"] = "uniform" if self._uses_optics else self.mode.value
        if (shapes := self.advanced.region.value) != "":
            axes, dims = sources[0].axes, self.viewer.dims
            options["region"] = region_of(shapes, self.layer.value, axes, dims)
        return options

    def _settings(self, sources: list[Source]) -> dict[str, Any]:
        # A layer of one plane says nothing of the stacks that a batch may meet.
        is_open = self.blur.value == ESTIMATED and "Z" not in letters_of(self.layer.value)
        more = {
            "3d": self.scope.in_3d or (is_open and "auto"),
            "residual": self.advanced.residual.value,
        }
        return self._options(sources) | self.advanced.finishing.options(self.scope.in_3d) | more

    def _tasks(self) -> list[LayerTask]:
        sources, in_3d = self.scope.sources(self.layer.value), self.scope.in_3d
        options, finishing = self._options(sources), self.advanced.finishing.options(in_3d)
        own = [options | {"z_axis": one.depth_axis() if in_3d else None} for one in sources]
        if self._uses_optics:
            pairs = zip(own, self.optics.by_source(sources, in_3d), strict=True)
            own = [settings | {"optics": optics} for settings, optics in pairs]
        tasks = [LayerTask(*pair, finishing) for pair in zip(sources, own, strict=True)]
        if self.blur.value == ESTIMATED:
            return tasks
        for number, layer in enumerate(self._kernel_layers(sources)):
            if str(layer.unique_id) in (source.identity for source in sources):
                raise ValueError(f"'{layer.name}' cannot be its own kernel. Choose another layer.")
            task = tasks[number]
            held = HeldKernel(layer, task.source, task.options, self.viewer.dims)
            tasks[number] = replace(task, kernel=held.fitted, kernel_digest=held.digest())
        return tasks

    def _estimate_count(self, sources: list[Source]) -> int | None:
        if self.blur.value != ESTIMATED:
            return None
        counts = [preview.image_count(source, self.scope.in_3d) for source in sources]
        needed = len(sources) if self.advanced.shared_kernel.value else sum(counts)
        return needed - len(sources) * (self.preview.switch.value and bool(self.preview.latest))

    def _estimating(self, request: Request) -> Task:
        earlier, previewed = self._history.current(), self.preview.latest

        def again() -> None:
            first = request.tasks[0]
            finishing = self.advanced.finishing.options(first.options.z_axis is not None)
            if self.blur.value == ESTIMATED and finishing != first.finishing:
                tasks = [replace(task, finishing=finishing) for task in request.tasks]
                self.launch(*self._estimating(replace(request, tasks=tasks)))

        def finish(outcomes: list[tuple[LayerRun, dict[str, LayerData]]]) -> None:
            self._refinish = again
            self._show_estimated(outcomes)

        return lambda monitor: run_deblur(request, earlier, previewed, monitor), finish

    def _deconvolving(self) -> Task:
        tasks, blur = self._tasks(), self.blur.value
        kernels = self._kernel_layers([task.source for task in tasks])
        names = [layer.name for layer in kernels]

        def again() -> None:
            finishing = self.advanced.finishing.options(self.scope.in_3d)
            if self.blur.value == blur and finishing != tasks[0].finishing:
                self.start()

        def finish(outcome: Any) -> None:
            (made, warnings, remarks), chosen, results = outcome, self.layer.value, []
            for task, parts in zip(tasks, made, strict=True):
                source, shown = task.source, self._deconvolved
                place = source.identity, source.origin, source.planes, source.axes
                basis = *place, task.options.z_axis, task.kernel_digest
                for part, layer in parts.items():
                    shown[basis, part] = self.showcase.show(layer, shown.get((basis, part)))
                results.append((source, latent := shown[basis, "deblurred"]))
                over = kernels + self.beads.marks() * (blur == BEADS)
                self.showcase.uncover(self.showcase.find(latent.identity), over)
            latents = [
                (task.source, parts["deblurred"]) for task, parts in zip(tasks, made, strict=True)
            ]
            warnings += [in_words([one], names=report.IN_WIDGET) for one in remarks]
            told = report.of_given_kernel(
                latents, [*dict.fromkeys(warnings)], self._sources[blur].remarks()
            )
            self._runs, self._refinish, self.kernel_picture.visible = [], again, False
            self._show(chosen, results, report.rows_of_given_kernel(latents), told)

        return lambda monitor: run_deconvolve(tasks, names, monitor), finish

    def _settled(self) -> None:
        """Restore the last result again with the kernel that it has."""
        if self.busy:
            self._settling.start()
        elif not self.preview.switch.value and self.outcome.is_of(self.layer.value):
            self.guarded(self._refinish)

    def _with_psf(self) -> Protocol:
        if self.blur.value != ESTIMATED:
            return self.protocol()
        runs = self._runs if self.outcome.is_of(self.layer.value) else []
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
        return replace(protocols.of_settings(settings, optics), kernel=kernel)

    def _run_folder(self) -> None:
        self.protocols.run_folder(self.protocol())

    def _show_estimated(self, outcomes: list[tuple[LayerRun, dict[str, LayerData]]]) -> None:
        chosen = self.layer.value
        self._runs = runs = [self._history.add(run, made) for run, made in outcomes]
        results = [(run.source, run.shown["deblurred"]) for run in runs if "deblurred" in run.shown]
        if any("kernel" in made for _, made in outcomes):
            self.viewer.fit_to_view()
        first = next((run for run in runs if run.result.kernel.max() < 1), runs[0]).result
        maps = [run.shown["activation"] for run in runs if "activation" in run.shown]
        self._show(chosen, results, report.rows(runs), report.describe(runs), maps)
        self.kernel_picture.show_kernel(first.kernel, in_3d=first.optics is not None)
        self.kernel_picture.visible = bool(results)

    def _show(
        self,
        chosen: Any,
        results: list[tuple[Source, Shown]],
        rows: list[report.Row],
        told: report.Report,
        maps: Sequence[Shown] = (),
    ) -> None:
        """Select the chosen layer's result, and give the report."""
        if chosen is not None and chosen in self.viewer.layers:
            own = [shown for source, shown in results if source.identity == str(chosen.unique_id)]
            active = self.showcase.find(own[0].identity) if own else chosen
            self.viewer.layers.selection.active, self.layer.value = active, chosen
        self._rows, tips = rows, [row.in_full for row in rows]
        panel.fill_table(self.verdicts, report.COLUMNS, [row.cells for row in rows], tips)
        # The line above the table gives a verdict that all rows share.
        self.verdicts.native.setColumnHidden(0, len({row.verdict for row in rows}) == 1)
        self.verdicts.native.setColumnHidden(1, not any(row.blur for row in rows))
        self.verdicts.native.verticalHeader().setVisible(len(rows) > 1)
        self.tell(told)
        self.outcome.offer(results, maps)
        self.layer_changed()

    def _show_beads(self, _: None = None) -> None:
        self._rows = []
        self.outcome.offer([])
        panel.fill_table(self.verdicts, beads.COLUMNS, self.beads.summary)
        self.verdicts.native.verticalHeader().setVisible(len(self.beads.summary) > 1)
        self.kernel_picture.show_kernel(self.beads.psf(), in_3d=True)
        line = "<b>Measured.</b> Now select your specimen, and press Deblur."
        self.tell(report.Report(line, self.beads.remarks()))
        self.layer_changed()

    def _go_to(self, number: int) -> None:
        if not self._rows:
            return
        source, index = self._rows[number].source, self._rows[number].index
        if layer := self.showcase.find(source.identity):
            go_to(layer, source.in_layer(index), self.viewer.dims)
        if (result := next((r.result for r in self._runs if r.source is source), None)) is None:
            return
        in_3d = result.optics is not None
        own = report.result_index(result, index)
        shared = result.kernel.ndim == (3 if in_3d else 2 if result.poses is None else 4)
        self.kernel_picture.show_kernel(result.kernel[() if shared else own], in_3d=in_3d)
