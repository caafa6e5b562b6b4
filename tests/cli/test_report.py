"""What a batch says of its results: on the console, in the table and on the page."""

import base64
import csv
import hashlib
import io

import lxml.html
import numpy as np
import pytest
import scenes
import tifffile
from PIL import Image

from napari_dprior.batch import figures

pytestmark = pytest.mark.usefixtures("stand_in")
STEPS = {"resolution": (12.5, 12.5), "metadata": {"axes": "ZYX", "unit": "um", "spacing": 0.2}}
HOSTILE = "<img src=x onerror=alert(1)>&"


def page_of(folder):
    return lxml.html.fromstring((folder / "dprior_report.html").read_text("utf-8"))


def titles(page):
    return [" ".join(section[0].text_content().split()) for section in page.iter("section")]


def test_a_calibrated_stack_is_reported_in_microns(run, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", scenes.z_stack(side=64)[0], imagej=True, **STEPS)
    flags = "--3d --na 1.3 --wavelength 0.52 --restoration classic --iterations 12".split()  # noqa: SIM905
    out = tmp_path / "out"
    assert run(tmp_path / "a.tif", out, *flags) == 0
    assert "0.24 µm (3.0 px) wide and 0.6 µm (3.0 planes) deep" in run.text
    assert "µm (n = " in run.text
    with (out / "dprior_summary.csv").open(encoding="utf-8-sig") as file:
        (row,) = csv.DictReader(file)
    assert float(row["blur_size_um"]) == pytest.approx(0.24)
    assert 0.4 < float(row["blur_depth_um"]) < 0.8
    for way in ("width", "z_width"):
        assert float(row[f"{way}_result"]) < 0.85 * float(row[f"{way}_source"])
        assert row[f"{way}_unit"] == "µm"
    page = page_of(out)
    pictures = {image.get("alt"): image.get("src") for image in page.iter("img")}
    assert set(pictures) == {f"{a}, {b}" for a in ("before", "after", "PSF") for b in ("xy", "xz")}
    before, after = (
        np.asarray(Image.open(io.BytesIO(base64.b64decode(pictures[name].partition(",")[2]))))
        for name in ("before, xz", "after, xz")
    )
    assert before.shape[:2] == (281, 300)
    assert after.mean() < 0.7 * before.mean()
    bar = page.find_class("bar")[0]
    assert (bar.text_content(), bar.get("style")) == ("1 µm", f"width: {100 / 0.08 / 64:.2f}%")
    assert len(page.findall(".//input[@type='range']")) == 2
    script = base64.b64encode(hashlib.sha256(page.find(".//script").text.encode()).digest())
    assert script.decode() in page.find(".//meta[@http-equiv]").get("content")
    methods = page.findall(".//p")[-1].text
    assert all(word in methods for word in ("One z-stack", "NA 1.3", "12 iterations", "0.2 µm"))


def test_the_page_lists_trouble_first_and_names_stay_text(run, tmp_path):
    (inputs := tmp_path / "in").mkdir()
    described = {"axes": "CYX", "Channel": {"Name": [HOSTILE, "b"]}}
    tifffile.imwrite(inputs / "a.ome.tif", np.float32([scenes.shaken(64)] * 2), metadata=described)
    tifffile.imwrite(inputs / "b&b.tif", np.zeros((32, 32), "u1"))
    (inputs / "c.tif").write_text("no image")
    out = tmp_path / "out"
    assert run(inputs, out) == 1
    page = page_of(out)
    assert titles(page) == ["c.tif: failed", "b&b.tif: unreliable", "a.ome.tif: 2 deblurred"]
    assert [one.text for one in page.iter("h3")] == [
        f"Merged: {HOSTILE} green, b magenta",
        HOSTILE,
        "b",
    ]
    untouched = page.findall(".//section")[1]
    assert [image.get("alt") for image in untouched.iter("img")] == ["xy, as recorded"]
    assert "width" not in untouched.text_content()
    links = [link for _, _, link, _ in page.iterlinks()]
    assert all(link.startswith(("data:image/", "#")) for link in links)
    assert "1 was judged" in page.findall(".//p")[-1].text


def test_later_runs_add_to_the_page_and_spare_anothers(run, identity, tmp_path, monkeypatch):
    for name in "ab":
        tifffile.imwrite(tmp_path / f"{name}.tif", np.float32(scenes.spots(96, 9)[0]))
    out = tmp_path / "out"
    assert run(tmp_path / "a.tif", out, *identity) == 0
    assert run(tmp_path / "b.tif", out, *identity) == 0
    monkeypatch.setattr(figures, "_figures", pytest.fail)
    assert run(tmp_path / "a.tif", out, *identity) == 0
    page = page_of(out)
    assert [len(section.findall(".//img")) for section in page.iter("section")] == [1, 1]
    assert "no narrower" in page.text_content()
    monkeypatch.undo()
    (out / "dprior_report.html").write_text("mine")
    assert run(tmp_path / "a.tif", out, *identity) == 0
    assert (out / "dprior_report.html").read_text() == "mine"
    assert "dprior_report_2.html" in run.text


def test_a_routine_notice_is_shown_and_asks_for_no_look(run, tmp_path):
    counts = scenes.counted(scenes.filaments(128), scenes.disc(2), 2000)[0]
    tifffile.imwrite(tmp_path / "a.tif", np.float32(counts))
    tifffile.imwrite(tmp_path / "k.tif", np.float32(np.fft.ifftshift(scenes.disc(2))))
    assert run(tmp_path / "a.tif", tmp_path / "out", "--kernel", tmp_path / "k.tif") == 0
    (section,) = page_of(tmp_path / "out").iter("section")
    assert "recentred" in section.text_content()
    assert section.get("class") == "fine"
