"""Put results into the viewer so that they stand in for their sources, and compare the two."""

from dataclasses import dataclass
from typing import Any

from napari_dprior.formats import record
from napari_dprior.viewer import drawing, world
from napari_dprior.viewer.drawing import SOURCE_KEY, LayerData
from napari_dprior.viewer.source import Source, digest, finest, look_of

# A result drawn like this hides whatever lies under it.
_COVERING = ("translucent", "translucent_no_depth", "opaque")


@dataclass(frozen=True)
class Shown:
    """One of our layers as we left it."""

    identity: str
    name: str
    digest: object


class Showcase:
    """Layers are known by their ids alone, so that any of them may go at any time."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._hidden: set[str] = set()
        """The sources that we have switched off, while a result stands in for them."""
        self._own: set[str] = set()
        viewer.dims.events.point.connect(self.settle)
        viewer.layers.events.removed.connect(self.settle)

    def find(self, identity: str) -> Any:
        return next((x for x in self._viewer.layers if str(x.unique_id) == identity), None)

    def source_of(self, layer: Any) -> Any:
        """Return the layer that one of ours was made from, if it is still there."""
        return self.find(layer.metadata.get(SOURCE_KEY, ("",))[0])

    def show(self, made: LayerData, earlier: Shown | None = None) -> Shown:
        """Add a layer, or update an `earlier` one that the user has neither renamed nor edited."""
        data, keywords, _ = made
        layer = earlier and self.find(earlier.identity)
        if layer and self._as_it_is(layer) == earlier:
            layer.data = data
            layer.metadata.update(keywords["metadata"])
        else:
            layer = self._viewer.add_image(data, **keywords)
            self._own.add(str(layer.unique_id))
            if keywords["metadata"][SOURCE_KEY][1] in ("activation", "residual"):
                layer.colorbar.visible = True
        if keywords["metadata"][SOURCE_KEY][1] == "deblurred":
            self._stand_in(layer)
        return self._as_it_is(layer)

    def compare(self, results: list[Any], *, before: bool) -> None:
        """Show the sources, or the results at the same contrast, unless they are 3D."""
        for result in results:
            source = self.source_of(result)
            # Only the result takes on the other's look: the user's layer keeps its settings.
            limits = ["contrast_limits"] * (not drawing.is_3d(result.metadata.get(record.KEY, {})))
            for name in (*limits, "gamma", *["colormap"] * (not result.rgb)):
                setattr(result, name, getattr(source, name))
            for other in self._rivals(result):
                other.visible = False
            source.visible = True
            self._hidden.discard(str(source.unique_id))
            result.visible = not before
        self.settle()

    def side_by_side(self, sources: list[Source]) -> None:
        """Show these sources to the left of their results, in place of any shown so before."""
        for layer in self._made("before"):
            self._viewer.layers.remove(layer)
        selected = self._viewer.layers.selection.active
        for source in sources:
            data, keywords, kind = drawing.before_layer(source)
            layer = self.find(source.identity)
            self.show((data, keywords | (look_of(layer) if layer else {}), kind))
        if selected in self._viewer.layers:
            self._viewer.layers.selection.active = selected

    def settle(self) -> None:
        """Switch a source off wherever its result would be added to it, and on again elsewhere."""
        covered = {
            layer.metadata[SOURCE_KEY][0]
            for layer in self._made("deblurred")
            if layer.visible and not _covers(layer) and self._is_on_screen(layer)
        }
        for identity in covered ^ self._hidden:
            source = self.find(identity)
            if identity in covered and (source is None or not source.visible):
                continue
            self._hidden ^= {identity}
            if source is not None:
                source.visible = identity not in covered

    def _stand_in(self, result: Any) -> None:
        """Move a result to just above its source, which keeps the order of a composite."""
        layers, source = self._viewer.layers, self.source_of(result)
        for other in self._rivals(result):
            other.visible = False
        if source is not None:
            family = [x for x in layers if x is not result and _is_result_of(x, source)]
            place = max(map(layers.index, [source, *family])) + 1
            if layers.index(result) > place:
                layers.move(layers.index(result), place)
        result.visible = True
        result.events.visible.connect(self.settle)
        self.settle()

    def _rivals(self, result: Any) -> list[Any]:
        """Return the other results of the same source that share a plane with this one."""
        source, own = self.source_of(result), result.extent.world
        return [
            other
            for other in self._viewer.layers
            if other is not result
            and source is not None
            and _is_result_of(other, source)
            and (other.extent.world[0] <= own[1] + 1e-9).all()
            and (own[0] <= other.extent.world[1] + 1e-9).all()
        ]

    def _made(self, part: str) -> list[Any]:
        ours = (layer for layer in self._viewer.layers if str(layer.unique_id) in self._own)
        return [layer for layer in ours if layer.metadata.get(SOURCE_KEY, ("", ""))[1] == part]

    def _is_on_screen(self, layer: Any) -> bool:
        dims = self._viewer.dims
        if dims.ndim < layer.ndim:  # The viewer is between two states.
            return True
        position, shape = world.to_data(layer, dims.point, dims), finest(layer).shape
        sliders = (axis - dims.ndim + layer.ndim for axis in dims.not_displayed)
        return all(0 <= round(position[axis]) < shape[axis] for axis in sliders if axis >= 0)

    @staticmethod
    def _as_it_is(layer: Any) -> Shown:
        data = layer.data[0] if layer.multiscale else layer.data
        return Shown(str(layer.unique_id), layer.name, (id(data), digest(data)))


def _is_result_of(layer: Any, source: Any) -> bool:
    return bool(layer.metadata.get(SOURCE_KEY) == (str(source.unique_id), "deblurred"))


def _covers(layer: Any) -> bool:
    return layer.blending in _COVERING and layer.opacity == 1
