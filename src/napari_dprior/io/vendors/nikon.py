"""Nikon's ND2 files: numbered frames, each with all of its channels."""

import functools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_dprior.io import arrays, entry, ome
from napari_dprior.io.arrays import OpenFile
from napari_dprior.io.image import Axis, Channel, Image, Lens, even_step, positive
from napari_dprior.io.vendors.common import Images, image_of, measured_axis

# Plain widefield has no flag of its own. These have a PSF that none of our models describes.
_NOT_WIDEFIELD = {
    "iSIM",
    "RCM",
    "SIM",
    "sora",
    "liveSR",
    "brightfield",
    "phaseContrast",
    "diContrast",
    "transmitDetector",
}
_IN_A_FRAME = ("C", "Y", "X", "S")
_POSITION = "P"


def images(path: Path) -> Images:
    """List the positions of the stage."""
    file = OpenFile(path, _opened)
    with file.reader() as reader:
        count = reader.sizes.get(_POSITION, 1)
    entry.check_series(count)
    return [functools.partial(_picture, file, position) for position in range(count)]


def _opened(path: Path) -> Any:
    import nd2

    return nd2.ND2File(path)


@dataclass(frozen=True)
class _Frames:
    """Reads a window of one channel of a frame."""

    numbers: Any
    """The frame at each index of the loops."""
    shape: tuple[int, ...]
    """Of a frame: its channels, rows, columns and samples."""

    def __call__(self, reader: Any, plane: tuple[int, ...], rows: slice, columns: slice) -> Any:
        frame = reader.read_frame(int(self.numbers[plane[:-1]])).reshape(self.shape)
        return frame[plane[-1], rows, columns, ::-1]  # Colour is stored as blue, green, red.


def _picture(file: OpenFile, position: int) -> Image:
    with file.reader() as reader:
        loops = {key: n for key, n in reader.sizes.items() if key not in _IN_A_FRAME}
        frame = tuple(reader.sizes.get(key, 1) for key in _IN_A_FRAME)
        own = [key for key in loops if key != _POSITION]
        entry.check_planes(math.prod(loops[key] for key in own) * frame[0])
        places = [[position] if key == _POSITION else range(n) for key, n in loops.items()]
        numbers = np.ravel_multi_index(np.ix_(*places), tuple(loops.values())) if loops else 0
        numbers = np.reshape(numbers, [loops[key] for key in own])
        listed = [] if reader.is_legacy else reader.metadata.channels or []
        axes = _axes(reader, listed, position)
        present, dtype = _stored(reader, numbers), reader.dtype
    source = arrays.Planes(file, _Frames(numbers, frame), (*numbers.shape, *frame), dtype)
    return image_of(
        source,
        [axes.get(key, Axis("Q", name="loop")) for key in (*own, *_IN_A_FRAME)],
        [_channel(one.channel, one.microscope) for one in listed],
        _lens(listed[0].microscope) if listed else Lens(),
        present=np.repeat(present[..., None], frame[0], -1),
    )


def _stored(reader: Any, numbers: Any) -> Any:
    """Tell which frames the file has. The library gives zeros for the others, and no word."""
    offsets = getattr(getattr(reader, "_rdr", None), "_frame_offsets", None)
    if not isinstance(offsets, dict):
        return np.asarray(numbers < reader.attributes.sequenceCount)
    return np.reshape([number in offsets for number in numbers.ravel().tolist()], numbers.shape)


def _axes(reader: Any, listed: list[Any], position: int) -> dict[str, Axis]:
    loops = {loop.type: loop.parameters for loop in reader.experiment}
    stage = {}
    if "XYPosLoop" in loops and position < len(points := loops["XYPosLoop"].points):
        stage = {key: getattr(points[position].stagePositionUm, key.lower()) for key in "XY"}
    axes, voxel = {key: Axis(key) for key in "CS"}, reader.voxel_size()
    for number, key in enumerate("XYZ"):
        # The library says 1 µm for a step that was not calibrated.
        is_known = bool(listed) and all(one.volume.axesCalibrated[number] for one in listed)
        step = getattr(voxel, key.lower()) if is_known else None
        if key == "Z" and not is_known and "ZStackLoop" in loops:
            step = loops["ZStackLoop"].stepUm
        axes[key] = measured_axis(key, step, stage.get(key, 0.0))
    phases = [loops["TimeLoop"]] if "TimeLoop" in loops else []
    phases += loops["NETimeLoop"].periods if "NETimeLoop" in loops else []
    # A run that goes as fast as it can has no period, but its mean one is noted.
    periods = [phase.periodMs or phase.periodDiff.avg or 0 for phase in phases]
    return axes | {"T": measured_axis("T", even_step(np.cumsum([0, *periods]) / 1000), unit="s")}


def _lens(scope: Any) -> Lens:
    return Lens(
        positive(scope.objectiveNumericalAperture),
        positive(scope.immersionRefractiveIndex),
        magnification=positive(scope.objectiveMagnification),
    )


def _channel(channel: Any, scope: Any) -> Channel:
    emission, excitation = map(positive, (channel.emissionLambdaNm, channel.excitationLambdaNm))
    lens, size = _lens(scope), positive(scope.pinholeDiameterUm)
    modality = ome.modality_of(scope.modalityFlags, excitation, emission)
    if modality is None and _NOT_WIDEFIELD.isdisjoint(scope.modalityFlags):
        modality = "widefield"
    # A disc sits behind the stand's second magnifier, whereas a scanner zooms with its mirrors.
    zoom = positive(scope.zoomMagnification) if modality == "spinning-disc" else None
    magnification = lens.magnification and lens.magnification * (zoom or 1)
    return Channel(
        name=channel.name,
        colour=tuple(channel.color)[:3] if any(tuple(channel.color)[:3]) else None,
        emission=emission,
        excitation=excitation,
        modality=modality,
        pinhole=ome.airy_units(size, magnification, lens.na, emission),
        pinhole_size=size,
    )
