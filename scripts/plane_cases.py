"""Simulated planes for fit_plane_constants.py: each one's candidates, and how well they restore."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from napari_dprior import deconvolve
from napari_dprior.estimation.estimate import CalibratedSample, Conditions
from napari_dprior.estimation.planes import estimator, photographs
from napari_dprior.estimation.planes.candidate import Candidate
from napari_dprior.estimation.planes.clues import Clues
from napari_dprior.estimation.planes.constants import Constants
from napari_dprior.estimation.planes.proposers.point_sources import from_point_sources
from napari_dprior.estimation.planes.pyramid import Level
from napari_dprior.estimation.planes.search import search
from napari_dprior.monitor import Monitor
from napari_dprior.networks.bundle import Networks
from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import transfer
from napari_dprior.operators.uniform import UniformBlur
from napari_dprior.options import Options
from napari_dprior.pipeline.plans import BlurMapPlan
from napari_dprior.restoration import stages
from napari_dprior.restoration.plane import expected_error
from napari_dprior.sensor.calibration import Calibration
from napari_dprior.sensor.model import is_dark_on_bright
from napari_dprior.simulation import planes
from napari_dprior.simulation.corpus import Corpus
from napari_dprior.simulation.mistakes import aligned

NETWORKS = Networks(torch.device("cpu"))
SIDE, JUDGED_SHARE = 240, 116 / 240
# As a microscopist meets them.
KINDS = [
    "lens",
    "none",
    "shake",
    "lens",
    "drift",
    "disc",
    "lens",
    "none",
    "night",
    "lens",
    "puncta",
    "drift",
    "shake",
    "lens",
    "puncta",
    "Gaussian",
    "none",
    "lens",
    "stops",
    "shake",
    "soft trail",
    "line",
]
GROUP = 10_000
GROUPS = {
    "mixed": (None, SIDE, 900),
    "colonies": (planes.colony, SIDE, 160),
    "soft specimens": (planes.soft_specimen, SIDE, 100),
    "large blurs": (planes.large_blur, 360, 60),
    "clear shake": (planes.clear_shake, SIDE, 80),
    "puncta": (planes.puncta, SIDE, 50),
    "faint cells": (planes.faint_cell, SIDE, 80),
    "busy streets": (planes.busy_street, SIDE, 60),
    "saturated vesicles": (partial(planes.vesicles, white=1), SIDE, 40),
    "lit signs": (planes.lit_signs, SIDE, 30),
    "lossless streets": (planes.lossless_street, SIDE, 30),
    "vesicles": (planes.vesicles, SIDE, 60),
    "small print": (planes.small_print, SIDE, 60),
}
"""Each group's problems, their side and their count. Its numbers start at a multiple of `GROUP`."""


@dataclass(frozen=True)
class Case:
    """A problem, and the candidates that a search found for it."""

    problem: planes.Problem
    candidates: list[Candidate]
    qualities: np.ndarray
    """The decibels that each wins over the image as it is."""


def clues_of(problem: planes.Problem) -> tuple[Clues, Level]:
    """Return the clues that the estimator would search with, and the whole image's level."""
    pixels, shape = np.float32(problem.image.seen)[None], problem.image.seen.shape
    whole = tuple(slice(0, side) for side in shape)
    calibration = Calibration.measure(pixels, False, NETWORKS.device)
    logit = BlurMapPlan(calibration, NETWORKS.model, "cpu").map_and_logit(pixels, Monitor())[1]
    sample = CalibratedSample(pixels, whole, (0, 0), calibration, logit)
    clues = estimator.clues_of([sample], Conditions(Options(), shape, None, False), NETWORKS)
    unlit = estimator.with_streaks(clues, sample, photographs.streaks_in(pixels, calibration))
    return unlit or clues, clues.level


