"""The Batch widget: the command's own run on a folder, with a row for each image."""

import html
from collections.abc import Callable
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, FileEdit, PushButton
from qtpy.QtCore import QUrl
from qtpy.QtGui import QDesktopServices

from napari_dprior import api
from napari_dprior.batch.summary import Conclusion, Listener
from napari_dprior.io import protocol as protocols
from napari_dprior.progress import Monitor, Progress
from napari_dprior.viewer import drawing, reader
from napari_dprior.viewer.showcase import Shown
from napari_dprior.viewer.source import look_of
from napari_dprior.viewer.widgets import panel
from napari_dprior.viewer.widgets.panel import JobPanel, Work, form, text_label


class _Relay(Listener):
    """Passes the news of one batch from its thread to the widget."""

    def __init__(self) -> None:
        self.outcomes: list[Conclusion] = []
        self.lines: list[str] = []
        self.page: Path | None = None

    def announce(self, line: str, *, error: bool = False) -> None:
        self.lines.append(line)

    def concluded(self, outcome: Conclusion) -> None:
        self.outcomes.append(outcome)

    def reported(self, page: Path) -> None:
        self.page = page


class BatchWidget(JobPanel):
    """Choose a folder and a protocol, press Run, and click a row to see its result."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Run", "Inputs that are already done are skipped.")
        self.folder = _path("folder", "d", "The images, with those in its subfolders.")
        self.output = _path("output", "d", "Where the results and the report go.", "folder/results")
        tooltip = "Saved from Deblur, or the JSON record of any run."
        self.protocol = _path("protocol", "r", tooltip, "the defaults")
        self.protocol.filter = "*.json"
        self.overwrite = CheckBox(
            text="Replace earlier results", tooltip="Otherwise, they are kept."
        )
        self.rows = panel.plane_table("rows", "Click a row to open it.", self._open)
        self.details = text_label("details")
        self.report_button = PushButton(text="Open the report", name="report_button", visible=False)
        self.report_button.changed.connect(self._open_report)
        self._relay, self._row_count = _Relay(), 0
        self._opened: list[Shown] = []
        settings = form(self.folder, self.output, self.protocol, self.overwrite)
        self.lay_out([settings], self.job_controls, [self.report_button, self.rows, self.details])

    def prepare(self) -> tuple[Work, Callable[[Any], None]]:
        folder, output, file = map(_typed, (self.folder, self.output, self.protocol))
        if folder is None or not folder.is_dir():
            raise ValueError("There is no such folder. Choose the one that holds the images.")
        protocol = protocols.load(file) if file else protocols.Protocol()
        target, overwrite = output or folder / "results", self.overwrite.value
        self._relay = relay = _Relay()
        self._row_count = 0
        self.rows.visible, self.report_button.visible, self.details.value = False, False, ""

        def work(monitor: Monitor) -> list[str]:
            with api.torch_loaded():
                from napari_dprior.batch.batch import Batch

            Batch(target, protocol, overwrite, relay).run([folder], monitor)
            return relay.lines

        def finish(lines: list[str]) -> None:
            self.status.value = "<br>".join(["<b>Finished.</b>", *map(html.escape, lines)])

        return work, finish

    def start(self) -> None:
        if not self.busy:
            self.guarded(lambda: self.launch(*self.prepare(), self._end))

    def show_progress(self, report: Progress) -> None:
        super().show_progress(report)
        self._add_rows()

    def _end(self) -> None:
        """Show the last rows and offer the report, which a cancelled run has too."""
        self._add_rows()
        self.report_button.visible = self._relay.page is not None

    def _add_rows(self) -> None:
        if len(outcomes := list(self._relay.outcomes)) == self._row_count:
            return
        self._row_count = len(outcomes)
        cells = [["", one.verdict, f"{one.source.name} {one.place}".strip()] for one in outcomes]
        # Qt takes a tooltip for rich text if it looks like that.
        tips = [f"<p>{html.escape(one.details)}</p>" for one in outcomes]
        panel.fill_table(self.rows, ("verdict", "input"), cells, tips)
        self.rows.native.verticalHeader().hide()
        self.rows.visible = True

    def _open_report(self) -> None:
        QDesktopServices.openUrl(QUrl.fromLocalFile(str(self._relay.page)))

    def _open(self, row: int) -> None:
        outcome = self._relay.outcomes[row]
        self.details.value = html.escape(outcome.details).replace("\n", "<br>")
        if outcome.result is not None:
            self.guarded(lambda: self._show(outcome))

    def _show(self, outcome: Conclusion) -> None:
        """Open an input with its result above it, in place of those of the last row."""
        sources, results = (
            reader.read(outcome.source, outcome.place),
            reader.read(str(outcome.result)),
        )
        for shown in reversed(self._opened):
            self.showcase.discard(shown)
        layers = [self.viewer.add_image(data, **keywords) for data, keywords, _ in sources]
        self._opened = list(map(self.showcase.as_it_is, layers))
        for layer, (data, keywords, kind) in zip(layers, results, strict=True):
            origin = {drawing.SOURCE_KEY: (str(layer.unique_id), "deblurred")}
            own = {"name": f"{layer.name} deblurred", "metadata": keywords["metadata"] | origin}
            result = data, keywords | look_of(layer) | own, kind
            self._opened.append(self.showcase.show(drawing.with_room_for_peaks(result, layer.data)))
        self.viewer.fit_to_view()


def _path(name: str, mode: Any, tooltip: str, if_empty: str = "") -> FileEdit:
    control = FileEdit(name=name, mode=mode, tooltip=tooltip)
    control.line_edit.value, control.choose_btn.text = "", "..."
    control.line_edit.native.setPlaceholderText(if_empty)
    control.line_edit.min_width = 60
    return control


def _typed(control: FileEdit) -> Path | None:
    text = control.line_edit.value.strip()
    return Path(text).expanduser() if text else None
