"""What TIFF files say of their pixels, also when they say it badly."""

import re
import tempfile
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from schemas import validate

from napari_dprior.io import entry as entry_module
from napari_dprior.io import ome as ome_module
from napari_dprior.io import reading, tiff_reading, tiff_writing
from napari_dprior.io.image import Channel, Image, Lens, plain_axes

STACK = np.arange(6 * 20 * 24, dtype=np.uint16).reshape(6, 20, 24) + 1
STORED = Path(__file__).parents[1] / "stored"


def write_ome(path, array=STACK, axes="ZYX", edit=lambda xml: xml):
    metadata = {"axes": axes, "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}
    metadata["Channel"] = {"Name": "GFP", "EmissionWavelength": 520}
    tifffile.imwrite(path, array, metadata=metadata, photometric="minisblack")
    tifffile.tiffcomment(path, edit(tifffile.tiffcomment(path)))
    return path


FAULTS = [
    ("<Pixels ", '<Pixels PhysicalSizeZ="0" '),
    ("<Pixels ", '<Pixels TimeIncrement="soon" '),
    ("<Pixels ", '<Pixels Vendor="x" '),
    ("<Channel ", '<Channel AcquisitionMode="Magic" '),
    ("<Channel ", '<Channel ExcitationWavelength="-1" '),
    ("<Channel ", '<Channel Color="green" '),
    ("<Pixels ", "<AcquisitionDate>today</AcquisitionDate><Pixels "),
    ("</Pixels>", "<Stranger/></Pixels>"),
    ("2016-06", "2015-01"),
]


@settings(max_examples=30)
@given(st.lists(st.sampled_from(FAULTS), min_size=1, max_size=3, unique=True))
def test_bad_attributes_cost_only_themselves(faults):
    def edit(xml):
        for old, new in faults:
            xml = xml.replace(old, new)
        return xml

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        picture = reading.read(write_ome(Path(folder) / "a.ome.tif", edit=edit))
    assert (picture.pixel_size, picture.axis("Z").step) == ((0.1, 0.1), None)
    assert picture.channels == (Channel("GFP", emission=520),)


@settings(max_examples=30)
@given(st.sampled_from("ZCT"), st.integers(7, 12))
def test_a_huge_declared_size_is_refused_at_once(letter, digits):
    def edit(xml):
        return re.sub(f'Size{letter}="\\d+"', f'Size{letter}="{10**digits}"', xml)

    with tempfile.TemporaryDirectory() as folder, pytest.raises(ValueError, match="the limit is"):
        reading.read(write_ome(Path(folder) / "a.ome.tif", edit=edit))


def test_a_store_beyond_the_limits_is_refused_and_a_loop_ends(run, identity, tmp_path):
    many = zarr.create_array(
        tmp_path / "a.zarr", shape=(10**8, 16, 16), chunks=(1, 16, 16), dtype="u1"
    )
    many[0] = 1
    group = zarr.open_group(tmp_path / "b.zarr", mode="w")
    group.create_array("image", data=STACK[0])
    group.create_group("/".join("d" * (entry_module.MAX_NESTING + 2)))
    (tmp_path / "b.zarr" / "loop").symlink_to(tmp_path / "b.zarr")
    (tmp_path / "b.zarr" / "bad").mkdir()
    (tmp_path / "b.zarr" / "bad" / "zarr.json").write_text("{")
    assert run(tmp_path, tmp_path / "out", *identity) == 1
    for words in ("100,000,000 planes", "groups within one another", "is a link", "1 done"):
        assert words in run.text


def test_each_series_has_its_own_description_beside_an_overview(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for name, size in {"one": 0.1, "Overview": 2.5, "two": 0.2}.items():
            file.write(STACK[0], metadata={"Name": name, "PhysicalSizeX": size})
    with pytest.warns(UserWarning, match="overview"):
        found = [entry.open() for entry in reading.entries(tmp_path / "a.ome.tif")]
    assert [(p.name, p.axis("X").step) for p in found] == [("one", 0.1), ("two", 0.2)]


@pytest.mark.parametrize("axes", ["THYX", "HYX", "CEYX", "ZPYX", "RYX"])
def test_an_axis_keeps_its_meaning_in_the_result(through, run, tmp_path, axes):
    array = STACK.reshape(2, 3, 20, 24) if len(axes) == 4 else STACK
    tifffile.imwrite(
        tmp_path / "a.ome.tif", array, metadata={"axes": axes}, photometric="minisblack"
    )
    (path,) = through("a.ome.tif")
    validate(path)
    with tifffile.TiffFile(path) as file:
        assert file.series[0].axes == axes
    np.testing.assert_array_equal(reading.read(path).array, array)
    assert run(path, tmp_path / "again", "--3d") == 1
    assert "Z" in axes or "no depth" in run.text


def test_a_time_lapse_that_stopped_gives_its_complete_time_points(tmp_path):
    def edit(xml):
        return xml.replace('SizeT="2"', 'SizeT="5"').replace('PlaneCount="6"', 'PlaneCount="7"')

    movie = np.concatenate([STACK, STACK[:1]])
    xml = tifffile.tiffcomment(
        write_ome(tmp_path / "a.ome.tif", STACK.reshape(2, 3, 20, 24), "TZYX")
    )
    tifffile.imwrite(tmp_path / "a.ome.tif", movie, description=edit(xml), metadata=None)
    with pytest.warns(UserWarning, match="stopped early"):
        picture = reading.read(tmp_path / "a.ome.tif")
    np.testing.assert_array_equal(picture.array, STACK.reshape(2, 3, 20, 24))


@pytest.mark.parametrize("layout", [{"tile": (16, 16)}, {"rowsperstrip": 4}, {}], ids=str)
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_too_few_strips_or_tiles_fail(tmp_path, layout, compression):
    tifffile.imwrite(
        path := tmp_path / "a.tif", STACK[0], metadata=None, compression=compression, **layout
    )
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages[0].tags["ImageLength"].overwrite(40)
    path.write_bytes(path.read_bytes() + bytes(4000))
    with pytest.raises(ValueError, match="again"), warnings.catch_warnings(action="ignore"):
        reading.read(path)


def test_a_resolution_in_centimetres_is_not_taken_in_imagejs_unit(tmp_path):
    keywords = {"resolution": (1e5, 1e5), "resolutionunit": "CENTIMETER", "metadata": None}
    tifffile.imwrite(tmp_path / "a.tif", STACK[0], description="ImageJ=1.53\nunit=um", **keywords)
    assert reading.read(tmp_path / "a.tif").pixel_size == pytest.approx((0.1, 0.1))


def test_metamorphs_xml(tmp_path):
    told = {
        "state": ("bool", "on"),
        "x": ("float", 0.16),
        "y": ("float", 0.16),
        "units": ("string", "um"),
    }
    props = "".join(
        f'<prop id="spatial-calibration-{key}" type="{kind}" value="{value}"/>'
        for key, (kind, value) in told.items()
    )
    xml = f"<MetaData><PlaneInfo>{props}</PlaneInfo></MetaData>"
    tifffile.imwrite(
        tmp_path / "a.tif", STACK[0], description=xml, software="MetaSeries", metadata=None
    )
    assert reading.read(tmp_path / "a.tif").pixel_size == (0.16, 0.16)


def test_an_lsm_channel_has_the_band_of_its_filter_and_no_guessed_airy_units():
    detector = {"FilterName": "BP 505-545", "PinholeDiameter": 96}
    track = {"IlluminationChannels": [{"Wavelength": 488}, {"Wavelength": 633}]}
    found = tiff_reading._lsm_channel(detector, track, Lens(1.4, magnification=63))
    assert found == Channel(emission=525, excitation=488, modality="confocal", pinhole_size=96)


def test_two_channels_on_the_last_axis_are_two_planes(through, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK[:2].transpose(1, 2, 0))
    np.testing.assert_array_equal(
        tifffile.imread(through("a.tif")[0]), STACK[:2].transpose(1, 2, 0)
    )


@pytest.mark.parametrize(
    ("version", "lens", "channel"),
    [
        (1, Lens(1.4, 1.515, "confocal"), Channel("GFP", emission=520)),
        (
            2,
            Lens(1.4, 1.515, sample_index=1.34),
            Channel("GFP", emission=520, modality="spinning-disc", pinhole=1.2),
        ),
    ],
)
def test_stored_images_of_each_version_open_whole(version, lens, channel):
    picture = reading.read(STORED / f"image_v{version}.ome.tif")
    assert (picture.lens, picture.channels, picture.pixel_size) == (lens, (channel,), (0.1, 0.1))


def test_omes_medium_is_the_immersion_unless_another_is_named():
    from ome_types import model

    objective = model.Objective(id="Objective:0", lens_na=0.8, immersion="Multi")
    settings = model.ObjectiveSettings(id=objective.id, medium="Glycerol")
    image = SimpleNamespace(objective_settings=settings, instrument_ref=None)
    ome = model.OME(instruments=[model.Instrument(objectives=[objective])])
    assert ome_module.lens_of(ome, image) == Lens(0.8, 1.47)


def test_a_specimens_medium_that_we_wrote_does_not_become_the_immersion(tmp_path):
    picture = Image(STACK[0], plain_axes("YX"), lens=Lens(0.8, sample_index=1.34))
    tiff_writing.write(tmp_path / "a.ome.tif", picture)
    assert reading.read(tmp_path / "a.ome.tif").lens == picture.lens


def test_with_a_collar_is_not_water():
    assert ome_module.named_lens("40X/0.60, w/Corr. Collar").refractive_index is None
