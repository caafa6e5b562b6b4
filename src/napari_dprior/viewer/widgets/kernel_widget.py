"""The Apply kernel widget: reuse an estimated kernel, or a measured PSF."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, PushButton
from napari.layers import Image

from napari_dprior.io import protocol as protocols
from napari_dprior.io import record
from napari_dprior.io.protocol import Protocol
from napari_dprior.notices import in_words, warnings_to
from napari_dprior.options import OF_RESTORATION
from napari_dprior.progress import Monitor
from napari_dprior.viewer import drawing, kernel_layers, layers, reader, report
from napari_dprior.viewer.kernel_layers import HeldKernel
from napari_dprior.viewer.layers import LayerTask
from napari_dprior.viewer.showcase import Shown
from napari_dprior.viewer.source import Source
from napari_dprior.viewer.widgets import actions
from napari_dprior.viewer.widgets.actions import ResultButtons, TheoreticalPsf, ask_for_path
from napari_dprior.viewer.widgets.controls import Controls, Scope
from napari_dprior.viewer.widgets.optics_form import OpticsForm
from napari_dprior.viewer.widgets.panel import JobWidget, Work, form
from napari_dprior.viewer.widgets.preview import PreviewSwitch

_MAX_CHANNELS = 8


class KernelWidget(JobWidget):
    """Deconvolve one layer with the kernel in another, or save that kernel."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Apply kernel", "Remove the blur that the kernel shows.")
        self._before: Any = None
        self._files: dict[str, Path] = {}
        self._shown: dict[tuple[object, ...], Shown] = {}
        tooltip = "A kernel layer from Deblur, or a measured PSF."
        self.kernel = self.layer_choice("kernel", Image, tooltip, "Choose a layer")
        tooltip = "This channel's own PSF."
        self.channel_kernels = [
            self.layer_choice(f"kernel_{n}", Image, tooltip, "The kernel above")
            for n in range(_MAX_CHANNELS)
        ]
        self.scope = Scope(self.viewer)
        self.scope.channels.value = False  # Each channel has a PSF of its own.
        self.finishing = Controls(*OF_RESTORATION)
        self._others = Controls("gamma", "residual", "force")
        self.gamma, self.residual, self.force = self._others
        self.from_optics = CheckBox(
            text="Make a PSF from the optics", tooltip="For a z-stack, if no bead was measured."
        )
        self.optics = OpticsForm("default")
        self.theory = TheoreticalPsf(self, self.scope, self.optics, self.showcase, self.select)
        self.outcome = ResultButtons(self, self.viewer, self.showcase)
        self.save_button = PushButton(
            text="Save kernel...", name="save_button", tooltip="Write the kernel as a float TIFF."
        )
        self.preview = PreviewSwitch(self, self.scope, lambda: [task for task, _ in self._tasks()])
        self.protocols = actions.ProtocolMenu(self, self)
        chosen = self.kernel, *self.scope.controls, *self.channel_kernels
        self.lay_out(
            form(self.layer, *chosen, *self.finishing, *self._others),
            *(self.from_optics, self.optics.form, self.theory.form, self.preview.form),
            *(self.run_button, self.progress, self.cancel_button, self.status),
            *(self.outcome.form, self.save_button, self.protocols.button),
        )
        self.save_button.changed.connect(
            lambda: self.guarded(lambda: self._save(self._chosen_kernel()))
        )
        self.finishing.show_iterations()
        for choice in (*self.scope.controls, self.from_optics):
            choice.changed.connect(self.layer_changed)
        self.kernel.changed.connect(self._kernel_chosen)
        self.preview.follow((*chosen, self.gamma, self.force), self.finishing)

    def layer_changed(self) -> None:
        self.scope.fit(layer := self.chosen())
        self.from_optics.visible = self.finishing.even_bleaching.visible = self.scope.in_3d
        channels = [] if layer is None else self.scope.layers(layer)
        for number, menu in enumerate(self.channel_kernels):
            menu.visible = number < len(channels) > 1
            if number < len(channels):
                menu.label = f"for {channels[number].name[-14:]}"
        wanted = self.scope.in_3d and self.from_optics.value
        self.optics.form.visible = self.theory.form.visible = wanted
        if wanted:
            self.optics.follow(self.scope, layer)
        self.preview.fit()

    def select(self, layer: Any) -> None:
        if drawing.is_kernel(layer.metadata):
            self.kernel.value = layer
        elif layer is not self.kernel.value:
            earlier = self.layer.value
            super().select(layer)
            if earlier is not None and earlier is not self.layer.value:
                self._before = str(earlier.unique_id)

    def _kernel_chosen(self) -> None:
        """Go back to the image that was chosen before, since opening a PSF selects it."""
        if self.kernel.value is self.layer.value and (earlier := self.showcase.find(self._before)):
            self.layer.value = earlier
        if self.scope.in_3d and self.kernel.value != "" and _is_flat(self.kernel.value):
            self.scope.planes.value = True

    def prepare(self) -> tuple[Work, Callable[[Any], None]]:
        tasks, kernels = self._tasks(), self._kernel_layers()
        self.preview.stop()
        notices: list[str] = []

        def work(monitor: Monitor) -> Any:
            made = []
            with warnings_to(notices.append):
                for number, (task, kernel) in enumerate(tasks):
                    parts, remarks = layers.deconvolve_layer(
                        task, kernel.name, monitor.part(number, len(tasks))
                    )
                    notices.extend(in_words([one], names=report.IN_WIDGET) for one in remarks)
                    source = task.source
                    place = source.identity, source.origin, source.planes, source.axes
                    made.append((source, (*place, task.options.z_axis, kernel.digest()), parts))
            return made

        def finish(made: Any) -> None:
            results = []
            for source, basis, parts in made:
                for part, layer in parts.items():
                    self._shown[basis, part] = self.showcase.show(
                        layer, self._shown.get((basis, part))
                    )
                results.append((source, shown := self._shown[basis, "deblurred"]))
                self.showcase.uncover(self.showcase.find(shown.identity), kernels)
            self.outcome.offer(results)
            latents = [(source, parts["deblurred"]) for source, _, parts in made]
            self.status.value = report.of_given_kernel(latents, dict.fromkeys(notices))

        return work, finish

    def protocol(self, *, for_command: bool = False) -> Protocol:
        kernels = self._kernel_layers()
        kernels = kernels[:1] if all(layer is kernels[0] for layer in kernels) else kernels
        protocol = protocols.of_settings(self._settings(), None)
        if for_command:
            return replace(protocol, kernel_files=tuple(map(self._file_of, kernels)))
        return replace(protocol, kernel=kernel_layers.join_layers(kernels, self.scope.in_3d))

    def take(self, protocol: Protocol, name: str) -> None:
        if not protocol.kernel:
            raise ValueError("That protocol has no PSF, so it estimates one. Load it in Deblur.")
        image = self.layer.value
        made = reader.layers_of_kernel(protocol.kernel, f"{name} PSF")
        added = [
            self.viewer.add_image(data, **keywords, visible=False) for data, keywords, _ in made
        ]
        if image is not None:
            self.viewer.layers.selection.active = self.layer.value = image
        self.kernel.value = added[0]
        for number, menu in enumerate(self.channel_kernels):
            menu.value = added[number] if number < len(added) else ""
        self.scope.take(
            protocol.kernel.has_depth if (in_3d := protocol.options.in_3d) == "auto" else in_3d
        )
        self.scope.channels.value = len(added) > 1
        self.finishing.take(protocol.options)
        self._others.take(protocol.options)
        self.status.value = actions.describe_loaded(protocol.options.settings, self._settings())

    def calls(self) -> list[tuple[Source, Mapping[str, Any], str | None]]:
        found = []
        for (task, _), layer in zip(self._tasks(), self._kernel_layers(), strict=True):
            options = task.options.keywords
            kernel = f"napari_dprior.load_kernel({str(self._file_of(layer))!r}, by_depth=True)"
            found.append((task.source, options, kernel))
        return list(found)

    def _settings(self) -> dict[str, Any]:
        in_3d = self.scope.in_3d
        return self.finishing.options(in_3d) | self._others.options(in_3d) | {"3d": in_3d}

    def _tasks(self) -> list[tuple[LayerTask, HeldKernel]]:
        sources, in_3d, tasks = self.scope.sources(self.layer.value), self.scope.in_3d, []
        for source, layer in zip(sources, self._kernel_layers(), strict=True):
            if str(layer.unique_id) in (source.identity for source in sources):
                raise ValueError(f"'{layer.name}' cannot be its own kernel. Choose another layer.")
            options = self._others.options(in_3d) | {
                "z_axis": source.depth_axis() if in_3d else None
            }
            held = HeldKernel(layer, source, source.options(options), self.viewer.dims)
            tasks.append(
                (LayerTask(source, options, self.finishing.options(in_3d), held.fitted), held)
            )
        return tasks

    def _kernel_layers(self) -> list[Any]:
        """Return the kernel's layer for each channel."""
        count = len(self.scope.layers(self.layer.value))
        own = [*(menu.value for menu in self.channel_kernels if count > 1), *[""] * count][:count]
        return [self._chosen_kernel() if layer == "" else layer for layer in own]

    def _chosen_kernel(self) -> Any:
        if self.kernel.value == "":
            raise ValueError("No kernel is chosen. Choose a kernel layer, or open a PSF first.")
        return self.kernel.value

    def _file_of(self, layer: Any) -> Path:
        """Return the file that holds a kernel, and ask for one if there is none."""
        if path := self._files.get(str(layer.unique_id)) or layer.source.path or self._save(layer):
            return Path(path)
        raise ValueError(f"Code needs '{layer.name}' in a file. Save it, or save a protocol.")

    def _save(self, layer: Any) -> Path | None:
        from napari_dprior.io import tiff_writing
        from napari_dprior.viewer import writer

        picture = writer.kernel_image(layer.as_layer_data_tuple())
        # As `save_kernel` does, write a plain TIFF wherever ImageJ's kind holds the axes.
        plain = replace(picture, flavour="imagej") if picture.flavour == "ome" else picture
        suffix = tiff_writing.suffix_for(plain)
        if path := ask_for_path(self, "Save kernel", layer.name, {f"TIFF (*{suffix})": suffix}):
            writer.write_image(path, picture if ".ome." in path.name else plain)
            self._files[str(layer.unique_id)] = path
            self.announce("The kernel is saved.")
        return path


def _is_flat(layer: Any) -> bool:
    """Tell whether a kernel's layer is known to hold no 3D PSF."""
    has_depth = drawing.DEPTH_KEY in layer.metadata.get(record.KEY, {})
    return bool(layer.ndim == 2 or (drawing.KERNEL_KEY in layer.metadata and not has_depth))
