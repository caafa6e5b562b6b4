"""Blind runs on dim images, and on the blur of a lens."""

import statistics

import numpy as np
import pytest
import scenes
import tifffile
from scipy import ndimage

from napari_dprior import blur_map, deblur, deconvolve

pytestmark = pytest.mark.slow
OPTICAL = {"lens", "diffraction", "defocus", "aberration", "Gaussian"}
NONE = np.ones((1, 1))


def run(sharp, kernel, photons, seed=0):
    counts, truth = scenes.counted(sharp, kernel, photons, seed=seed)
    found = deblur(counts)
    return found, scenes.gain(found.latent, counts, truth)


@pytest.mark.parametrize("photons", [40, 3000])
@pytest.mark.parametrize(
    "kernel",
    [scenes.lens(0.25), scenes.lens(0.35, 1), scenes.lens(0.35, 0.3, 0.4, 0, 0.4)],
    ids=["focus", "defocus", "aberration"],
)
def test_the_blur_of_a_lens_is_found_and_named(kernel, photons):
    found, gain = run(scenes.filaments(), kernel, photons)
    assert found.verdict == "deblurred"
    assert found.blur_kind in OPTICAL
    assert f"{found.blur_size:.1f} px" in found.reason
    assert gain > (1.5 if photons > 100 else 1)  # At 40 photons the true PSF may win under 2.


def test_the_width_of_a_psf_in_focus_is_its_full_width_at_half_maximum():
    found, _ = run(scenes.filaments(), scenes.lens(0.25), 3000)
    assert found.blur_size == pytest.approx(1.03 / 0.25, rel=0.25)


def test_a_dim_drift_is_a_straight_line():
    found, gain = run(scenes.filaments(), np.eye(9) / 9, 40)
    assert found.blur_kind == "drift"
    assert found.blur_size == pytest.approx(9 * 2**0.5, rel=0.25)
    assert gain > 1.5


def jerk():
    stops = np.zeros((17, 17))
    stops[(5, 8, 12), (4, 9, 11)] = 3, 1.2, 2
    return ndimage.gaussian_filter(stops / stops.sum(), 1.1)


def dense_specimen():
    return sum(scenes.filaments(224, seed) for seed in range(3))


def test_a_dim_jerk_of_a_dense_specimen_is_read_from_the_spectrum():
    """Rounding can move one draw by a decibel, so the mean of several is judged."""
    kernels = jerk(), np.rot90(jerk(), 2)
    runs = [run(dense_specimen(), kernel, 30, seed) for kernel in kernels for seed in range(4)]
    assert statistics.mode(found.blur_kind for found, _ in runs) == "irregular"
    assert np.mean([gain for _, gain in runs]) > 1.5


def test_fewer_photons_give_a_simpler_kernel_and_never_harm():
    runs = [run(scenes.cells(192), scenes.shake(15), photons) for photons in (3000, 100, 10, 3)]
    assert runs[0][0].blur_kind == "irregular"
    assert runs[-1][0].blur_kind != "irregular"
    assert min(gain for _, gain in runs) >= 0


def test_point_sources_show_their_kernel():
    found, gain = run(scenes.spots()[0], scenes.shake(13), 20_000)
    assert found.blur_kind == "irregular"
    assert gain > 5


@pytest.mark.parametrize("photons", [5, 50])
@pytest.mark.parametrize("scene", [scenes.cells(192), scenes.filaments()], ids=["cells", "lines"])
def test_a_dim_sharp_image_is_not_harmed(scene, photons):
    assert run(scene, NONE, photons)[1] >= 0


@pytest.fixture(scope="module")
def scan_gains():
    """Of a blind run and of the true PSF, on an image whose noise is smeared along the scan."""
    counts, truth = scenes.counted(scenes.filaments(), scenes.lens(0.35, 1), 60)
    scanned = ndimage.convolve1d(np.float64(counts), [0.7, 0.3], 1)
    latents = deblur(scanned).latent, deconvolve(scanned, scenes.lens(0.35, 1))
    return [scenes.gain(latent, scanned, truth) for latent in latents]


def test_noise_along_the_scan_is_not_taken_for_sharpness(scan_gains):
    assert min(scan_gains[0], scan_gains[1] / 2) > 0.5


def test_with_such_noise_a_blind_run_wins_half_of_what_the_psf_does(scan_gains):
    assert scan_gains[0] > scan_gains[1] / 2


def test_a_filter_after_the_detector_is_not_taken_for_a_drift():
    counts = scenes.counted(scenes.cells(256), NONE, 1500, background=30)[0]
    found = deblur(ndimage.convolve1d(np.float64(counts), [0.5, 0.5], 1))
    assert found.blur_size < 3


def test_parallel_lines_are_not_taken_for_a_drift_along_them():
    lines = np.tile(ndimage.gaussian_filter1d(np.float64(np.arange(160) % 37 == 20), 3), (160, 1))
    counts = np.random.default_rng(0).poisson(30 * lines + 1)
    found = deblur(counts)
    assert found.blur_kind not in ("drift", "irregular")
    assert np.std(found.latent, 0).mean() <= np.std(counts, 0).mean() + 1e-6


