"""A movie is one experiment."""

import numpy as np
import pytest
import scenes
from scipy import ndimage

from napari_dprior import deblur, notices
from napari_dprior.estimation.estimate import Estimate
from napari_dprior.pipeline import analysis, sharing

LENS = scenes.lens(0.35, 0.6)


def frames(count, photons, step=0.0, fading=1.0, side=96):
    sharp = scenes.cells(side)
    moved = (ndimage.shift(sharp, (0, step * n), mode="grid-wrap") for n in range(count))
    pairs = [scenes.counted(s, LENS, photons * fading**n, seed=n) for n, s in enumerate(moved)]
    return map(np.stack, zip(*pairs, strict=True))


@pytest.mark.parametrize("photons", [30, 3000])
def test_movement_is_told_from_noise_and_bleaching(photons):
    still, _ = frames(2, photons, fading=0.7)
    moving, _ = frames(2, photons, step=1)
    assert sharing.movement(*still) < 0.25
    assert sharing.movement(*moving) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(("step", "averaged"), [(0, True), (2, False)])
def test_only_still_frames_are_averaged(step, averaged, monkeypatch):
    seen = []

    def estimator(samples, *_):
        seen.extend(sample.calibration.clarity for sample in samples)
        return Estimate(notices.NOISE)

    monkeypatch.setitem(analysis.ESTIMATORS, 2, estimator)
    movie, _ = frames(64, 30, step)
    deblur(movie[0])
    deblur(movie, shared_kernel=True)
    assert len(seen) == 1 + 16
    assert np.median(seen[1:]) / seen[0] == pytest.approx(2 if averaged else 1, rel=0.25)


@pytest.mark.slow
def test_a_dim_movie_gets_one_verdict_and_every_frame_gains():
    movie, truth = frames(10, 12)
    found = deblur(movie, shared_kernel=True)
    assert set(found.verdict) == {"deblurred"}
    assert min(map(scenes.gain, found.latent, movie, truth)) > 3


def test_a_mix_of_restored_and_raw_frames_draws_a_warning(stand_in, monkeypatch):
    estimator, dim = analysis.ESTIMATORS[2], 100

    def only_bright(samples, *more):
        bright = samples[0].values.max() > dim
        return estimator(samples, *more) if bright else Estimate(notices.NOISE)

    monkeypatch.setitem(analysis.ESTIMATORS, 2, only_bright)
    image = scenes.shaken(64)
    with pytest.warns(UserWarning, match="1 of 3 planes were restored.*shared_kernel"):
        deblur(np.stack([image, 10 * dim * image, image, 0 * image]), shared_kernel=False)
