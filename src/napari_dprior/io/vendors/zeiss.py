"""Zeiss's CZI files: tiles, each with its coordinates, from which the library composes planes."""

import functools
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from napari_dprior.io import arrays, entry, ome
from napari_dprior.io.arrays import OpenFile
from napari_dprior.io.entry import IncompleteError
from napari_dprior.io.image import Axis, Channel, Image, Lens, even_step, positive
from napari_dprior.io.vendors.common import Images, colour_of, image_of, measured_axis
from napari_dprior.notices import warn

_MEANINGS = {"B": "block", "V": "view", "R": "angle", "I": "illumination", "H": "phase"}
_DIMENSIONS = (*_MEANINGS, "T", "Z", "C")
_DTYPES = {"Gray8": "u1", "Bgr24": "u1", "Gray16": "u2", "Bgr48": "u2"}
_IMAGE = ".//Information/Image"


class _Tile(NamedTuple):
    plane: tuple[int, ...]
    """Its place along each of the `_DIMENSIONS`."""
    edges: tuple[int, int, int, int]
    """Top, left, bottom and right."""
    pixel_type: str


def images(path: Path) -> Images:
    """List the scenes."""
    file, scenes = OpenFile(path, _opened), defaultdict(list)

    def note(_: int, block: Any) -> bool:
        box, place = block.logicalRect, block.coordinate.to_dict()
        if block.physicalSize.w >= box.w:  # The others belong to the pyramid.
            plane = tuple(place.get(key, 0) for key in _DIMENSIONS)
            edges = box.y, box.x, box.y + box.h, box.x + box.w
            scenes[place.get("S")].append(_Tile(plane, edges, block.pixelType.name))
        return True

    with file.reader() as reader:
        reader.enumerate_subblocks(note)
        tree = _metadata(reader)
    in_order = sorted(scenes, key=lambda scene: scene or 0)
    # All scenes are meant to have the same planes, so one that has fewer is told apart.
    planes = np.array([tile.plane for tiles in scenes.values() for tile in tiles])
    if not len(planes):
        raise IncompleteError("it holds no image")
    span = planes.min(0), planes.max(0) + 1
    return [functools.partial(_picture, file, tree, n, scenes[n], span) for n in in_order]


def _opened(path: Path) -> Any:
    from pylibCZIrw import czi

    return czi.open_czi(str(path))


def _metadata(reader: Any) -> Any:
    try:
        return ElementTree.fromstring(reader.raw_metadata)
    except (RuntimeError, ElementTree.ParseError):  # It is written last, so a crash loses it.
        warn("Its metadata cannot be read, so it has no calibration.")
        return ElementTree.Element("ImageDocument")


@dataclass(frozen=True)
class _Scene:
    """Reads a window of one plane."""

    number: int | None
    first: tuple[int, ...]
    """The coordinates of its first plane, and then of its first pixel."""
    pixel_types: dict[int, str]
    """By channel."""
    gappy: dict[tuple[int, ...], Any]
    """The edges of the tiles of each plane that they do not cover."""

    def __call__(self, reader: Any, plane: tuple[int, ...], rows: slice, columns: slice) -> Any:
        *place, top, left = np.add(self.first, (*plane, rows.start, columns.start)).tolist()
        height, width = rows.stop - rows.start, columns.stop - columns.start
        values = reader.read(
            roi=(left, top, width, height),
            plane=dict(zip(_DIMENSIONS, place, strict=True)),
            scene=self.number,
            pixel_type=self.pixel_types[place[-1]],
        )[..., ::-1]  # Colour is stored as blue, green, red.
        if (edges := self.gappy.get(tuple(place))) is None:
            return values
        covered = _covered(edges - (top, left, top, left), (height, width))
        return np.where(covered[..., None], values, np.nan)


