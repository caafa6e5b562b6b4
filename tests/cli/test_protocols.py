"""Protocols, and records that repeat a run."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import scenes
import tifffile

from napari_dprior import deblur, deconvolve, save_kernel
from napari_dprior.cli.main import main
from napari_dprior.io import kernel_file, protocol
from napari_dprior.reports import commands

pytestmark = pytest.mark.usefixtures("stand_in")
STACK = scenes.z_stack(side=32)[0]
CLASSIC = {"3d": True, "restoration": "classic", "iterations": 3}
OPTICS = {"na": 1.3, "wavelength": [0.52, 0.6]}


@pytest.fixture
def source(tmp_path):
    """Two channels, with depth before them."""
    steps = {"resolution": (12.5, 12.5), "metadata": {"axes": "ZCYX", "unit": "um", "spacing": 0.2}}
    tifffile.imwrite(tmp_path / "a.tif", np.stack([STACK, STACK[::-1]], 1), imagej=True, **steps)
    return tmp_path / "a.tif"


def record(folder):
    return json.loads((folder / "a_deblurred.json").read_text())


def result(folder):
    return tifffile.imread(folder / "a_deblurred.tif")


def test_a_run_is_repeated_by_its_options_its_record_its_protocol_and_its_command(run, source):
    one, two, three, saved = (source.with_name(name) for name in ("1", "2", "3", "p.json"))
    protocol.save(saved, protocol.of_settings(CLASSIC, OPTICS))
    assert run(source, one, "--protocol", saved) == 0
    assert record(one)["iterations"] == [3, 3]
    assert [optics["wavelength"] for optics in record(one)["optics"]] == [0.52, 0.6]
    again = deblur(tifffile.imread(source), **record(one)["options"])
    np.testing.assert_array_equal(again.latent, result(one))
    assert run(source, two, "--protocol", one / "a_deblurred.json") == 0
    words = shlex.split(commands.command(protocol.load(saved), str(source)))
    assert main([*words[1:], "-o", str(three)]) == 0
    for folder in (two, three):
        np.testing.assert_array_equal(result(folder), result(one))
        assert record(folder)["request"] == record(one)["request"]


def test_flags_override_a_protocol(run, source):
    saved, out = source.with_name("p.json"), source.with_name("out")
    protocol.save(saved, protocol.of_settings(CLASSIC | {"force": True}, OPTICS))
    flags = "--restoration", "learned", "--no-force", "--na", 1.2, "--pixel-size", 0.1
    assert run(source, out, "--protocol", saved, *flags) == 0
    options = record(out)["options"]
    assert (options["restoration"], options["iterations"], options["force"]) == (
        "learned",
        None,
        False,
    )
    assert [(one["na"], one["wavelength"]) for one in options["optics"]] == [
        (1.2, 0.52),
        (1.2, 0.6),
    ]
    assert "own pixel_size is 0.08 µm" in record(out)["warnings"][0]


def test_a_protocol_holds_psfs_by_depth_for_each_channel(run, source):
    psfs, files = (scenes.psfs_by_depth(3, 24), scenes.psf_3d()), []
    for number, psf in enumerate(psfs):
        files.append(source.with_name(f"{number}.tif"))
        save_kernel(files[-1], psf, axes="ZYX")
    saved, one, two = (source.with_name(name) for name in ("p.json", "1", "2"))
    protocol.save(saved, protocol.of_settings(CLASSIC, None).with_kernels(tuple(files), None))
    for file in files:
        file.unlink()
    assert run(source, one, "--protocol", saved) == 0
    for channel, (stack, psf) in enumerate(zip((STACK, STACK[::-1]), psfs, strict=True)):
        expected = deconvolve(stack, psf, z_axis=0, restoration="classic", iterations=3)
        assert np.abs(result(one)[:, channel] - expected).max() < 0.02 * expected.max()
    assert run(source, two, "--protocol", one / "a_deblurred.json") == 0
    np.testing.assert_array_equal(result(two), result(one))
    other = protocol.Protocol(kernel=kernel_file.Kernel(scenes.psf_3d(), "ZYX"))
    protocol.save(saved, other)
    assert run(source, two, "--protocol", one / "a_deblurred.json") == 2
    assert "has changed since" in run.text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_protocol_from_a_windows_editor_loads(tmp_path, encoding):
    save_kernel(tmp_path / "µ.tif", scenes.shake())
    text = '{\r\n "settings": {"smoothness": 2},\r\n "kernel": "µ.tif"\r\n}\r\n'
    (tmp_path / "p.json").write_bytes(text.encode(encoding))
    loaded = protocol.load(tmp_path / "p.json")
    assert loaded.options.smoothness == 2
    np.testing.assert_array_equal(loaded.kernel.values, scenes.shake())


def test_a_protocol_in_a_legacy_encoding_is_to_be_saved_as_utf_8(tmp_path):
    (tmp_path / "p.json").write_bytes('{"kernel": "µ.tif"}'.encode("cp1252"))
    with pytest.raises(ValueError, match="Save it as UTF-8"):
        protocol.load(tmp_path / "p.json")


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ('{"settings": {\n"smoothness": 1,5}}', "line 2"),
        ('{"settings": {“force”: true}}', "straight quotes"),
        ('{"kernel": "C:\\psfs\\a.tif"}', "with / between"),
        ('{"settings": {"smothness": 2}}', "Did you mean 'smoothness'"),
        ('{"settings": {"force": "false"}}', "without quotes"),
        ('{"settings": {"force": true, "force": false}}', "'force' 2 times"),
        ('{"settings": {"smoothness": "2"}}', "Give a number"),
        ('{"settings": {"mode": ["uniform"]}}', "Use 'uniform' or 'nonuniform'"),
        ('{"settings": []}', "in braces"),
        ('{"optics": {"wavelength": 520}}', "520 nm is 0.52"),
        ('{"optics": {"NA": 1.4}}', "unknown key 'NA'"),
        ('{"kernel": "absent.tif"}', "absent.tif"),
        ('{"kernel": {"shape": "3 3", "planes": [], "float32_zlib": "AAAA"}}', "damaged"),
        ('{"format_version": 3, "settings": {}}', "later release"),
        ("[1]", "holds no settings"),
        ("", "not valid JSON"),
    ],
)
def test_an_edited_protocol_names_its_fault(run, source, text, fault):
    (saved := source.with_name("p.json")).write_text(text, "utf-8")
    assert run(source, source.with_name("out"), "--protocol", saved) == 2
    assert fault in run.text
    assert "p.json" in run.text
    assert not source.with_name("out").exists()


def test_stored_protocols_and_records_load():
    stored = Path(__file__).parents[1] / "stored"
    loaded = protocol.load(stored / "protocol_v1.json")
    assert (loaded.options.in_3d, loaded.options.iterations, loaded.options.optics) == (
        True,
        3,
        {"na": 1.3},
    )
    assert loaded.kernel.steps == (0.2, 0.1, 0.1)
    assert loaded.kernel.by_depth.planes == (0, 10)
    np.testing.assert_array_equal(loaded.kernel.by_depth.psfs.ravel(), np.arange(54))
    assert protocol.load(stored / "batch_v1" / "a_deblurred.json").kernel is None
