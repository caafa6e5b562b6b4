"""The files that microscopes and other programs write, through the command."""

import sys

import numpy as np
import ome_types
import PIL.Image
import pytest
import tifffile
import zarr
from schemas import validate

from napari_dprior.io import arrays, ome_zarr, reading
from napari_dprior.io.image import Image, plain_axes
from napari_dprior.io.reading import read

pytestmark = pytest.mark.usefixtures("stand_in")
STACK = np.random.default_rng(0).integers(10, 240, (4, 20, 24)).astype(np.uint8)
PLANE = STACK[0]


@pytest.mark.parametrize("name", ["a.lsm", "a.stk", "a.tf8", "a.svs", "a.dat"])
def test_a_tiff_is_read_under_any_suffix(through, tmp_path, name):
    tifffile.imwrite(tmp_path / name, PLANE)
    np.testing.assert_array_equal(tifffile.imread(through(".")[0]), PLANE)


@pytest.mark.parametrize(
    ("stored", "keywords", "expected"),
    [
        (STACK.transpose(1, 2, 0), {"photometric": "separated"}, None),
        (PLANE, {"colormap": np.uint16([257 * np.arange(256)] * 3)}, PLANE),
        (PLANE, {"colormap": np.uint16([257 * np.arange(256)[::-1]] * 3)}, 255 - PLANE),
        (np.dstack([PLANE, PLANE * 0, PLANE * 0]), {"photometric": "cielab"}, "grey"),
        (
            np.dstack([PLANE, *[PLANE * 0 + 128] * 2]),
            {"photometric": "ycbcr"},
            np.dstack([PLANE] * 3),
        ),
    ],
    ids=["cmyk", "grey palette", "inverted palette", "lab", "ycbcr"],
)
def test_colour_models_become_grey_or_rgb(through, tmp_path, stored, keywords, expected):
    tifffile.imwrite(tmp_path / "a.tif", stored, **keywords)
    found = tifffile.imread(through("a.tif")[0])
    if expected is None:
        expected = np.asarray(PIL.Image.open(tmp_path / "a.tif").convert("RGB"))
    elif isinstance(expected, str):
        expected = np.dstack([found[..., 0]] * 3)
        assert np.corrcoef(found[..., 0].ravel(), PLANE.ravel())[0, 1] > 0.99
    np.testing.assert_allclose(found, expected, atol=1)


def test_alpha_is_left_alone_and_a_fourth_plane_or_sample_is_not(run, tmp_path):
    (source := tmp_path / "in").mkdir()
    tifffile.imwrite(source / "planes.tif", STACK, photometric="rgb", planarconfig="separate")
    grey = {"photometric": "minisblack", "planarconfig": "contig"}
    tifffile.imwrite(source / "samples.tif", STACK.transpose(1, 2, 0), **grey)
    tifffile.imwrite(source / "alpha.tif", STACK[:2].transpose(1, 2, 0), extrasamples=[2], **grey)
    tifffile.imwrite(tmp_path / "k.tif", np.ones((3, 3), np.float32))
    assert (
        run(source, tmp_path / "out", "--kernel", tmp_path / "k.tif", "--restoration", "classic")
        == 0
    )
    planes, samples, alpha = (
        tifffile.imread(next(tmp_path.glob(f"out/{name}_deblurred*.tif")))
        for name in ("planes", "samples", "alpha")
    )
    assert not np.allclose(planes[3], STACK[3], atol=1)
    np.testing.assert_allclose(samples[..., 3], planes[3], atol=0.01)
    np.testing.assert_array_equal(alpha[..., 1], STACK[1])
    assert read(tmp_path / "out" / "alpha_deblurred.ome.tif").samples.alpha


@pytest.mark.parametrize("keep", [False, True])
def test_imagej_keeps_true_values_luts_origins_and_units(through, tmp_path, keep):
    table = np.uint16(np.outer([0, 257, 0], np.arange(256)))
    metadata = {"cf": 0, "c0": -100, "c1": 0.5, "vunit": "HU", "unit": "um", "yunit": "sec"}
    metadata |= {"xorigin": 3.5, "Info": "exposure = 20"}
    keywords = {"imagej": True, "colormap": table, "resolution": (10, 0.5), "metadata": metadata}
    tifffile.imwrite(tmp_path / "a.tif", PLANE, **keywords)
    with tifffile.TiffFile(through("a.tif", *["--keep-dtype"] * keep)[0]) as file:
        found = file.imagej_metadata
        values = found.get("c0", 0) + found.get("c1", 1) * file.asarray()
        np.testing.assert_allclose(values, PLANE / 2 - 100)
        np.testing.assert_array_equal(file.pages[0].colormap, table)
        assert file.pages[0].resolution == (10, 0.5)
    assert (found["unit"], found["yunit"], found["xorigin"]) == ("um", "sec", pytest.approx(3.5))
    assert "exposure = 20" in found["Info"]