def qualities(problem: planes.Problem, level: Level, guesses: list[Tensor]) -> np.ndarray:
    """Restore the most detailed part with each kernel, and return the decibels won."""
    image, true = problem.image, torch.from_numpy(problem.kernel)
    margin = min(len(image.seen) // 10, kernels.extent(true) // 2 + 2)
    side = round(JUDGED_SHARE * len(image.seen)) + margin
    starts = np.linspace(0, len(image.seen) - side, 3).astype(int)
    parts = [np.s_[..., y : y + side, x : x + side] for y in starts for x in starts]
    part = max(parts, key=lambda part: np.var(image.sharp[part] - image.clean[part]))
    units = np.polyfit(image.seen.ravel(), level.observed.values.ravel() / level.contrast, 1)
    sharp = torch.tensor(np.polyval(units, image.sharp[part])).float()
    seen = level.observed.cropped(lambda values: values[part]).scaled(1 / level.contrast)
    observed = seen.periodic(2 * margin)
    inner = ..., slice(margin, side - margin), slice(margin, side - margin)
    negative = is_dark_on_bright(seen.values) and not seen.saturated.any()

    # The truth of a saturated image is clipped too, even if too little is for that to be noticed.
    white = np.polyval(units, image.seen.max()) if image.sharp.max() == image.seen.max() else np.inf

    def otf(kernel: Tensor) -> Tensor:
        return transfer(kernel, observed.shape)[None, None]

    def restored(kernel: Tensor) -> Tensor:
        moved = _in_place(kernel, true, side - 1 | 1)
        blur = UniformBlur(aligned(otf(moved), otf(true), observed.shape[0]), observed.shape)
        start, noise = stages.first_guess(observed, blur), observed.noise.field(observed.values, 1)
        error, restorer = expected_error(kernel, estimated=True), NETWORKS.restorer
        latent = stages.restored(
            restorer, observed, blur, start, noise, error, lambda: None, negative
        )
        return latent.clamp(*(limit / level.contrast for limit in level.limits)).clamp(max=white)

    def decibels(latent: Tensor) -> float:
        return -10 * np.log10((latent[inner] - sharp[inner]).square().mean().item() + 1e-5)

    before = decibels(seen.values)
    return np.array([decibels(restored(k)) - before if len(k) > 1 else 0.0 for k in guesses])


def qualities_at_night(problem: planes.Problem, guesses: list[Tensor]) -> np.ndarray:
    """Return the same from whole restorations, which alone know what to do with lamps."""
    image, true, inner = problem.image, torch.from_numpy(problem.kernel), np.s_[24:-24, 24:-24]

    def error(kernel: Tensor) -> float:
        moved = kernels.trimmed(_in_place(kernel, true, SIDE // 2 | 1)).numpy()
        latent = (
            deconvolve(image.seen, moved, gamma=problem.gamma) if len(kernel) > 1 else image.seen
        )
        return np.mean((latent - image.sharp)[inner] ** 2)

    return 10 * np.log10(error(torch.ones(1, 1)) / np.array(list(map(error, guesses))))


def _in_place(kernel: Tensor, true: Tensor, largest: int) -> Tensor:
    size = max(len(kernel), len(true)) + 10
    moved = kernels.aligned(kernels.framed(kernel, size), kernels.framed(true, size))
    return kernels.framed(moved, min(size, largest))


def cases(corpus: Corpus, share: float, folder: Path) -> Iterator[Case]:
    """Yield a share of each group's cases, and keep each in the folder, since they take long."""
    folder.mkdir(parents=True, exist_ok=True)
    counts = [round(share * count) for _, _, count in GROUPS.values()]
    numbers = [GROUP * group + n for group, count in enumerate(counts) for n in range(count)]
    for number in tqdm(numbers, mininterval=10):
        if not (path := folder / f"{number}.pt").exists():
            torch.save(_case(np.random.default_rng([8, number]), corpus, number), path)
        yield torch.load(path, weights_only=False)


def _case(rng: np.random.Generator, corpus: Corpus, number: int) -> Case:
    kind = KINDS[number % len(KINDS)]
    if kind == "night" and number // len(KINDS) % 2:  # These take long, so there are fewer.
        kind = "shake"
    special = {"night": planes.night, "puncta": planes.puncta}
    draw, side, _ = list(GROUPS.values())[number // GROUP]
    draw = draw or special.get(kind, partial(planes.problem, kind=kind))
    problem = draw(rng, corpus, side)
    while np.std(problem.image.clean) < 0.3 * problem.image.noise + 1e-3:  # Nothing shows.
        problem = draw(rng, corpus, side)
    clues, level = clues_of(problem)
    # No lens shows spots unblurred.
    if kind == "none" and number < GROUP and from_point_sources(clues, Monitor()):
        return _case(rng, corpus, number)
    # The free form is always sought, so that the fit can tell when it pays.
    ranking = search(replace(clues, constants=Constants(free_form={"constant": 1.0})), Monitor())
    candidates = [trial.candidate for trial in ranking.trials]
    guesses = [candidate.kernel for candidate in candidates]
    if problem.gamma != 1:
        return Case(problem, candidates, qualities_at_night(problem, guesses))
    return Case(problem, candidates, qualities(problem, level, guesses))
