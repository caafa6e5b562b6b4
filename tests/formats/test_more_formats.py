"""Imaris, ICS, Olympus, NDTiff, ScanImage and bioio, on files that are written here."""

import gzip
import json
import locale
import struct
import sys
import tempfile
import types
from collections import namedtuple
from pathlib import Path

import dask.array as da
import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from napari_dprior.io import arrays, reading, vendors
from napari_dprior.io.vendors import bioio_plugins
from napari_dprior.viewer import reader

SHAPES = st.tuples(*[st.integers(1, 3)] * 3, st.integers(16, 20), st.integers(16, 20))


def values(shape):
    return np.random.default_rng(0).integers(0, 4000, shape, np.uint16)


def as_tczyx(picture):
    array = np.asarray(picture.array)
    letters = [x for x in "TCZYX" if x not in picture.letters] + list(picture.letters)
    return array.reshape((1,) * (5 - array.ndim) + array.shape).transpose(
        [*map(letters.index, "TCZYX")]
    )


def write_imaris(path, array):
    def describe(group, **texts):
        for key, text in texts.items():
            group.attrs[key] = np.frombuffer(str(text).encode(), "S1")

    sizes = dict(zip("ZYX", array.shape[2:], strict=True))
    with h5py.File(path, "w") as file:
        for time, channel in np.ndindex(array.shape[:2]):
            group = file.create_group(
                f"DataSet/ResolutionLevel 0/TimePoint {time}/Channel {channel}"
            )
            group.create_dataset(
                "Data", data=np.pad(array[time, channel], (0, 3)), compression="gzip"
            )
            describe(group, **{f"ImageSize{x}": n for x, n in sizes.items()})
        ends = {
            f"ExtMax{n}": 5 + step * sizes[x]
            for n, (x, step) in enumerate(zip("XYZ", (0.1, 0.1, 0.3), strict=True))
        }
        starts = {f"ExtMin{n}": 5 for n in range(3)}
        describe(
            file.create_group("DataSetInfo/Image"),
            Unit="um",
            NumericalAperture=1.4,
            **ends,
            **starts,
        )
        describe(
            file.create_group("DataSetInfo/Channel 0"),
            Name="GFP",
            Color="0 1 0",
            LSMEmissionWavelength="520 nm",
        )


def write_ics(path, array, order, packed=False):
    """The `order` runs from the fastest axis, as the header lists it."""
    stored = array.transpose([["t", "ch", "z", "y", "x"].index(name) for name in order[::-1]])
    steps = {"x": 0.1, "y": 0.1, "z": 0.3, "t": 2, "ch": 1}
    units = {"t": "s", "ch": "undefined"}
    lines = [
        ["", ""], ["ics_version", "1.0"], ["filename", path.stem], ["layout", "parameters", 6],
        ["layout", "order", "bits", *order], ["layout", "sizes", 16, *stored.shape[::-1]],
        ["layout", "coordinates", "video"], ["layout", "significant_bits", 16],
        ["representation", "format", "integer"], ["representation", "sign", "unsigned"],
        ["representation", "compression", "gzip" if packed else "uncompressed"],
        ["representation", "byte_order", 1, 2],
        ["parameter", "scale", 1, *map(steps.get, order)],
        ["parameter", "units", "relative", *(units.get(name, "micrometers") for name in order)],
        ["sensor", "s_params", "Channels", array.shape[1]],
        ["sensor", "s_params", "NumAperture", 1.4],
        ["sensor", "s_params", "LambdaEm", *[520] * array.shape[1]],
    ]  # fmt: skip
    path.write_text("".join("\t".join(map(str, line)) + "\n" for line in lines), newline="\n")
    path.with_suffix(".ids").write_bytes((gzip.compress if packed else bytes)(stored.tobytes()))