def test_a_negative_stays_one_and_a_turned_tiff_stays_turned(through, tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", PLANE, photometric="miniswhite", extratags=[(274, "H", 1, 6)]
    )
    with tifffile.TiffFile(through("a.tif")[0]) as file:
        assert (file.pages[0].photometric, file.pages[0].tags[274].value) == (0, 6)


@pytest.mark.parametrize("code", range(1, 9))
def test_a_photograph_comes_out_upright(through, tmp_path, code):
    from PIL import ImageOps

    exif = PIL.Image.Exif()
    exif[274] = code
    PIL.Image.fromarray(PLANE).save(tmp_path / "a.jpg", exif=exif)
    upright = ImageOps.exif_transpose(PIL.Image.open(tmp_path / "a.jpg"))
    np.testing.assert_array_equal(tifffile.imread(through("a.jpg")[0]), upright)


def test_ome_metadata_is_kept_and_valid(through, tmp_path):
    channels = {
        "Name": ["001", "1.50"],
        "Color": [65535, 16711935],
        "EmissionWavelength": [461, 509],
    }
    planes = {"DeltaT": [0, 0, 30, 30], "PositionX": [1200.0] * 4}
    metadata = {"axes": "TCYX", "Channel": channels, "Plane": planes, "PhysicalSizeX": 0.1}
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK.reshape(2, 2, 20, 24), metadata=metadata)
    (path,) = through("a.ome.tif")
    validate(path)
    old, new = (ome_types.from_tiff(p).images[0].pixels for p in (tmp_path / "a.ome.tif", path))
    assert (new.channels, new.planes, new.physical_size_x) == (old.channels, old.planes, 0.1)


def test_imagej_units_are_valid_in_ome(through, tmp_path):
    movie = np.stack([STACK[:3].transpose(1, 2, 0)] * 2)
    metadata = {"axes": "TYXS", "unit": "micron", "finterval": 5, "tunit": "msec"}
    tifffile.imwrite(tmp_path / "a.tif", movie, imagej=True, resolution=(2, 2), metadata=metadata)
    (path,) = through("a.tif")
    validate(path)
    pixels = ome_types.from_tiff(path).images[0].pixels
    assert (pixels.time_increment, pixels.time_increment_unit.value) == (5, "ms")


@pytest.mark.parametrize("lazy", [False, True])
def test_every_series_is_done_and_appended_pages_are_one_stack(
    through, tmp_path, monkeypatch, lazy
):
    monkeypatch.setattr(arrays, "MAX_BYTES_AT_ONCE", 10 if lazy else 2**28)
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        file.write(STACK, metadata={"axes": "ZYX"})
        file.write(PLANE[:16], compression="zlib")
    for plane in STACK:
        tifffile.imwrite(tmp_path / "b.tif", plane, append=True)
    paths = through(".")
    assert [path.name.partition("_deblurred")[0] for path in paths] == ["a", "a_series2", "b"]
    for path, expected in zip(paths, (STACK, PLANE[:16], STACK), strict=True):
        np.testing.assert_array_equal(tifffile.imread(path), expected)


def write_set(folder, kind):
    """Write two planes as two files, with the XML in both, in the first, or in a companion."""
    ids = [f"urn:uuid:00000000-0000-0000-0000-00000000000{n}" for n in range(3)]
    head = (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID'
    )
    blocks = "".join(
        f'<TiffData FirstZ="{n}" IFD="0" PlaneCount="1"><UUID FileName="z{n}.ome.tif">{ids[n]}'
        "</UUID></TiffData>"
        for n in range(2)
    )
    image = (
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" SizeX="24" '
        f'SizeY="20" SizeZ="2" SizeC="1" SizeT="1"><Channel ID="Channel:0:0"/>{blocks}</Pixels>'
        "</Image>"
    )
    master = {"first": "z0.ome.tif", "companion": "z.companion.ome"}.get(kind)
    if kind == "companion":
        (folder / master).write_text(f'{head}="{ids[2]}">{image}</OME>')
    for n in range(2):
        name, pointer = f"z{n}.ome.tif", f'<BinaryOnly MetadataFile="{master}" UUID="{ids[0]}"/>'
        xml = f'{head}="{ids[n]}">{image if master in (None, name) else pointer}</OME>'
        tifffile.imwrite(folder / name, STACK[n], description=xml, metadata=None)


@pytest.mark.parametrize("kind", ["both", "first", "companion"])
def test_a_set_of_files_is_done_once_and_fails_if_one_is_missing(
    through, run, identity, tmp_path, kind
):
    (tmp_path / "in").mkdir()
    write_set(tmp_path / "in", kind)
    (path,) = through("in")
    np.testing.assert_array_equal(tifffile.imread(path), STACK[:2])
    (tmp_path / "in" / "z1.ome.tif").unlink()
    assert run(tmp_path / "in", tmp_path / "again", *identity) == 1
    assert "incomplete" in run.text


def add_image(group, array, names):
    group.create_array("0", shape=array.shape, dtype=array.dtype)[:] = array
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in names]
    moves = [{"type": "scale", "scale": [0.5] * array.ndim}]
    datasets = [{"path": "0", "coordinateTransformations": moves}]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": datasets}]


