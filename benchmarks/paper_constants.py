"""Vary each constant of the classifier's term in the paper's method, on simulated blur.

The paper gives no values for them. Each row is a mean gain in dB, with the kernel's size given.
"""

import argparse
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from cases import Case
from metrics import psnr

from napari_dprior import deblur
from napari_dprior.cli.commands import read_training_planes
from napari_dprior.estimation import li2018
from napari_dprior.operators import kernels
from napari_dprior.simulation.corpus import Corpus
from recipes import planes

SIDE = 200
ALTERNATIVES = {"BETA": (0.3, 3.0), "DISTANCE": (0.0, 0.025, 0.1), "LAST_LEVEL": (0, 2)}


def simulated(corpus: Corpus, number: int) -> Case:
    """Return a shaken picture or page, or for one number in three a specimen that drifted."""
    rng = np.random.default_rng([9, number])
    if number % 3:
        drawn = planes.clear_shake(rng, corpus, SIDE)
    else:
        drawn = planes.problem(rng, corpus, SIDE, "drift")
    size = kernels.extent(torch.from_numpy(drawn.kernel)) + 3 | 1
    return Case(str(number), drawn.image.seen, drawn.image.sharp, drawn.kernel, size, 1.0, False)


def mean_gain(cases: list[Case], **options: object) -> float:
    """Return the decibels that the paper's method wins."""

    def gain(case: Case) -> float:
        found = deblur(case.blurred, method="paper", kernel_size=case.kernel_size, **options)
        return psnr(found.latent, case) - psnr(case.blurred, case)

    return float(np.mean([gain(case) for case in cases]))


def main() -> None:
    """Print the gain as shipped, without the classifier, and with each other value."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="sharp images")
    parser.add_argument("--cases", type=int, default=120)
    given = parser.parse_args()
    corpus = Corpus.of(read_training_planes(given.images), 0, 40)
    cases = [simulated(corpus, number) for number in range(given.cases)]
    print(f"as shipped {mean_gain(cases):.2f}", flush=True)
    print(f"L0 alone {mean_gain(cases, prior_weight=0):.2f}", flush=True)
    for name, values in ALTERNATIVES.items():
        for value in values:
            with mock.patch.object(li2018, name, value):
                print(f"{name}={value} {mean_gain(cases):.2f}", flush=True)


if __name__ == "__main__":
    main()
