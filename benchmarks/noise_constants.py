"""Compare values for the thresholds that concern processed images, on fresh simulations.

Each figure is the mean gain in decibels, in which a loss to the input counts three times.
"""

import argparse
import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
from scipy import ndimage

from napari_dprior import deblur, deconvolve
from napari_dprior.cli.commands import read_training_planes
from napari_dprior.psf import fineness
from napari_dprior.restoration import trust
from napari_dprior.sensor import spectrum
from napari_dprior.simulation import detectors
from napari_dprior.simulation.corpus import Corpus
from napari_dprior.simulation.kernels import log_uniform
from recipes import microscopes, planes, processing, specimens, stacks
from recipes.scenarios import any_kernel, scenario


class Case(NamedTuple):
    """A plane or a stack."""

    seen: np.ndarray
    sharp: np.ndarray
    kernel: np.ndarray

    @property
    def z_axis(self) -> int | None:
        """As `deblur` takes it."""
        return 0 if self.seen.ndim == 3 else None

    def gain(self, latent: np.ndarray) -> float:
        """Return the decibels won inside a border, with the offset and the gain fitted."""
        inner = tuple(slice(side // 8, -(side // 8)) for side in latent.shape)
        before, after = (
            1 - np.corrcoef(image[inner].ravel(), self.sharp[inner].ravel())[0, 1] ** 2
            for image in (self.seen, latent)
        )
        won = 10 * np.log10(before / after)
        return float(min(won, 3 * won))


def plane(corpus: Corpus, number: int, processed: bool) -> Case:
    """Return a blurred plane. A raw one is often print or a photograph, which look filtered."""
    rng = np.random.default_rng([11, number])
    if not processed and number % 3 == 0:
        drawn = (planes.clear_shake if number % 2 else planes.small_print)(rng, corpus, 192)
        image, kernel = drawn.image, drawn.kernel
    else:
        while len(kernel := any_kernel(rng)[1]) == 1:
            pass
        image = scenario(rng, corpus, kernel, 192, processed=0)
    seen = processing.process(rng, image.seen, image.clean)[0] if processed else image.seen
    return Case(seen, image.sharp, kernel)


def stack(number: int, processed: bool) -> Case:
    """Return a stack of a phantom."""
    rng, inner = np.random.default_rng([12, number]), np.s_[14:-14, 8:-8, 8:-8]
    microscope = microscopes.with_aberrations(rng, microscopes.ideal_microscope(rng))
    psf = microscope.psf(microscope.frame((32, 64, 64))).numpy()
    sharp = specimens.specimen(rng, [], [], stacks.SPECIMEN_SHAPE)
    light = detectors.light_from(sharp, psf)[inner]
    light = np.float32(light * log_uniform(rng, 40, 4000) / np.percentile(light, 99.9))
    seen = np.float32(detectors.camera_counts(rng, light))
    return Case(
        processing.process(rng, seen, light + 100)[0] if processed else seen, sharp[inner], psf
    )


def given(case: Case) -> float:
    """Return the gain with the true kernel, which is 0 if that is refused."""
    with contextlib.suppress(ValueError):
        return case.gain(deconvolve(case.seen, case.kernel, z_axis=case.z_axis))
    return 0.0


def blind(case: Case) -> float:
    """Return the gain of a blind run."""
    return case.gain(deblur(case.seen, z_axis=case.z_axis).latent)


def with_filter_in_kernel(case: Case) -> Case:
    """Smooth an image and its kernel alike, as when beads were processed with the specimen."""
    seen, kernel = (ndimage.gaussian_filter(a, 0.9) for a in (case.seen, np.pad(case.kernel, 4)))
    return Case(seen, case.sharp, kernel)


def sweep(
    module: ModuleType,
    name: str,
    values: tuple[float, ...],
    gain: Callable[[Case], float],
    **groups: list[Case],
) -> None:
    """Print each group's figure for each value of a constant."""
    for value in values:
        with mock.patch.object(module, name, value):
            means = [f"{key} {np.mean([*map(gain, cases)]):.2f}" for key, cases in groups.items()]
        print(f"{name}={value}:", *means, flush=True)


def width_ratios(cases: list[Case]) -> Iterator[tuple[str, float]]:
    """Yield how much wider each true PSF is than the finest features of its image."""
    compare, found = fineness._compare_widths, []

    def noted(*arguments: object) -> None:
        if widths := compare(*arguments):
            found.append((arguments[3].words, widths[1] / widths[0]))

    with mock.patch.object(fineness, "_compare_widths", noted):
        for case in cases:
            given(case)
    yield from found


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="sharp images")
    parser.add_argument("--only", choices=("planes", "stacks"))
    arguments = parser.parse_args()
    torch.set_flush_denormal(True)
    cases: list[Case] = []
    if arguments.only != "stacks":
        make = functools.partial(
            plane, Corpus.split(read_training_planes(arguments.images), 400)[1]
        )
        raw, processed = ([make(n, bool(n % 2)) for n in range(first, 300, 2)] for first in (0, 1))
        both = [with_filter_in_kernel(case) for case in raw[:60]]
        sweep(spectrum, "_SURE", (0, 1, 2, 3, 5), given, raw=raw, processed=processed)
        for name, values in (("_MAX_NEGATIVE", (0, 0.03, 0.06, 0.15)), ("_ROUND", (0, 0.6, 0.9))):
            sweep(trust, name, values, given, optics_alone=processed[:60], with_filter=both)
        sweep(
            spectrum, "_WEAK_IN_A_PLANE", (0.001, 0.06, 0.2, 0.5), blind, processed=processed[:80]
        )
        cases += raw + processed
    if arguments.only != "planes":
        raw, processed = ([stack(n, bool(n % 2)) for n in range(first, 80, 2)] for first in (0, 1))
        sweep(spectrum, "_SURE_OF_A_STACK", (-2, 0, 2, 4), given, raw=raw, processed=processed)
        sweep(spectrum, "_WEAK_IN_A_VOLUME", (0.001, 0.06, 0.2), blind, processed=processed[:16])
        cases += raw + processed
    ratios = list(width_ratios(cases))
    for words in dict.fromkeys(words for words, _ in ratios):
        found = sorted(ratio for own, ratio in ratios if own == words)
        print(f"{words}: of {len(found)} ratios, the largest are", np.round(found[-4:], 2))


if __name__ == "__main__":
    main()