def test_each_field_of_a_plate_is_done_and_a_missing_well_fails(run, identity, tmp_path):
    plate = zarr.open_group(tmp_path / "p.zarr", mode="w", zarr_format=2)
    plate.attrs["plate"] = {"wells": [{"path": "A/1"}, {"path": "B/2"}]}
    well = plate.create_group("A").create_group(
        "1", attributes={"well": {"images": [{"path": "0"}, {"path": "1"}]}}
    )
    for number in range(2):
        add_image(well.create_group(str(number)), STACK[number], "yx")
    assert run(tmp_path / "p.zarr", tmp_path / "out", *identity) == 1
    assert "lists B/2, which is not there" in run.text
    results = zarr.open(tmp_path / "out" / "p_deblurred.zarr")
    assert results.attrs["plate"] == {"wells": [{"path": "A/1"}]}
    np.testing.assert_array_equal(results["A/1/1/0"], STACK[1])


@pytest.mark.parametrize("version", [2, 3])
def test_a_plate_gives_valid_plates_and_a_rerun_skips_them(run, tmp_path, version):
    def described(**fields):
        own = {kind: told | {"version": "0.4"} for kind, told in fields.items()}
        return own if version == 2 else {"ome": fields | {"version": "0.5"}}

    wells = [{"path": f"A/{n + 1}", "rowIndex": 0, "columnIndex": n} for n in range(2)]
    layout = {"rows": [{"name": "A"}], "columns": [{"name": "1"}, {"name": "2"}], "wells": wells}
    zarr.open_group(
        store := tmp_path / "p.zarr", zarr_format=version, attributes=described(plate=layout)
    )
    for well in wells:
        zarr.open_group(
            store / well["path"],
            zarr_format=version,
            attributes=described(well={"images": [{"path": "0"}]}),
        )
        picture = Image(PLANE, plain_axes("YX"), native={"zarr_format": version})
        ome_zarr.write(store / well["path"] / "0", picture)
    for flags in ((), (), ("--overwrite",)):
        assert run(tmp_path, tmp_path, *flags) == 0, run.text
        assert "Inputs: 2 " in run.text
    assert sorted(p.name for p in tmp_path.glob("*.zarr")) == [
        "p.zarr",
        "p_activation.zarr",
        "p_deblurred.zarr",
    ]
    validate(tmp_path / "p_deblurred.zarr")
    places = [entry.place for entry in reading.entries(tmp_path / "p_deblurred.zarr")]
    assert places == ["A_1_0", "A_2_0"]
    assert (tmp_path / "dprior_report.html").read_text("utf-8").count("after, xy") >= 2
    assert len((tmp_path / "dprior_summary.csv").read_text().splitlines()) == 3


def test_zarr_axes_go_by_their_names(run, tmp_path):
    volume = np.float32(np.stack([PLANE] * 17))
    store = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2)
    store.attrs["bioformats2raw.layout"] = 3
    add_image(store.create_group("0"), volume.T, "xyz")
    tifffile.imwrite(tmp_path / "k.tif", np.ones((3, 3), np.float32))
    flags = "--kernel", tmp_path / "k.tif", "--restoration", "classic"
    assert run(tmp_path / "a.zarr", tmp_path / "out", *flags) == 0
    group = zarr.open(tmp_path / "out" / "a_0_deblurred.zarr")
    assert [axis["name"] for axis in group.attrs["multiscales"][0]["axes"]] == list("xyz")
    assert np.ptp(group["0"][:], axis=2).max() == 0 < np.abs(group["0"][:] - volume.T).max()


def test_a_bare_rgb_array_is_read(through, tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=STACK[:3].transpose(1, 2, 0))
    (path,) = through("a.zarr")
    validate(path)
    np.testing.assert_array_equal(read(path).array, STACK[:3].transpose(1, 2, 0))


def test_what_is_declared_and_not_there_or_cannot_fit_is_refused(run, identity, tmp_path):
    (source := tmp_path / "in").mkdir()
    for name in ("empty.zarr", "huge.zarr"):
        array = zarr.create_array(
            source / name, shape=(5 * 10**6,) * 2, chunks=(64, 64), dtype="u2"
        )
    array[0, 0] = 1
    tifffile.imwrite(source / "a.ome.tif", STACK, metadata={"axes": "ZYX"})
    xml = tifffile.tiffcomment(source / "a.ome.tif").replace('SizeZ="4"', 'SizeZ="900000"')
    tifffile.tiffcomment(source / "a.ome.tif", xml)
    assert run(source, tmp_path / "out", *identity) == 1
    for words in ("900,000 planes", "none of its", "larger disk", "3 failed"):
        assert words in run.text


def test_a_missing_reader_names_the_extra(run, identity, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "nd2", None)
    (tmp_path / "a.nd2").touch()
    assert run(tmp_path, tmp_path / "out", *identity) == 1
    assert "napari-dprior[microscopes]" in run.text