def write_oif(path, array):
    (folder := path.with_name(f"{path.name}.files")).mkdir()
    for t, c, z in np.ndindex(array.shape[:3]):
        tifffile.imwrite(folder / f"s_C{c + 1:03}Z{z + 1:03}T{t + 1:03}.tif", array[t, c, z])
    channels = "".join(
        f'[Channel {n + 1} Parameters]\nDyeName="GFP"\nEmissionWavelength=520\n'
        for n in range(array.shape[1])
    )
    path.write_text(
        '[ProfileSaveInfo]\nName="a"\nVersion="1.0"\n[Reference Image Parameter]\n'
        'WidthConvertValue=0.1\nHeightConvertValue=0.1\nWidthUnit="um"\nHeightUnit="um"\n'
        f'[Axis 3 Parameters Common]\nAxisCode="Z"\nInterval=300.0\nPixUnit="nm"\n{channels}',
        "utf-16", newline="\r\n",
    )  # fmt: skip
    settings = "[Acquisition Parameters Common]\nObjectiveLens NAValue=1.4\n"
    (folder / "s_C001Z001T001.pty").write_text(settings, "utf-16", newline="\r\n")


@pytest.mark.parametrize("suffix", [".ims", ".ics", ".oif"])
@given(SHAPES, st.permutations(["x", "y", "z", "t", "ch"]), st.booleans())
def test_pixels_calibration_and_optics_come_back(suffix, shape, order, packed):
    array, encoding = values(shape), locale.getencoding()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder) / f"a{suffix}"
        if suffix == ".ics":
            write_ics(path, array, order, packed)
        else:
            {".ims": write_imaris, ".oif": write_oif}[suffix](path, array)
        picture = reading.read(path)
    np.testing.assert_array_equal(as_tczyx(picture), array)
    assert locale.getencoding() == encoding
    assert picture.pixel_size == pytest.approx((0.1, 0.1))
    assert shape[2] == 1 or picture.axis("Z").microns == pytest.approx(0.3)
    assert (picture.lens.na, picture.channels[0].emission) == (1.4, 520)


def test_a_large_imaris_file_stays_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "MAX_BYTES_AT_ONCE", 10)
    write_imaris(tmp_path / "a.ims", array := values((2, 2, 3, 16, 17)))
    picture = reading.read(tmp_path / "a.ims")
    assert isinstance(picture.array, da.Array)
    assert (picture.channels[0].name, picture.channels[0].colour) == ("GFP", (0, 255, 0))
    np.testing.assert_array_equal(picture.array[1, 0, 2], array[1, 0, 2])


def test_the_files_beside_a_header_are_no_inputs_of_their_own(run, identity, tmp_path):
    (folder := tmp_path / "in").mkdir()
    write_ics(folder / "a.ics", array := values((1, 1, 2, 16, 16)), ["x", "y", "z", "t", "ch"])
    write_oif(folder / "b.oif", array)
    assert run(folder, tmp_path / "out", *identity) == 0
    assert "Inputs: 2 done." in run.text


@pytest.mark.parametrize("suffix", [".ims", ".ics"])
def test_a_cut_file_is_refused(suffix, tmp_path):
    write_imaris(tmp_path / "a.ims", array := values((1, 1, 3, 16, 16)))
    write_ics(tmp_path / "a.ics", array, ["x", "y", "z", "t", "ch"])
    for path in (tmp_path / "a.ims", tmp_path / "a.ids"):
        path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(ValueError, match="Copy or export it again"):
        reading.read(tmp_path / f"a{suffix}")


def test_a_missing_reader_names_its_remedy(tmp_path, monkeypatch):
    monkeypatch.setattr(vendors.importlib.util, "find_spec", lambda _: None)
    (tmp_path / "a.oir").write_bytes(b"OLYMPUSRAWFORMAT")
    with pytest.raises(ValueError, match=r"needs the package oirfile.*Python 3\.12"):
        reading.read(tmp_path / "a.oir")


