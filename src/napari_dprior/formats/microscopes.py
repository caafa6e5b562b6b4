"""Zeiss CZI, Nikon ND2, Leica LIF and DeltaVision files, through the optional readers."""

import contextlib
import functools
import importlib.util
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from PIL import ImageColor

from napari_dprior.formats import arrays
from napari_dprior.formats.entry import Entry, FormatError, IncompleteError
from napari_dprior.formats.picture import (
    Channel,
    Lens,
    Picture,
    Samples,
    modality_of,
    plain_axes,
    positive,
)
from napari_dprior.formats.tiff_makers import Steps, calibrated

Readers = list[Callable[[], Picture]]
_STRUCTURE = "TCZYXS"


def entries(path: Path) -> Iterator[Entry]:
    """Yield each scene, position or series."""
    package, readers = FORMATS[path.suffix.lower()]
    if importlib.util.find_spec(package) is None:
        raise FormatError(
            f"Reading {path.suffix} files needs the package {package}. Install the extra: "
            "pip install 'napari-dprior[microscopes]'"
        )
    for number, read in enumerate(readers(path)):
        yield Entry(read, (path,), f"series{number + 1}" if number else "")


def _picture(
    read: Callable[[dict[str, int]], Any],
    sizes: dict[str, int],
    dtype: Any,
    steps: Steps,
    channels: list[Channel],
    lens: Lens,
    name: str = "",
) -> Picture:
    """`read` takes the index along each axis before Y; axes of one entry are left out."""
    sizes = {key: n for key, n in sizes.items() if n > 1 or key in ("Y", "X")}
    letters = "".join(key if key in tuple(_STRUCTURE) else "Q" for key in sizes)
    array = arrays.by_planes(
        lambda index: read(dict(zip(sizes, index, strict=False))),
        tuple(sizes.values()),
        np.dtype(dtype).newbyteorder("="),
        letters,
    )
    whole = len(channels) == sizes.get("C", 1)
    picture = Picture(array, plain_axes(letters), tuple(channels) * whole, lens, name=name)
    return calibrated(replace(picture, samples=Samples(rgb="S" in sizes), flavour="ome"), steps)


def _czi(path: Path) -> Readers:
    from pylibCZIrw import czi

    # Lazy pictures keep the reader, which closes with the last of them.
    file = czi.CziReader(str(path))
    tree = ElementTree.fromstring(file.raw_metadata)
    steps: Steps = {
        item.get("Id", ""): (1e6 * float(item.findtext("Value") or 0), "µm")
        for item in tree.iterfind(".//Scaling/Items/Distance")
    }
    steps["T"] = tree.findtext(".//Dimensions/T/Positions/Interval/Increment"), "s"
    listed = tree.findall(".//Information/Image/Dimensions/Channels/Channel")
    channels = [
        Channel(
            name=item.get("Name", ""),
            colour=_colour("#" + (item.findtext("Color") or "")[-6:]),
            emission=positive(item.findtext("EmissionWavelength")),
            excitation=positive(item.findtext("ExcitationWavelength")),
        )
        for item in listed
    ]
    lens = Lens(
        positive(tree.findtext(".//Information/Instrument/Objectives/Objective/LensNA")),
        positive(tree.findtext(".//Information/Image/ObjectiveSettings/RefractiveIndex")),
        modality_of(listed[0].findtext("AcquisitionMode")) if listed else None,
    )
    spans = {key: span for key, span in file.total_bounding_box.items() if key not in "XYS"}

    def picture(scene: int | None, box: Any) -> Picture:
        def read(index: dict[str, int]) -> Any:
            plane = {key: first + index.get(key, 0) for key, (first, _) in spans.items()}
            return file.read(roi=tuple(box), plane=plane, scene=scene)[..., ::-1]  # It is BGR.

        plane = {key: first for key, (first, _) in spans.items()}
        probe = file.read(roi=(box.x, box.y, 1, 1), plane=plane, scene=scene)
        sizes = {k: spans[k][1] - spans[k][0] for k in sorted(spans, key="TZC".find)}
        sizes |= {"Y": box.h, "X": box.w, "S": probe.shape[-1]}
        return _picture(read, sizes, probe.dtype, steps, channels, lens)

    scenes = file.scenes_bounding_rectangle_no_pyramid or {
        None: file.total_bounding_rectangle_no_pyramid
    }
    return [functools.partial(picture, scene, box) for scene, box in scenes.items()]


