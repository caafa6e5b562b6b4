"""Imaris files: an HDF5 dataset for each channel and time point, described in attributes."""

import contextlib
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from napari_dprior.io import arrays, ome
from napari_dprior.io.arrays import OpenFile
from napari_dprior.io.entry import IncompleteError
from napari_dprior.io.image import Axis, Channel, Image, Lens, convert_unit, even_step, positive
from napari_dprior.io.vendors.common import Images, image_of, measured_axis

_FINEST = "DataSet/ResolutionLevel 0"


def images(path: Path) -> Images:
    """List the one image."""
    file = OpenFile(path, _opened)

    def picture() -> Image:
        with file.reader() as reader:
            finest, told = reader[_FINEST], reader["DataSetInfo"]
            first, image = finest["TimePoint 0/Channel 0"], _attributes(told.get("Image"))
            # The datasets are padded to whole chunks.
            sizes = image | {
                key[-1]: n for key, n in _attributes(first).items() if "ImageSize" in key
            }
            shape = (len(finest), len(finest["TimePoint 0"]), *(int(sizes[x]) for x in "ZYX"))
            if np.greater(shape[2:], first["Data"].shape).any():
                raise IncompleteError(f"it holds {first['Data'].shape} of {shape[2:]} voxels")
            described = [_attributes(told.get(f"Channel {n}")) for n in range(shape[1])]
            axes = [_time_axis(_attributes(told.get("TimeInfo")), shape[0]), Axis("C")]
            axes += [_space_axis(image, n, shape[4 - n]) for n in (2, 1, 0)]
            source = arrays.Planes(file, _plane, (*shape, 1), first["Data"].dtype)
        na = positive(image.get("NumericalAperture"))
        lens = Lens(na, modality=ome.modality_of(image.get("MicroscopeMode")))
        return image_of(
            source,
            [*axes, Axis("S")],
            list(map(_channel, described)),
            lens,
            name=image.get("Name", ""),
        )

    return [picture]


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import h5py

    with contextlib.suppress(ImportError):
        import hdf5plugin  # noqa: F401  (It registers LZ4, with which Imaris may compress.)

    with h5py.File(path, "r", locking=False) as file:
        yield file


def _plane(reader: Any, plane: tuple[int, ...], rows: slice, columns: slice) -> Any:
    time, channel, depth = plane
    return reader[f"{_FINEST}/TimePoint {time}/Channel {channel}/Data"][depth, rows, columns][
        ..., None
    ]


def _attributes(group: Any) -> dict[str, str]:
    """Imaris writes each value as an array of letters."""
    pairs = group.attrs.items() if group is not None else ()
    letters = {key: np.ravel(value).tolist() for key, value in pairs}
    return {
        key: "".join(x.decode("latin-1") if isinstance(x, bytes) else str(x) for x in value)
        for key, value in letters.items()
    }


def _space_axis(image: dict[str, str], number: int, length: int) -> Axis:
    # The extents run from the first voxel's outer side to the last one's.
    low, high = (float(image.get(f"Ext{end}{number}", 0)) for end in ("Min", "Max"))
    scale = convert_unit(1, image.get("Unit", "um"), "µm") or 0
    step = scale * (high - low) / length
    return measured_axis("XYZ"[number], step, scale * low + step / 2)


def _time_axis(told: dict[str, str], count: int) -> Axis:
    with contextlib.suppress(KeyError, ValueError):
        moments = [datetime.fromisoformat(told[f"TimePoint{n + 1}"]) for n in range(count)]
        return measured_axis(
            "T", even_step([(t - moments[0]).total_seconds() for t in moments]), unit="s"
        )
    return Axis("T")


def _channel(told: dict[str, str]) -> Channel:
    emission, excitation = (
        positive(told.get(f"LSM{way}Wavelength", "").removesuffix("nm"))
        for way in ("Emission", "Excitation")
    )
    shares = [round(255 * float(share)) for share in told.get("Color", "").split()]
    name = told.get("Name", "").replace("(name not specified)", "")
    colour = (shares[0], shares[1], shares[2]) if len(shares) == 3 else None
    return Channel(name, colour, emission=emission, excitation=excitation)
