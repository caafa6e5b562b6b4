"""The blur maps of a source and of its result, each shown only over the image that it describes."""

from collections.abc import Callable, Sequence
from typing import Any

from magicgui.widgets import CheckBox

from napari_dprior.progress import Monitor
from napari_dprior.viewer import drawing, layers
from napari_dprior.viewer.drawing import SOURCE_KEY, LayerData
from napari_dprior.viewer.showcase import Shown
from napari_dprior.viewer.source import Source
from napari_dprior.viewer.widgets.panel import JobWidget, text_label

_BAR = (
    "color: white; padding: 2px; background: qlineargradient(x1: 0, x2: 1, "
    f"stop: 0 {drawing.SHARP_COLOUR}, stop: 0.5 #555, stop: 1 {drawing.BLURRED_COLOUR})"
)
_WORDS = (
    '<table width="100%"><tr><td>sharp</td><td align="center">nothing to judge</td>'
    '<td align="right">blurred</td></tr></table>'
)


def legend() -> Any:
    """Return the map's colour bar, labelled in words. It is hidden."""
    bar = text_label("legend")
    bar.native.setStyleSheet(_BAR)
    bar.value, bar.visible = _WORDS, False
    return bar


class BlurMaps:
    """A map that a run did not make is computed when it is first wanted."""

    def __init__(self, widget: JobWidget, show_before: Callable[[bool], None]) -> None:
        self._widget, self._showcase, self._show_before = widget, widget.showcase, show_before
        self._results: list[tuple[Source, Shown]] = []
        self._maps: dict[str, Shown] = {}
        """By the identity of the layer that each describes."""
        self._own: list[Shown] = []
        self._is_switching = False
        self.switch = CheckBox(
            text="Blur map", tooltip="Show where the image on screen is sharp or blurred."
        )
        self.legend = legend()
        self.switch.changed.connect(self._follow)
        widget.listen(widget.viewer.layers.events, self._layer_changed)

    def offer(self, results: Sequence[tuple[Source, Shown]], maps: Sequence[Shown]) -> None:
        """Take a run's results, and the maps of its sources."""
        earlier, self._own, self._results = self._own, [], []
        with self._showcase.keeping_selection():
            for shown in earlier:
                self._showcase.discard(shown)
        found = ((self._showcase.find(shown.identity), shown) for shown in maps)
        self._maps = {layer.metadata[SOURCE_KEY][0]: shown for layer, shown in found if layer}
        self._results = list(results)
        self._follow()

    def _map_of(self, identity: str) -> Any:
        return (
            self._showcase.find(self._maps[identity].identity) if identity in self._maps else None
        )

    def _pairs(self) -> list[tuple[Source, Any]]:
        found = ((source, self._showcase.find(shown.identity)) for source, shown in self._results)
        return [(source, result) for source, result in found if result is not None]

    def _layer_changed(self, event: Any) -> None:
        """Follow Show before. A click on a map's eye brings up the image that it describes."""
        if event.type != "visible" or self._is_switching:
            return
        for source, result in self._pairs():
            own = str(result.unique_id)
            for identity in (source.identity, own):
                if event.sources[0] is (layer := self._map_of(identity)):
                    self._is_switching, wanted = True, layer.visible
                    if wanted:
                        self._show_before(identity != own)
                    self._is_switching, self.switch.value = False, wanted
        self._follow()

    def _follow(self) -> None:
        wanted, missing = self.switch.value, []
        self.legend.visible, self._is_switching = wanted and bool(self._results), True
        for source, result in self._pairs():
            for identity, is_seen in (
                (source.identity, not result.visible),
                (str(result.unique_id), result.visible),
            ):
                if (layer := self._map_of(identity)) is not None:
                    layer.visible = wanted and is_seen
                elif wanted and is_seen:
                    missing.append(self._source_of(result) if result.visible else source)
        self._is_switching = False
        if missing and not self._widget.busy:
            self._compute(missing)

    def _source_of(self, result: Any) -> Source:
        source = next(source for source, other in self._pairs() if other is result)
        return Source.of(result, self._widget.viewer.dims, upright=source.upright)

    def _compute(self, sources: list[Source]) -> None:
        def work(monitor: Monitor) -> list[LayerData]:
            parts = (monitor.part(number, len(sources)) for number in range(len(sources)))
            return [layers.map_layer_blur(*pair)[0] for pair in zip(sources, parts, strict=True)]

        def finish(made: list[LayerData]) -> None:
            with self._showcase.keeping_selection():
                shown = list(map(self._showcase.show, made))
            self._own += shown
            self._maps |= {source.identity: one for source, one in zip(sources, shown, strict=True)}
            self._follow()

        self._widget.launch_aside(work, finish)
