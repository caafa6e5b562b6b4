"""The earlier runs of Deblur, whose layers a new run on the same pixels replaces."""

from dataclasses import replace

from napari_dprior.viewer.deblurring import Run
from napari_dprior.viewer.drawing import LayerData
from napari_dprior.viewer.showcase import Showcase


class History:
    """A layer that the user has renamed or edited is theirs, and is never replaced."""

    def __init__(self, showcase: Showcase) -> None:
        self._showcase = showcase
        self._runs: list[Run] = []

    def current(self) -> list[Run]:
        """Return the runs whose source is still open, with those of their layers that are."""
        find = self._showcase.find
        self._runs = [
            replace(run, shown={part: one for part, one in run.shown.items() if find(one.identity)})
            for run in self._runs
            if find(run.source.identity)
        ]
        return list(self._runs)

    def add(self, run: Run, made: dict[str, LayerData]) -> Run:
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
