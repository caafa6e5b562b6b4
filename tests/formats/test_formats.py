"""What is written comes back, and what is cut short is noticed."""

import functools
import itertools
import tempfile
import tracemalloc
import warnings
from pathlib import Path

import dask.array as da
import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from schemas import validate

from napari_dprior.io import arrays, ome_zarr, reading, tiff_writing
from napari_dprior.io.image import Axis, Channel, Image, Lens, Samples, plain_axes
from napari_dprior.optics import MODALITIES

LENGTHS = ("", "um", "µm", "micron", "nm", "mm", "Å", "inch", "furlong")
TIMES = ("", "s", "sec", "msec", "min", "hour")
STACK = np.arange(4 * 20 * 24, dtype=np.uint16).reshape(4, 20, 24) + 1


@st.composite
def pictures(draw):
    letters = "".join(draw(st.lists(st.sampled_from("TZCQH"), max_size=3, unique=True))) + "YX"
    samples = draw(st.sampled_from([Samples(), Samples(), Samples(True), Samples(True, True)]))
    shape = [draw(st.integers(1, 3)) for _ in letters[:-2]] + [5, 6]
    axes = []
    for letter in letters:
        step = None if letter in "CQH" else draw(st.none() | st.floats(1e-3, 1e3))
        unit = draw(st.sampled_from(TIMES if letter == "T" else LENGTHS)) if step else ""
        axes.append(Axis(letter, step, unit, draw(st.sampled_from([0, -2.5, 1e4])) if step else 0))
    if samples.rgb:
        axes, shape = [*axes, Axis("S")], [*shape, 3 + samples.alpha]
    dtype = draw(st.sampled_from(["u1", "u2", ">u2", "i2", "i4", "f4", "f8", "f2", "i8"]))
    array = (np.arange(np.prod(shape)) % 120).astype(dtype).reshape(shape)
    names = st.sampled_from(["001", "1.50", "a<b & 'c'", 'Zelle "é" 細胞', "true", ""])
    channel = st.builds(
        Channel,
        names,
        emission=st.sampled_from([None, 461.5]),
        modality=st.sampled_from([None, *MODALITIES]),
        pinhole=st.sampled_from([None, 1.2]),
        pinhole_size=st.sampled_from([None, 0.5, 50.0]),
    )
    count = shape[letters.index("C")] if "C" in letters else 1
    return Image(
        da.from_array(array, 4) if draw(st.booleans()) else array,
        tuple(axes),
        tuple(draw(channel) for _ in range(count)),
        draw(
            st.sampled_from(
                [Lens(), Lens(), Lens(1.4, 1.515, "confocal"), Lens(1.2, 1.406, None, 1.34, 60)]
            )
        ),
        samples,
        flavour=draw(st.sampled_from(["tiff", "ome", "zarr"])),
        native={"zarr_format": draw(st.sampled_from([2, 3]))},
        record={"format_version": 1, "source": "é"},
    )


@settings(max_examples=120)
@given(pictures())
def test_whatever_is_written_comes_back(picture):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / ("a.zarr" if picture.flavour == "zarr" else "a.tif")
        (ome_zarr if picture.flavour == "zarr" else tiff_writing).write(path, picture)
        back = reading.read(path)
        np.testing.assert_array_equal(back.array, picture.array)
        assert back.array.dtype.name == picture.array.dtype.name
        for field in ("axes", "channels", "lens", "samples", "record"):
            assert getattr(back, field) == getattr(picture, field)
        if back.flavour == "ome" or (path.is_dir() and len(picture.axes) < 6):
            validate(path)