def test_an_unforced_kernel_is_not_reported_as_removed():
    plain, forced = (deblur(scenes.photograph(), force=force) for force in (False, True))
    assert (plain.blur_kind, plain.blur_size) == ("none", 0)
    assert not plain.residual.any()
    assert forced.blur_size > 0
    assert "you forced the removal of" in forced.reason


@pytest.mark.parametrize("kernel", [scenes.lens(0.3), scenes.shake(13)], ids=["lens", "shake"])
def test_the_dtype_hardly_matters(kernel):
    counts, truth = scenes.counted(scenes.cells(192), kernel, 300, background=0)
    gains = []
    for dtype, top in ((np.uint8, 255), (np.uint16, 65535), (np.float16, 1), (np.float64, 1)):
        scaled = counts * (top / counts.max())
        image = (scaled.round() if top > 1 else scaled).astype(dtype)
        gains.append(scenes.gain(deblur(image).latent * (counts.max() / top), counts, truth))
    assert np.ptp(gains) < 1


@pytest.mark.parametrize("photons", [20, 2000])
def test_a_specimen_in_focus_maps_as_sharp_and_the_noise_beside_it_as_neutral(photons):
    scene = np.pad(scenes.filaments(128), ((0, 0), (0, 128)))
    activation = blur_map(scenes.counted(scene, scenes.lens(0.7), photons)[0]).activation
    assert np.median(activation[:, :112]) < -1
    assert abs(np.median(activation[:, 160:])) < 0.75


def test_a_plane_of_specks_beside_the_specimen_is_never_the_sharpest():
    rng = np.random.default_rng(0)
    cells = scenes.filaments(128)
    specks = np.zeros_like(cells)
    specks[tuple(rng.integers(8, 120, (2, 8)))] = 1
    soft = [ndimage.gaussian_filter(cells / cells.max(), width) for width in (4, 2.5, 3, 5)]
    series = np.stack([0.5 * ndimage.gaussian_filter(specks, 0.8), *soft])
    series += rng.normal(0, 0.0005, series.shape)
    assert blur_map(series[0]).score < blur_map(series[2]).score
    assert blur_map(series).score.argmin() == 2
    series[4, 60, 60] = 200
    assert np.isfinite(blur_map(series).score[1:4]).all()
    dim_channel = blur_map(np.stack([series, 0.1 * series])).score[1]
    assert np.isfinite(dim_channel[1:4]).all()


@pytest.mark.parametrize(("seed", "size", "photons"), [(1, 7, 500), (2, 5, 200), (4, 4, 100)])
def test_like_vesicles_are_not_shrunk_to_points(seed, size, photons):
    """The brightest ones saturate, as the streaks of lights do."""
    rng, (rows, columns) = np.random.default_rng(seed), np.ogrid[:192, :192]
    centres = 36 + 60 * np.argwhere(np.ones((3, 3))) + rng.uniform(-12, 12, (9, 2))
    radii = [np.hypot(rows - row, columns - column) for row, column in centres]
    rings = sum(np.exp(-((radius - size) ** 2)) for radius in radii)
    counts = scenes.counted(rings, scenes.lens(0.4), photons, background=10, seed=seed)[0]
    latent = deblur(np.uint8(counts.clip(max=255))).latent
    for radius in radii:
        assert latent[radius < size / 2].mean() < 0.4 * latent[abs(radius - size) < 0.7].mean()


def test_haze_is_removed_only_on_request_and_keeps_the_sum():
    sharp = np.pad(scenes.filaments(160), 32)
    hazy = 0.35 * sharp + 0.65 * ndimage.gaussian_filter(sharp, 8)
    counts, truth = scenes.counted(hazy, scenes.lens(0.35), 3000, background=0)
    plain, found = (deblur(counts, remove_haze=remove) for remove in (False, True))
    assert ("haze" in plain.reason, "haze" in found.reason) == (False, True)
    assert scenes.gain(found.latent, plain.latent, sharp * truth.sum() / sharp.sum()) > 2
    assert found.latent.sum() == pytest.approx(counts.sum(), rel=0.02)
    with pytest.raises(ValueError, match="in 3D the PSF holds the haze"):
        deblur(scenes.z_stack()[0], z_axis=0, remove_haze=True)


def test_the_command_and_the_widget_remove_haze(tmp_path, run, viewer, dock, press):
    counts = scenes.counted(scenes.filaments(96), scenes.lens(0.35), 3000)[0]
    tifffile.imwrite(source := tmp_path / "plane.tif", np.uint16(counts))
    assert run(source, tmp_path / "out", "--remove-haze") == 0
    assert "haze that holds" in run.text
    viewer.add_image(counts, name="plane")
    widget = dock()
    widget.advanced.remove_haze.value = True
    press(widget)
    assert "haze that holds" in widget.details.text.value
