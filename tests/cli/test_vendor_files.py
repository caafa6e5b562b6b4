"""CZI, ND2, LIF and DeltaVision files, through the command."""

import json
from types import SimpleNamespace as Fields
from xml.etree import ElementTree

import numpy as np
import ome_types
import pytest
import scenes
import tifffile
from schemas import validate
from vendor_files import lif_image, stand_in_for_nd2, write_czi, write_dv, write_lif

from napari_dprior.io import arrays
from napari_dprior.io.image import Lens
from napari_dprior.io.reading import read
from napari_dprior.io.vendors import zeiss

pytestmark = pytest.mark.usefixtures("stand_in")
STACK = np.random.default_rng(0).integers(10, 240, (12, 20, 22)).astype(np.uint8)
same = np.testing.assert_array_equal


@pytest.fixture(params=["at once", "lazily"])
def either_way(request, monkeypatch):
    if request.param == "lazily":
        monkeypatch.setattr(arrays, "MAX_BYTES_AT_ONCE", 10)


def test_a_czi_gives_each_scene_at_its_place_and_each_channel_its_depth(through, tmp_path):
    planes = [STACK[0], np.uint16(STACK[1]) * 20]
    tiles = [(planes[c], {"S": s, "C": c}, 100 * s) for s, c in np.ndindex(2, 2)]
    write_czi(tmp_path / "a.czi", tiles, channel_names={0: "DAPI", 1: "GFP"})
    second = read(through("a.czi")[1])
    same(second.array, planes)
    assert [channel.name for channel in second.channels] == ["DAPI", "GFP"]
    assert (*second.pixel_size, second.axis("X").origin) == pytest.approx((0.1, 0.1, 10))


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize(
    ("places", "expected"),
    [
        ([{"Z": 2 + n} for n in range(3)], STACK[:3]),
        ([{"T": n // 3, "Z": n % 3} for n in range(7)], STACK[:6].reshape(2, 3, 20, 22)),
        ([{"Z": 0}, {"Z": 2}], [STACK[0], np.full((20, 22), np.nan), STACK[1]]),
    ],
    ids=["from plane 2", "stopped", "a plane skipped"],
)
def test_a_czi_gives_the_planes_that_it_has(run, through, tmp_path, places, expected):
    write_czi(tmp_path / "a.czi", [(STACK[n], place, 0) for n, place in enumerate(places)])
    same(tifffile.imread(through("a.czi")[0]), expected)
    assert ("warning" in run.text) == (len(places) != 3)


def test_a_shorter_scene_and_the_gaps_of_a_mosaic_are_not_zeros(run, through, tmp_path):
    mosaic = [(STACK[z], {"S": 0, "Z": z}, left) for z in range(2) for left in (0, 30)]
    write_czi(tmp_path / "a.czi", [*mosaic, (STACK[5], {"S": 1, "Z": 0}, 99)])
    first, second = map(tifffile.imread, through("a.czi"))
    same(first, np.concatenate([STACK[:2], np.full((2, 20, 8), np.nan), STACK[:2]], -1))
    same(second, STACK[5])
    assert "gaps in the mosaic" in run.text
    assert "1 of the 2 planes" in run.text


def test_a_czi_takes_the_objective_that_its_image_refers_to():
    tree = ElementTree.fromstring(
        "<a><Information><Image><ObjectiveSettings><RefractiveIndex>1.33</RefractiveIndex>"
        '<ObjectiveRef Id="2"/></ObjectiveSettings></Image><Instrument><Objectives>'
        '<Objective Id="1"><LensNA>0.44</LensNA></Objective>'
        '<Objective Id="2"><LensNA>1.4</LensNA><Immersion>Oil</Immersion></Objective>'
        "</Objectives></Instrument></Information></a>"
    )
    assert zeiss._lens(tree) == Lens(1.4, 1.515, sample_index=1.33)


@pytest.mark.parametrize(("sequence", "second"), [(0, STACK[4:8]), (7, STACK[1::3])])
def test_each_panel_of_a_deltavision_file_is_a_stack(through, tmp_path, sequence, second):
    write_dv(tmp_path / "a.dv", STACK, 3, sequence, wave=[525, 0, 0, 0, 0])
    _, found, _ = map(read, through("a.dv"))
    same(found.array, second)
    assert found.axis("X").microns == pytest.approx(0.1)
    assert (found.channels[0].emission, found.lens.na) == (525, 1.42)


@pytest.mark.usefixtures("either_way")
def test_leica_images_of_any_layout_are_read_and_a_line_scan_is_skipped(run, through, tmp_path):
    colour, movie = STACK[:3].transpose(1, 2, 0), STACK.reshape(3, 4, 20, 22)
    write_lif(
        tmp_path / "a.lif",
        lif_image(STACK[0], "ZX"),
        lif_image(colour, "YXS", row_padding=6),
        lif_image(STACK.transpose(1, 0, 2), "YZX"),
        lif_image(movie, "TZYX", kept=0.8),
    )
    found = list(map(read, through("a.lif")))
    for picture, expected in zip(found, (colour, STACK, movie[:2]), strict=True):
        same(picture.array, expected)
    assert [axis.microns for axis in found[1].axes] == pytest.approx([0.1] * 3)
    assert "skipped. 'image0' is a scan along xz" in run.text
    assert "stopped early" in run.text


def test_leica_tiles_keep_their_places(through, tmp_path):
    tiles = '<Tile PosX="0.001" PosY="0.002"/><Tile PosX="0.001002" PosY="0.002"/>'
    extra = f'<Attachment Name="TileScanInfo">{tiles}</Attachment>'
    write_lif(tmp_path / "a.lif", lif_image(STACK[:2], "MYX", extra))
    second = read(through("a.lif")[1])
    same(second.array, STACK[1])
    assert [axis.origin for axis in second.axes] == pytest.approx([2000, 1002])


def test_each_step_of_a_leica_scan_has_its_own_optics_up_to_the_estimate(run, tmp_path):
    def step(detector, laser):
        return (
            f'<ATLConfocalSettingDefinition><Detector Channel="{detector}" IsActive="1"/>'
            f'<LaserLineSetting LaserLine="{laser}" IntensityDev="2"/>'
            "</ATLConfocalSettingDefinition>"
        )

    extra = (
        '<Attachment><ATLConfocalSettingDefinition NumericalAperture="1.3" RefractionIndex="1.46" '
        'Pinhole="8e-5" PinholeAiry="1" EmissionWavelengthForPinholeAiryCalculation="600">'
        '<MultiBand Channel="1" LeftWorld="480" RightWorld="520"/>'
        '<MultiBand Channel="2" LeftWorld="570" RightWorld="630"/></ATLConfocalSettingDefinition>'
        f"<LDM_Block_Sequential_List>{step(2, 561)}{step(1, 900)}</LDM_Block_Sequential_List>"
        "</Attachment>"
    )
    write_lif(tmp_path / "a.lif", lif_image(STACK.reshape(6, 2, 20, 22), "ZCYX", extra))
    assert run(tmp_path / "a.lif", tmp_path / "out", "--3d") == 0
    red, green = json.loads((tmp_path / "out/a_deblurred.json").read_text())["options"]["optics"]
    names = "modality", "wavelength", "excitation", "pinhole", "na"
    assert [red.get(name) for name in names] == ["confocal", 0.6, 0.561, 1, 1.3]
    assert [green.get(name) for name in names] == ["two-photon", 0.5, 0.9, None, 1.3]
    validate(path := tmp_path / "out/a_deblurred.ome.tif")
    channels = ome_types.from_tiff(path).images[0].pixels.channels
    assert [(c.acquisition_mode.value, round(c.pinhole_size)) for c in channels] == [
        ("LaserScanningConfocalMicroscopy", 80),
        ("MultiPhotonMicroscopy", 80),
    ]


def test_wavelength_is_never_depth_in_the_file_or_in_its_result(run, through, tmp_path):
    write_lif(tmp_path / "a.lif", lif_image(STACK, "EYX"))
    (path,) = through("a.lif")
    with tifffile.TiffFile(path) as file:
        assert file.series[0].axes == "EYX"
    for source in (tmp_path / "a.lif", path):
        assert run(source, tmp_path / "again", "--3d") == 1
        assert "no depth: its axes are wavelength, y, x" in run.text


@pytest.mark.usefixtures("either_way")
def test_a_nikon_run_that_stopped_gives_the_complete_part_of_each_position(
    through, tmp_path, monkeypatch
):
    stage = [Fields(stagePositionUm=Fields(x=50.0 * n, y=0.0)) for n in range(2)]
    loops = [
        Fields(type="TimeLoop", parameters=Fields(periodMs=0, periodDiff=Fields(avg=500))),
        Fields(type="XYPosLoop", parameters=Fields(points=stage)),
    ]
    sizes, frames = {"T": 4, "P": 2, "Z": 2, "Y": 20, "X": 22}, dict(enumerate(STACK[:11]))
    openings = stand_in_for_nd2(monkeypatch, tmp_path / "a.nd2", frames, sizes, experiment=loops)
    first, second = map(read, through("a.nd2"))
    same(first.array, STACK.reshape(3, 2, 2, 20, 22)[:, 0])
    same(second.array, STACK.reshape(3, 2, 2, 20, 22)[:2, 1])
    assert [axis.step for axis in second.axes] == [0.5, None, 0.1, 0.1]
    assert (second.axis("X").origin, len(openings)) == (50, 1)


def test_nikon_colour_is_stored_as_blue_green_red(tmp_path, monkeypatch):
    colour = STACK[:3].transpose(1, 2, 0)
    sizes = {"Y": 20, "X": 22, "S": 3}
    stand_in_for_nd2(monkeypatch, tmp_path / "a.nd2", {0: colour[..., ::-1]}, sizes)
    same(read(tmp_path / "a.nd2").array, colour)


def test_the_widget_keeps_the_modality_of_each_channel(viewer, dock, press, tmp_path, monkeypatch):
    from napari_dprior.viewer.reader import read as read_layers

    stack = np.uint8(scenes.z_stack()[0][:8, None].repeat(2, 1) % 256)
    sizes = dict(zip("ZCYX", stack.shape, strict=True))
    flags = "camera", "spinningDiskConfocal"
    stand_in_for_nd2(monkeypatch, tmp_path / "a.nd2", dict(enumerate(stack)), sizes, flags)
    for data, keywords, _ in read_layers(tmp_path / "a.nd2"):
        viewer.add_image(data, **keywords)
    widget = dock()
    widget.scope.planes.value = "3d"
    press(widget)
    used = [viewer.layers[f"a {n} deblurred"].metadata["dprior"]["options"] for n in range(2)]
    assert [options["optics"]["modality"] for options in used] == ["widefield", "spinning-disc"]
    assert used[1]["optics"]["pinhole"] == pytest.approx(0.5 / (1.22 * 0.52 / 1.4))


def test_only_a_plain_nikon_stand_counts_as_widefield(tmp_path, monkeypatch):
    flags, sizes = ("camera", "iSIM", "brightfield"), {"C": 3, "Y": 20, "X": 22}
    frame = np.zeros(tuple(sizes.values()), np.uint8)
    stand_in_for_nd2(monkeypatch, tmp_path / "a.nd2", {0: frame}, sizes, flags)
    assert [one.modality for one in read(tmp_path / "a.nd2").channels] == [
        "widefield",
        None,
        "transmitted",
    ]