def _picture(
    file: OpenFile, tree: Any, scene: int | None, tiles: list[_Tile], span: tuple[Any, Any]
) -> Image:
    places, edges = np.array([t.plane for t in tiles]), np.array([t.edges for t in tiles])
    first = np.concatenate([span[0], edges[:, :2].min(0)])
    ends = np.concatenate([span[1], edges[:, 2:].max(0)])
    pixel_types = {tile.plane[-1]: tile.pixel_type for tile in tiles}
    is_colour = any(name.startswith("Bgr") for name in pixel_types.values())
    shape = (*(ends - first).tolist(), 3 if is_colour else 1)
    entry.check_shape((*_DIMENSIONS, *"YXS"), shape)
    present = np.zeros(shape[:-3], bool)
    present[*(places - first[:-2]).T] = True
    # Around a slide's colour tiles, black is what viewers show, and it is taken for padding.
    gappy = {} if is_colour else _gappy_planes(tiles, (*first[-2:], *ends[-2:]))
    if gappy:
        warn("Its tiles leave gaps in the mosaic, which are NaN.")
    dtypes = [_DTYPES.get(name, "f4") for name in pixel_types.values()] + ["f4"] * bool(gappy)
    read = _Scene(scene, tuple(first.tolist()), pixel_types, gappy)
    listed = tree.findall(f"{_IMAGE}/Dimensions/Channels/Channel")[first[-3] : ends[-3]]
    return image_of(
        arrays.Planes(file, read, shape, np.result_type(*dtypes)),
        [
            *(
                _axis(tree, *pair)
                for pair in zip((*_DIMENSIONS, *"YX"), first.tolist(), strict=True)
            ),
            Axis("S"),
        ],
        [_channel(item) for item in listed],
        _lens(tree),
        present=present,
    )


def _gappy_planes(tiles: list[_Tile], whole: tuple[int, ...]) -> dict[tuple[int, ...], Any]:
    by_plane = defaultdict(list)
    for tile in tiles:
        by_plane[tile.plane].append(tile.edges)

    @functools.cache
    def has_gaps(boxes: tuple[tuple[int, ...], ...]) -> bool:
        # Only the order of the edges matters, so their ranks stand in for them.
        edges = np.array([*boxes, whole])
        for pair in (edges[:, 0::2], edges[:, 1::2]):
            pair[:] = np.searchsorted(np.unique(pair), pair)
        return not _covered(edges[:-1], tuple(edges[-1, 2:])).all()

    return {plane: np.array(boxes) for plane, boxes in by_plane.items() if has_gaps(tuple(boxes))}


def _covered(edges: Any, shape: tuple[int, ...]) -> Any:
    covered = np.zeros(shape, bool)
    for top, left, bottom, right in edges.clip(0):
        covered[top:bottom, left:right] = True
    return covered


def _axis(tree: Any, key: str, first: int) -> Axis:
    if key in _MEANINGS:
        return Axis("Q", name=_MEANINGS[key])
    if key == "T":
        times = f"{_IMAGE}/Dimensions/T/Positions"
        listed = [
            positive(word) or 0 for word in tree.findtext(f"{times}/List/Offsets", "").split()
        ]
        step = positive(tree.findtext(f"{times}/Interval/Increment")) or even_step(listed)
        return measured_axis("T", step, unit="s")
    step = 1e6 * (positive(tree.findtext(f".//Scaling/Items/Distance[@Id='{key}']/Value")) or 0)
    return measured_axis(key, step, first * step)


def _lens(tree: Any) -> Lens:
    """Describe the objective that the image refers to, and the specimen's medium."""
    listed = tree.findall(".//Information/Instrument/Objectives/Objective")
    reference = tree.find(f"{_IMAGE}/ObjectiveSettings/ObjectiveRef")
    named = [o for o in listed if reference is not None and o.get("Id") == reference.get("Id")]
    candidates = named or [objective for objective in listed if objective.findtext("LensNA")]
    objective = candidates[0] if len(candidates) == 1 else ElementTree.Element("Objective")
    medium = positive(tree.findtext(f"{_IMAGE}/ObjectiveSettings/RefractiveIndex"))
    immersion = positive(objective.findtext("ImmersionRefractiveIndex"))
    immersion = immersion or ome.immersion_index(objective.findtext("Immersion")) or medium
    # Unless the user has set it, the medium only repeats the immersion's index.
    differs = medium and immersion and abs(medium - immersion) > ome.SAME_MEDIUM
    return Lens(
        positive(objective.findtext("LensNA")),
        immersion,
        sample_index=medium if differs else None,
        magnification=positive(objective.findtext("NominalMagnification")),
    )


def _channel(item: Any) -> Channel:
    emission = positive(item.findtext("EmissionWavelength"))
    excitation = positive(item.findtext("ExcitationWavelength"))
    return Channel(
        name=item.get("Name", ""),
        colour=colour_of("#" + item.findtext("Color", "")[-6:]),
        emission=emission,
        excitation=excitation,
        modality=ome.modality_of(
            [item.findtext(tag) for tag in ("AcquisitionMode", "IlluminationType")],
            excitation,
            emission,
        ),
        pinhole=positive(item.findtext("PinholeSizeAiry")),
        pinhole_size=positive(item.findtext("PinholeSize")),
    )