def _nd2(path: Path) -> Readers:
    import nd2

    with nd2.ND2File(path) as file:
        sizes, dtype, voxel = dict(file.sizes), file.dtype, file.voxel_size()
        listed = [] if file.is_legacy else file.metadata.channels or []
        periods = [loop.parameters.periodMs for loop in file.experiment if loop.type == "TimeLoop"]
        frames = {tuple(sorted(at.items())): n for n, at in enumerate(file.loop_indices)}
        if file.attributes.sequenceCount < len(frames):
            raise IncompleteError(f"it has {file.attributes.sequenceCount} of {len(frames)} frames")
    measured = all(one.volume.axesCalibrated[0] for one in listed)
    steps: Steps = {key: (getattr(voxel, key.lower()), "µm") for key in "XYZ" if measured}
    steps["T"] = next(iter(periods), None), "ms"
    channels = [
        Channel(
            name=one.channel.name,
            colour=tuple(one.channel.color)[:3],
            emission=positive(one.channel.emissionLambdaNm),
            excitation=positive(one.channel.excitationLambdaNm),
        )
        for one in listed
    ]
    lenses = (
        Lens(
            positive(scope.objectiveNumericalAperture),
            positive(scope.immersionRefractiveIndex),
            modality_of(scope.modalityFlags) or "widefield",
        )
        for scope in (one.microscope for one in listed)
    )
    lens, positions = next(lenses, Lens()), sizes.pop("P", 1)
    loops = [key for key, _ in next(iter(frames))]

    def picture(position: int) -> Picture:
        def read(index: dict[str, int]) -> Any:
            at = tuple((key, position if key == "P" else index.get(key, 0)) for key in loops)
            with nd2.ND2File(path) as file:
                frame = file.read_frame(frames[at])
                return np.array(frame[index["C"]] if "C" in index else frame)

        return _picture(read, sizes, dtype, steps, channels, lens)

    return [functools.partial(picture, position) for position in range(positions)]


def _lif(path: Path) -> Readers:
    import liffile

    def picture(number: int, tile: int) -> Picture:
        # Lazy pictures keep the file, which closes with the last of them.
        image = liffile.LifFile(path).images[number]
        if image.is_flim:
            raise FormatError("It holds raw FLIM photons. Export their intensity image.")
        sizes = dict(image.sizes)
        mosaic = {"M": tile} if sizes.pop("M", 0) else {}
        gaps = {key: at[1] - at[0] for key, at in image.coords.items() if len(at) > 1}
        steps: Steps = {key: (1e6 * gap, "µm") for key, gap in gaps.items() if key in tuple("XYZ")}
        steps["T"] = gaps.get("T"), "s"
        listed = image.xml_element.iterfind(".//ImageDescription/Channels/ChannelDescription")
        channels = [Channel(colour=_colour(item.get("LUTName", ""))) for item in listed]
        found = image.xml_element.find(".//*[@NumericalAperture]")
        setting = {} if found is None else found.attrib
        lens = Lens(
            positive(setting.get("NumericalAperture")),
            positive(setting.get("RefractionIndex")),
            None if found is None else modality_of(found.tag),
        )
        if "Y" not in sizes or "X" not in sizes:
            raise FormatError(f"Its axes, {list(sizes)}, hold no plane of Y and X.")
        made = _picture(
            lambda index: image.frame(**index, **mosaic),
            *(sizes, image.dtype, steps, channels, lens, image.name),
        )
        if isinstance(made.array, np.ndarray):
            image.parent.close()
        return made

    with liffile.LifFile(path) as file:
        tiles = [image.sizes.get("M", 1) for image in file.images]
    return [functools.partial(picture, n, m) for n, count in enumerate(tiles) for m in range(count)]


def _dv(path: Path) -> Readers:
    import mrc

    def picture() -> Picture:
        with mrc.DVFile(path) as file:
            sizes, header, voxel = file.sizes, file.hdr, file.voxel_size
            pixels = arrays.Mapped(path, file.data.offset, file.shape, file.dtype)
        waves = [getattr(header, f"wave{n + 1}", 0) for n in range(sizes["C"])]
        return _picture(
            lambda index: pixels[tuple(index.get(key, 0) for key in list(sizes)[:-2])],
            sizes,
            pixels.dtype,
            {key: (getattr(voxel, key.lower()), "µm") for key in "XYZ"},
            [Channel(emission=positive(max(wave, 0))) for wave in waves],
            Lens(modality="widefield"),
        )

    return [picture]


def _colour(text: str) -> tuple[int, int, int] | None:
    with contextlib.suppress(ValueError):
        # The web's green and grey are half as bright as a microscope's.
        red, green, blue, *_ = ImageColor.getrgb({"Green": "lime", "Gray": "white"}.get(text, text))
        return red, green, blue
    return None


FORMATS: dict[str, tuple[str, Callable[[Path], Readers]]] = {
    ".czi": ("pylibCZIrw", _czi),
    ".nd2": ("nd2", _nd2),
    ".lif": ("liffile", _lif),
    ".dv": ("mrc", _dv),
    ".r3d": ("mrc", _dv),
}