@functools.cache
def whole_files():
    kinds = {
        "imagej.tif": {"imagej": True, "metadata": {"axes": "TYX"}},
        "a.ome.tif": {"metadata": {"axes": "ZYX", "PhysicalSizeX": 2}},
        "zipped.tif": {"compression": "zlib", "photometric": "minisblack"},
        "tiled.btf": {"tile": (16, 16), "photometric": "minisblack", "metadata": None},
        "pages.tif": {"photometric": "minisblack", "metadata": None},
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, keywords in kinds.items():
            tifffile.imwrite(Path(folder) / name, STACK, **keywords)
        for plane in STACK:
            tifffile.imwrite(Path(folder) / "appended.tif", plane, append=True)
        iio.imwrite(Path(folder) / "a.png", STACK[0])
        iio.imwrite(Path(folder) / "a.jpg", np.uint8(STACK[0]))
        return {p.name: (p.read_bytes(), reading.read(p)) for p in sorted(Path(folder).iterdir())}


@settings(max_examples=400)
@given(st.integers(0, 7), st.integers(1, 12_000))
def test_a_file_cut_at_any_byte_is_refused_or_whole(kind, lost):
    name, (content, whole) = list(whole_files().items())[kind]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder) / name
        path.write_bytes(content[: -1 - lost % len(content)])
        try:
            found = reading.read(path)
        except ValueError as error:
            message = str(error)
        else:
            np.testing.assert_array_equal(found.array, whole.array)
            assert found.axes == whole.axes
            return
        assert "again" in message


def test_a_large_tiff_is_read_only_where_it_is_needed(tmp_path, monkeypatch):
    stack = np.ones((64, 512, 512), np.uint16)
    monkeypatch.setattr(arrays, "MAX_BYTES_AT_ONCE", 10)
    for compression in (None, "zlib"):
        tifffile.imwrite(tmp_path / f"{compression}.tif", stack, compression=compression)
        tracemalloc.start()
        plane = reading.read(tmp_path / f"{compression}.tif").array[7].compute()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert plane.sum() == 512**2
        assert peak < stack.nbytes / 4


@pytest.mark.parametrize("flavour", ["tiff", "ome"])
def test_a_plane_too_large_for_a_classic_tiff_is_a_bigtiff(tmp_path, monkeypatch, flavour):
    monkeypatch.setattr(tiff_writing, "MAX_CLASSIC_BYTES", 500)
    picture = Image(da.from_array(STACK[0], 16), plain_axes("YX"), flavour=flavour)
    tiff_writing.write(tmp_path / "a.tif", picture)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert file.is_bigtiff
        np.testing.assert_array_equal(file.asarray(), STACK[0])


def test_a_pyramid_halves_the_image_and_keeps_its_place(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "_COARSEST_SIDE", 8)
    axes = Axis("Z", 2, "um"), Axis("Y", 0.5, "um", 3), Axis("X", 0.5, "um")
    ome_zarr.write(tmp_path / "a.zarr", Image(np.float32(STACK), axes))
    validate(tmp_path / "a.zarr")
    group = zarr.open_group(tmp_path / "a.zarr", mode="r")
    second = group.attrs["ome"]["multiscales"][0]["datasets"][1]["coordinateTransformations"]
    assert (second[0]["scale"], second[1]["translation"]) == ([2, 1, 1], [0, 3.25, 0.25])
    np.testing.assert_allclose(group["1"], STACK.reshape(4, 10, 2, 12, 2).mean((2, 4)))
    assert [level.shape for level in reading.read(tmp_path / "a.zarr").coarser] == [
        (4, 10, 12),
        (4, 5, 6),
    ]


def test_storing_lays_out_the_graph_once_whatever_the_number_of_planes(monkeypatch):
    calls, optimise = itertools.count(), da.Array.__dask_optimize__
    counted = staticmethod(lambda *a, **k: (next(calls), optimise(*a, **k))[1])
    monkeypatch.setattr(da.Array, "__dask_optimize__", counted)
    target = np.zeros((300, 2, 2))
    arrays.store(da.ones(target.shape, chunks=(1, 2, 2)) + 1, target, lambda _: None)
    assert (target == 2).all()
    assert next(calls) == 1


def test_an_ome_zarr_whose_axes_are_listed_elsewhere_is_not_guessed_at(tmp_path):
    ome_zarr.write(tmp_path / "a.zarr", Image(STACK, tuple(map(Axis, "CYX"))))
    group = zarr.open_group(tmp_path / "a.zarr", mode="a")
    (scales,) = group.attrs["ome"]["multiscales"]
    scales["coordinateSystems"] = [{"name": "physical", "axes": scales.pop("axes")}]
    group.attrs["ome"] = {"version": "0.6", "multiscales": [scales]}
    with pytest.raises(ValueError, match=r"OME-Zarr 0\.6.*version 0\.4 or 0\.5"):
        reading.read(tmp_path / "a.zarr")
