"""Images that were taken alike are restored alike, and channels for what they are."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scenes
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_dprior import deblur, deblur_files, deconvolve, load_kernel, save_kernel
from napari_dprior.cli.main import main
from napari_dprior.io import kernel_file, protocol, reading
from napari_dprior.io import stack as stack_module
from napari_dprior.io.image import Channel
from napari_dprior.pipeline import sharing

LENS, DEFOCUSED = scenes.lens(0.35, 0.5), scenes.lens(0.35, 2.2)
STORED = Path(__file__).parents[1] / "stored"
STACK = np.float32(scenes.z_stack()[0])


def field(seed, photons=600, kernel=LENS):
    return np.uint16(scenes.counted(scenes.cells(128, seed), kernel, photons, seed=seed)[0])


def save(path, array, axes="YX", channels=(), pixel=0.08, z_step=0.2):
    path.parent.mkdir(exist_ok=True)
    sizes = {"PhysicalSizeX": pixel, "PhysicalSizeY": pixel, "PhysicalSizeZ": z_step}
    metadata = {"axes": axes, **sizes} | ({"Channel": list(channels)} if channels else {})
    tifffile.imwrite(path, array, ome=True, photometric="minisblack", metadata=metadata)
    return path


def result(folder, name, part="deblurred"):
    return reading.read(next(folder.glob(f"{name}_{part}.*tif"))).array


def methods(folder):
    return (folder / "dprior_report.html").read_text("utf-8")


@pytest.mark.slow
def test_fields_share_a_kernel_whatever_their_brightness_and_so_do_later_ones(tmp_path):
    for number, photons in enumerate((2000, 500, 100, 25)):
        save(tmp_path / "in" / f"f{number}.tif", field(number, photons))
    rows = deblur_files(tmp_path / "in", out := tmp_path / "out", restoration="classic")
    assert {(row["verdict"], row["kernel"]) for row in rows} == {("deblurred", "shared")}
    assert "estimated from 4 of the images" in methods(out)
    save(tmp_path / "later" / "f4.tif", field(4, 60)[:100])
    save(tmp_path / "later" / "lost.tif", field(5, kernel=DEFOCUSED))
    same, lost = deblur_files(tmp_path / "later", out, restoration="classic")
    for number in range(5):
        np.testing.assert_array_equal(*(result(out, f"f{n}", "kernel") for n in (0, number)))
    notes = [json.loads((out / f"f{n}_deblurred.json").read_text()) for n in range(5)]
    assert len({note["iterations"] for note in notes}) == 1
    assert (same["kernel"], lost["kernel"]) == ("shared", "own")
    assert float(lost["blur_size"]) > 2 * float(same["blur_size"])
    assert "clearly differs" in lost["reason"]
    assert "has its own kernel" in methods(out)


@pytest.mark.slow
def test_a_bleaching_movie_has_one_kernel_but_for_its_defocused_frame():
    movie = np.stack([field(n, photons) for n, photons in enumerate(np.geomspace(1500, 30, 6))])
    movie[2] = field(2, kernel=DEFOCUSED)
    found = deblur(movie)
    assert set(found.verdict) == {"deblurred"}
    assert found.pooled.tolist() == [5, 5, 0, 5, 5, 5]
    assert np.ptp(np.delete(found.kernel, 2, 0), axis=0).max() == 0
    assert found.blur_size[2] > 2 * found.blur_size[0]
    assert not deblur(movie[:2], shared_kernel=False).pooled.any()


@pytest.mark.slow
def test_bleaching_leaves_no_trend_in_the_contrast():
    sharp = scenes.filaments(160)
    movie = np.stack(
        [
            scenes.counted(sharp, scenes.lens(0.35, 0.7), photons, 0, n)[0]
            for n, photons in enumerate(np.geomspace(1000, 50, 5))
        ]
    )
    crests = sharp > np.percentile(sharp, 97)
    gains = deblur(movie).latent[:, crests].mean(1) / movie[:, crests].mean(1)
    assert gains.min() > 1.1
    assert np.ptp(gains) < 0.05


def test_channels_samplings_and_photographs_stay_apart(stand_in, tmp_path):
    names, image = [{"Name": "DAPI"}, {"Name": "GFP"}], np.stack([field(0), field(1)])
    save(tmp_path / "in" / "a.tif", image, "CYX", names)
    save(tmp_path / "in" / "b.tif", image[::-1], "CYX", names[::-1])
    save(tmp_path / "in" / "coarse.tif", image, "CYX", names, pixel=0.16)
    for name in ("p.tif", "q.tif"):
        tifffile.imwrite(tmp_path / "in" / name, np.dstack([*image, image[0]]), photometric="rgb")
    rows = deblur_files([tmp_path / "in"], tmp_path / "out")
    assert [row["kernel"] for row in rows] == ["shared"] * 6 + ["own"] * 2
    groups = sharing.load_shared(tmp_path / "out")
    assert sorted(blur.pooled for (blur,) in groups.values()) == [1, 1, 2, 2]


def test_a_file_that_fails_does_not_keep_the_others_from_sharing(stand_in, tmp_path):
    for name, side in (("a", 128), ("b", 40), ("c", 128)):
        save(tmp_path / "in" / f"{name}.tif", field(ord(name))[:side])
    rows = deblur_files(tmp_path / "in", tmp_path / "out", region=(50, 0, 128, 128))
    assert [row["kernel"] or row["verdict"] for row in rows] == ["shared", "failed", "shared"]


def test_one_kernel_for_a_file_is_still_one_for_each_channel(stand_in, tmp_path):
    save(tmp_path / "m.tif", np.array([[field(0), field(1)]] * 3), "TCYX")
    deblur_files(tmp_path / "m.tif", tmp_path / "out", shared_kernel=True)
    assert json.loads((tmp_path / "out" / "m_deblurred.json").read_text())["pooled"] == [[3, 3]] * 3


def test_the_shared_kernels_of_this_format_still_open(tmp_path):
    shutil.copy(STORED / "shared_kernels_v1.safetensors", tmp_path / sharing.SHARED_FILE)
    ((blur,),) = sharing.load_shared(tmp_path).values()
    assert (blur.verdict.label, blur.pooled) == ("deblurred", 2)
    assert blur.kernel.sum().item() == pytest.approx(blur.reference.sum().item(), abs=1e-3)


def test_a_protocol_of_version_2_still_opens():
    found = protocol.load(STORED / "protocol_v2.json")
    assert (found.options.in_3d, found.options.channels) == ("auto", ("GFP",))
    assert found.kernel.origins[0]["name"] == "GFP"


@pytest.mark.parametrize(
    ("z_step", "options", "rows"), [(0.2, {}, 1), (0.2, {"in_3d": False}, 24), (8, {}, 24)]
)
def test_a_stack_goes_in_3d_if_its_planes_share_light(stand_in, tmp_path, z_step, options, rows):
    path = save(tmp_path / "s.tif", STACK, "ZYX", z_step=z_step)
    assert len(deblur_files(path, tmp_path / "out", **options)) == rows


@pytest.mark.parametrize(
    ("described", "options"),
    [
        ({"Name": "DIC"}, {}),
        ({"Name": "second", "ContrastMethod": "Phase"}, {}),
        ({"Name": "second", "IlluminationType": "Transmitted"}, {}),
        ({"Name": "Cy5"}, {"channels": ["gfp"]}),
    ],
)
def test_transmitted_and_unchosen_channels_pass_through(stand_in, tmp_path, described, options):
    path = save(tmp_path / "s.tif", np.stack([STACK] * 2), "CZYX", [{"Name": "GFP"}, described])
    rows = deblur_files(path, out := tmp_path / "out", **options)
    assert [row["verdict"] for row in rows] == ["deblurred", "left alone"]
    np.testing.assert_array_equal(result(out, "s")[1], STACK)
    assert result(out, "s")[0].max() > 2 * STACK.max()


@pytest.mark.parametrize("name", ["GFP", "Alexa 488", "mCherry", "PC12", "tdTomato", "Phalloidin"])
def test_a_dye_is_not_taken_for_transmitted_light(name):
    assert not stack_module.is_transmitted(Channel(name))


def labels():
    seeds = np.zeros(STACK.shape, np.uint16)
    seeds[12, 8::16, 8::16] = np.arange(1, 10).reshape(3, 3) * 7
    return ndimage.maximum_filter(seeds, (9, 11, 11))


def bright_field():
    shadow = ndimage.gaussian_filter(np.float32(labels() == 35), 1.5)
    return np.random.default_rng(0).poisson(5000 - 1500 * shadow)


@pytest.mark.parametrize(
    ("stack", "words"),
    [
        (labels(), "labels"),
        (labels() > 0, "mask"),
        (STACK * (np.arange(24) == 12)[:, None, None], "one plane"),
        (STACK[[12] * 24], "one plane"),
    ],
)
def test_what_is_no_fluorescence_volume_passes_through(stack, words):
    with pytest.warns(UserWarning, match=words):
        np.testing.assert_array_equal(deconvolve(stack, scenes.psf_3d(), z_axis=0), stack)
    found = deblur(stack, z_axis=0)
    assert words in found.reason
    np.testing.assert_array_equal(found.latent, stack)


def test_the_table_says_once_why_a_kernel_was_not_applied(tmp_path):
    path = save(tmp_path / "s.tif", labels(), "ZYX")
    psf = save(tmp_path / "psf.tif", scenes.psf_3d(), "ZYX")
    assert main(["deblur", str(path), "--kernel", str(psf), "-o", str(tmp_path / "out")]) == 0
    with (tmp_path / "out" / "dprior_summary.csv").open(encoding="utf-8-sig") as file:
        (row,) = csv.DictReader(file)
    assert row["reason"].count("labels") == 1


def test_an_unnamed_bright_field_and_a_plane_of_labels_pass_through():
    assert deblur(bright_field(), z_axis=0).verdict == "left alone"
    assert "labels" in deblur(labels()[12]).reason


@pytest.mark.parametrize("mean", [0.05, 0.3, 2])
def test_sparse_counts_are_no_labels(stand_in, mean):
    counts = np.random.default_rng(0).poisson(mean * scenes.cells(96) / scenes.cells(96).mean())
    assert "labels" not in deblur(counts).reason


@given(st.permutations([450.0, 525.0, 600.0, 690.0]), st.booleans())
def test_psfs_find_their_channels_in_any_order(emissions, by_name):
    own = sorted(emissions)
    origins = [
        {"name": str(nm)} if by_name else {"optics": {"wavelength": nm / 1020}} for nm in own
    ]
    channels = [Channel(str(nm)) if by_name else Channel(emission=nm) for nm in emissions]
    order = kernel_file.match_channels(origins, channels, range(4), force=False)
    assert [own[number] for number in order] == emissions


def test_unnamed_kernels_keep_to_the_channels_of_the_first_file(tmp_path):
    names, image = (
        [{"Name": "DAPI"}, {"Name": "Cy5"}],
        np.stack([field(0), field(1, kernel=DEFOCUSED)]),
    )
    save(tmp_path / "in" / "a.tif", image, "CYX", names)
    save(tmp_path / "in" / "b.tif", image[::-1], "CYX", names[::-1])
    save_kernel(tmp_path / "k.tif", np.stack([LENS, DEFOCUSED]), axes="CYX")
    deblur_files(tmp_path / "in", out := tmp_path / "out", kernel=tmp_path / "k.tif")
    np.testing.assert_array_equal(result(out, "a"), result(out, "b")[::-1])


def test_a_psf_of_another_wavelength_is_refused_and_its_origin_is_told(tmp_path):
    psf, flags = tmp_path / "psf.tif", "--na 1.3 --wavelength 0.52 --pixel-size 0.08 --z-step 0.2"
    assert main(["psf", "-o", str(psf), *flags.split(), "--shape", "15", "25", "25"]) == 0
    for name, nm in (("green", 525), ("red", 670)):
        save(tmp_path / "in" / f"{name}.tif", STACK, "ZYX", [{"EmissionWavelength": nm}])
    green, red = deblur_files(tmp_path / "in", out := tmp_path / "out", kernel=psf)
    assert (green["verdict"], red["verdict"]) == ("deconvolved", "failed")
    assert "is for 520 nm, and channel 0 emits at 670 nm" in red["reason"]
    for words in ("diffraction theory", "NA 1.3", "0.52", "pixels of 0.08 µm", "z step of 0.2 µm"):
        assert words in methods(out)


def test_the_methods_do_not_call_an_untouched_movie_deconvolved(tmp_path):
    noise = np.random.default_rng(0).poisson(100, (3, 64, 64)).astype(np.uint16)
    deblur_files(save(tmp_path / "m.tif", noise, "TYX"), tmp_path / "out")
    assert "and left as recorded" in methods(tmp_path / "out")
    assert "was deconvolved" not in methods(tmp_path / "out")


@pytest.mark.slow
def test_beads_give_the_chromatic_shift_and_their_psf_removes_it(tmp_path, capsys):
    rng, shift = np.random.default_rng(0), (3.2, -1.8, 0.6)

    def in_two_colours(points):
        light = scenes.detectors.light_from(points, scenes.psf_3d())
        pair = np.stack([light, ndimage.shift(light, shift).clip(0)])
        return np.uint16(rng.poisson(1500 * pair / pair.max() + 5) + 100)

    beads = np.zeros((28, 96, 96))
    beads[12, 16::32, 16::32] = 1
    save(tmp_path / "beads.tif", in_two_colours(beads), "CZYX")
    save(tmp_path / "cell.tif", raw := in_two_colours(scenes.z_stack()[1]), "CZYX")
    assert (
        main(["beads", str(tmp_path / "beads.tif"), "-o", str(tmp_path), "--diameter", "0.1"]) == 0
    )
    assert "From the middle to the corners" in capsys.readouterr().out
    told = json.loads((tmp_path / "beads_psf.json").read_text())["measured_psf"][1]
    assert told["chromatic_shift_nm"] == pytest.approx([640, -144, 48], abs=20)
    assert max(told["shift_to_corners_nm"]) < 40
    deblur_files(tmp_path / "cell.tif", out := tmp_path / "out", kernel=tmp_path / "beads_psf.tif")
    scripted = deconvolve(raw, load_kernel(tmp_path / "beads_psf.tif"), z_axis=1, channel_axis=0)
    before, *after = (
        np.corrcoef(x.reshape(2, -1))[0, 1] for x in (raw, result(out, "cell"), scripted)
    )
    assert before < 0.8 < 0.9 < min(after)
    assert "measured from 9 beads of 100 nm" in methods(out)