def test_any_other_format_goes_through_a_bioio_plugin(tmp_path, monkeypatch):
    scenes = values((2, 1, 2, 3, 16, 16))

    class BioImage:
        dims, channel_names = types.SimpleNamespace(order="TCZYX"), ("DAPI", "GFP")
        physical_pixel_sizes = namedtuple("Sizes", "Z Y X")(None, 0.1, 0.1)

        def __init__(self, _):
            self.scenes = "ab"

        def set_scene(self, number):
            self.data, self.dask_data = scenes[number], da.from_array(scenes[number])

    monkeypatch.setitem(sys.modules, "bioio", types.SimpleNamespace(BioImage=BioImage))
    monkeypatch.setattr(bioio_plugins, "_suffixes", lambda: (".sldy",))
    (tmp_path / "a.sldy").touch()
    pictures = [entry.open() for entry in reading.entries(tmp_path / "a.sldy")]
    np.testing.assert_array_equal(list(map(as_tczyx, pictures)), scenes)
    assert (pictures[1].channels[1].name, pictures[1].pixel_size) == ("GFP", (0.1, 0.1))


def write_ndtiff(folder, planes):
    """Write ``(axes, pixels)`` pairs."""
    folder.mkdir(parents=True)
    summary = json.dumps(
        {"PixelSize_um": 0.5, "GridPixelOverlapX": 4, "GridPixelOverlapY": 4}
    ).encode()
    name, index = "a_NDTiffStack.tif", b""
    with tifffile.TiffWriter(folder / name) as file:
        file.filehandle.write(struct.pack("<5I", 483729, 3, 0, 2355492, len(summary)) + summary)
        for axes, pixels in planes:
            tag = 51123, "s", 0, json.dumps({"Axes": axes}), False
            offset, _ = file.write(pixels, metadata=None, extratags=[tag], returnoffset=True)
            for text in (json.dumps(axes), name):
                index += struct.pack("<I", len(text)) + text.encode()
            index += struct.pack("<IiiiiIii", offset, *pixels.shape[::-1], 1, 0, 0, 0, 0)
    (folder / "NDTiff.index").write_bytes(index)


def test_a_sparse_mosaic_gives_each_tile_at_its_place(run, identity, tmp_path):
    array, tiles = values((2, 2, 16, 20)), [(0, 0), (1, 2)]
    planes = [
        ({"row": row, "column": column, "channel": name}, array[tile, channel])
        for tile, (row, column) in enumerate(tiles)
        for channel, name in enumerate(["GFP", "DAPI"])
    ]
    write_ndtiff(tmp_path / "in" / "Full resolution", planes)
    write_ndtiff(tmp_path / "in" / "Downsampled_x2", planes[:1])
    layers = reader.get_reader(str(tmp_path / "in"))(str(tmp_path / "in"))
    np.testing.assert_array_equal([data for data, *_ in layers], array.reshape(4, 16, 20))
    assert [keywords["name"].split()[-1] for _, keywords, _ in layers] == ["GFP", "DAPI"] * 2
    assert layers[2][1]["translate"] == [6, 16]
    assert run(tmp_path / "in", tmp_path / "out", *identity) == 0
    assert len(list((tmp_path / "out").rglob("*_deblurred.ome.tif"))) == 2


def test_scanimage_has_its_calibration_in_its_header(tmp_path):
    text = (
        "SI.VERSION_MAJOR = 2020\nSI.hChannels.channelSave = 1\n"
        "SI.hStackManager.framesPerSlice = 1\n"
        "SI.hStackManager.actualStackZStepSize = 0.25\n"
        "SI.hRoiManager.imagingFovUm = [-1.6 -1.6;1.6 -1.6;1.6 1.6;-1.6 1.6]\n"
    )
    with tifffile.TiffWriter(tmp_path / "a.tif", bigtiff=True) as file:
        file.filehandle.write(
            struct.pack("<4I", 117637889, 4, len(text) + 1, 3) + text.encode() + b"\0{}\0"
        )
        for number, plane in enumerate(values((8, 32, 32)), 1):
            more = {"resolution": (72, 72), "description": f"frameNumbers = {number}\n"}
            file.write(plane, software=text, metadata=None, **more)
    picture = reading.read(tmp_path / "a.tif")
    assert (picture.axis("Z").microns, *picture.pixel_size) == pytest.approx((0.25, 0.1, 0.1))
