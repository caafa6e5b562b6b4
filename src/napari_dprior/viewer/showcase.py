"""Put results into the viewer so that they stand in for their sources, and compare the two."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_dprior.viewer import drawing
from napari_dprior.viewer.drawing import SOURCE_KEY, LayerData
from napari_dprior.viewer.source import Source, digest, finest, look_of, overlap, to_data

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
        if layer := self.untouched(earlier):
            layer.data = data
            layer.metadata.update(keywords["metadata"])
        else:
            layer = self._viewer.add_image(data, **keywords)
            self._own.add(str(layer.unique_id))
            if keywords["metadata"][SOURCE_KEY][1] == "residual":
                layer.colorbar.visible = True
        if keywords["metadata"][SOURCE_KEY][1] == "deblurred":
            self._stand_in(layer)
        return self.as_it_is(layer)

    def untouched(self, shown: Shown | None) -> Any:
        """Return one of our layers, unless the user has removed, renamed or edited it."""
        layer = shown and self.find(shown.identity)
        return layer if layer and self.as_it_is(layer) == shown else None

    def discard(self, shown: Shown) -> None:
        """Remove one of our layers, unless the user has renamed or edited it."""
        if layer := self.untouched(shown):
            self._viewer.layers.remove(layer)

    def show_in_place_of(self, made: Sequence[LayerData], earlier: Sequence[Shown]) -> list[Shown]:
        """Move `earlier` layers to new data, so that they keep their look; or else replace them."""
        layers = list(filter(None, map(self.untouched, earlier)))
        origins = [keywords["metadata"][SOURCE_KEY] for _, keywords, _ in made]
        if [layer.metadata[SOURCE_KEY] for layer in layers] != origins:
            for shown in earlier:
                self.discard(shown)
            return list(map(self.show, made))
        for layer, (data, keywords, _) in zip(layers, made, strict=True):
            layer.data, layer.translate = data, keywords["translate"]
            layer.metadata.update(keywords["metadata"])
        return list(map(self.as_it_is, layers))

    @contextlib.contextmanager
    def keeping_selection(self) -> Iterator[None]:
        """Napari selects each layer that is added, and the neighbour of one that is removed."""
        selection = self._viewer.layers.selection
        selected = selection.active
        yield
        if selected is not None and selected in self._viewer.layers:
            selection.active = selected

    def uncover(self, result: Any, kernels: Sequence[Any] = ()) -> None:
        """Switch off these `kernels`, and any of ours, if they lie on top of a result."""
        layers = self._viewer.layers
        for layer in layers[layers.index(result) + 1 :]:
            is_kernel = layer in kernels or drawing.is_kernel(layer.metadata)
            if is_kernel and overlap(layer, result, self._viewer.dims):
                layer.visible = False

    def compare(self, results: list[Any], *, before: bool) -> None:
        """Show the sources, or the results at the same contrast, unless theirs was raised."""
        for result in results:
            source = self.source_of(result)
            # Only the result takes on the other's look: the user's layer keeps its settings.
            limits = ["contrast_limits"] * (not result.metadata.get(drawing.OWN_CONTRAST_KEY))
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
        with self.keeping_selection():
            for source in sources:
                data, keywords, kind = drawing.before_layer(source)
                layer = self.find(source.identity)
                self.show((data, keywords | (look_of(layer) if layer else {}), kind))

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
        self.uncover(result)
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
        position, shape = to_data(layer, dims.point, dims), finest(layer).shape
        sliders = (axis - dims.ndim + layer.ndim for axis in dims.not_displayed)
        return all(0 <= round(position[axis]) < shape[axis] for axis in sliders if axis >= 0)

    @staticmethod
    def as_it_is(layer: Any) -> Shown:
        """Return what tells later whether the user has changed a layer."""
        data = layer.data[0] if layer.multiscale else layer.data
        return Shown(str(layer.unique_id), layer.name, (id(data), digest(data)))


def _is_result_of(layer: Any, source: Any) -> bool:
    return bool(layer.metadata.get(SOURCE_KEY) == (str(source.unique_id), "deblurred"))


def _covers(layer: Any) -> bool:
    return layer.blending in _COVERING and layer.opacity == 1


def channels_of(layer: Any, layers: Any) -> list[Any]:
    """Return the composite that a layer belongs to, as `add_image` with a channel axis makes it.

    That is a run of layers of one shape and place, each but the lowest blended additively.
    """
    from napari.layers import Image

    made = SOURCE_KEY in layer.metadata
    run: list[Any] = []
    for other in layers:
        if not isinstance(other, Image) or (SOURCE_KEY in other.metadata) != made:
            continue
        if not (run and other.blending == "additive" and _coincide(other, run[0])):
            if layer in run:
                break
            run = []
        run.append(other)
    return run if layer in run and not made else [layer]


def _coincide(first: Any, second: Any) -> bool:
    return (
        not first.rgb
        and finest(first).shape == finest(second).shape
        and first.units == second.units
        and np.allclose(first.extent.world, second.extent.world)
    )
