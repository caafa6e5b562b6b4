"""A plane to a file, as plate readers and exports save it."""

from pathlib import Path

import numpy as np
import pytest
import scenes
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from napari_dprior import deconvolve, save_kernel
from napari_dprior.io import arrays, reading, sequences
from napari_dprior.viewer import reader

GUID = "{z:08X}-BD0D-4D94-A6AD-3FF28BB1B10{c}"
SCHEMES = {
    "cell_z{z:03}_ch{c:02}.tif": "cell",
    "cell_t0_z{z}_c{c}.png": "cell_t0",
    "cell_C{c:03}Z{z:03}.tif": "cell",
    "a_xy01z{z}c{c}.tif": "a_xy01",
    "plate_C03_T0001F001L01A01Z{z:02}C{c:02}.tif": "plate_C03_T0001F001L01A01",
    "r02c03f01p{z:02}-ch{c}sk1fk1fl1.tiff": "r02c03f01sk1fk1fl1",
    "img_channel{c:03}_position000_time000000000_z{z:03}.tif": "img_position000_time000000000",
    "ZStep_{z}/mix_C07_s1_w{c}" + GUID + ".tif": "mix_C07_s1",
}


def named(*names, pattern=None):
    return sequences.found_among([Path("/data/run", name) for name in names], pattern)


@pytest.mark.parametrize(("scheme", "name"), SCHEMES.items())
@given(depth=st.integers(2, 13), data=st.data())
def test_the_usual_schemes_are_joined_in_numeric_order(scheme, name, depth, data):
    names = [scheme.format(z=z, c=c) for z in range(1, depth + 1) for c in (1, 2)]
    (found,) = named(*data.draw(st.permutations(names)))
    assert (found.name, found.letters, found.folder) == (name, "ZC", Path("/data/run"))
    assert [*found.files.values()] == [Path("/data/run", name) for name in names]


@pytest.mark.parametrize(
    "scheme",
    [
        "IMG_00{}.tif",
        "plate_C0{}.tif",
        "plate_B02_s{}_w1.tif",
        "r02c0{}f01p01-ch1sk1fk1fl1.tiff",
        "A1--W0000{}--P00001--Z00000--T00000--DAPI.tif",
        "mutant{}.tif",
        "cell_z{}.czi",
    ],
)
def test_counters_wells_and_fields_join_nothing(scheme):
    assert not named(*map(scheme.format, (1, 2, 3)))


def test_each_field_and_each_channel_of_another_depth_stays_apart():
    stacks = [f"ZStep_{z}/A01_s{s}_w1.tif" for z in (0, 1, 2, 3) for s in (1, 2)]
    found = named(*stacks, "ZStep_1/A01_s1_w2.tif")
    assert {one.name: len(one.files) for one in found} == {"A01_s1_w1": 3, "A01_s2_w1": 3}


def test_a_pattern_serves_another_scheme_and_an_empty_one_joins_nothing():
    (found,) = named("a_1.tif", "a_2.tif", pattern=r"_(?P<z>\d+)$")
    assert (found.name, found.letters) == ("a", "Z")
    assert not named("a_z1.tif", "a_z2.tif", pattern="")
    for wrong in ("(", r"(\d+)", r"(?P<well>\d+)"):
        with pytest.raises(ValueError, match="groups named z, c or t"):
            named("a_1.tif", pattern=wrong)


@pytest.fixture
def export(tmp_path):
    (folder := tmp_path / "export").mkdir()
    for z, plane in enumerate(stack := scenes.z_stack(side=32)[0]):
        tifffile.imwrite(folder / f"cell_z{z}_ch00.tif", plane)
    save_kernel(tmp_path / "psf.tif", scenes.psf_3d())
    return folder, stack


@pytest.mark.parametrize("most_bytes", [2**28, 100], ids=["at once", "lazily"])
def test_the_viewer_opens_a_folder_as_one_image(export, most_bytes, monkeypatch):
    monkeypatch.setattr(arrays, "MAX_BYTES_AT_ONCE", most_bytes)
    folder, stack = export
    tifffile.imwrite(folder / "cell_w1_thumb.tif", stack[0, :16, :16])
    ((data, keywords, _),) = reader.get_reader(str(folder))(str(folder))
    np.testing.assert_array_equal(data, stack)
    assert keywords["axis_labels"] == ["z", "y", "x"]
    assert isinstance(data, np.ndarray) == (most_bytes > 100)


def test_the_command_restores_them_as_one_stack_and_only_once(export, tmp_path, run):
    (folder, stack), flags = export, ("--3d", "--kernel", tmp_path / "psf.tif")
    assert run(folder, tmp_path / "out", *flags) == 0
    (result,) = (tmp_path / "out").glob("*_deblurred*.tif")
    assert result.name.startswith("cell_ch00_deblurred")
    expected = deconvolve(stack, scenes.psf_3d(), z_axis=0)
    np.testing.assert_allclose(reading.read(result).array, expected, rtol=1e-3)
    written = result.stat().st_mtime_ns
    assert run(folder, tmp_path / "out", *flags) == 0
    assert result.stat().st_mtime_ns == written
    tifffile.imwrite(folder / "cell_z11_ch00.tif", stack[0])
    assert run(folder, tmp_path / "out", *flags) == 1
    assert "other data" in run.text


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (Path.unlink, "its files lack z 7"),
        (lambda path: path.write_bytes(path.read_bytes()[:300]), "cell_z7_ch00.tif fails"),
        (lambda path: tifffile.imwrite(path, np.ones((20, 20), "u2")), "cell_z7_ch00.tif holds"),
    ],
)
def test_a_missing_or_damaged_plane_is_named(export, tmp_path, run, damage, message):
    damage(export[0] / "cell_z7_ch00.tif")
    assert run(export[0], tmp_path / "out", "--3d", "--kernel", tmp_path / "psf.tif") == 1
    assert message in run.text
    assert not [*(tmp_path / "out").glob("*.tif")]


def test_numbered_samples_of_different_sizes_are_restored_one_by_one(tmp_path, run):
    (folder := tmp_path / "in").mkdir()
    for number, side in enumerate((48, 64)):
        tifffile.imwrite(folder / f"t{number}.tif", np.float32(scenes.shaken(side)))
    save_kernel(tmp_path / "kernel.tif", scenes.shake())
    assert run(folder, tmp_path / "out", "--kernel", tmp_path / "kernel.tif") == 0
    assert len([*(tmp_path / "out").glob("t?_deblurred.tif")]) == 2


def test_the_z_step_and_the_colours_come_from_the_planes(tmp_path):
    def described(z, emission):
        values = {"z-position": 900 - 0.5 * z, "wavelength": emission}
        props = "".join(f'<prop id="{k}" type="float" value="{v}"/>' for k, v in values.items())
        return f"<MetaData><PlaneInfo>{props}</PlaneInfo></MetaData>"

    for z, (c, emission) in [(z, pair) for z in range(4) for pair in enumerate((632, 525))]:
        options = {"description": described(z, emission), "software": "MetaSeries"}
        plane = np.ones((16, 16), "u2")
        tifffile.imwrite(tmp_path / f"a_w{c}_z{z}.tif", plane, metadata=None, **options)
    layers = [keywords for _, keywords, _ in reader.get_reader(str(tmp_path))(str(tmp_path))]
    assert [(one["colormap"], one["scale"][0]) for one in layers] == [("red", 0.5), ("green", 0.5)]
