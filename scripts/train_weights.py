"""Train one of the bundled networks again. The refiner uses the restorer, so it comes last."""

import argparse
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import tifffile
import torch
from tqdm import trange

from napari_dprior.cli.training_images import training_planes
from napari_dprior.estimation.latent import Prior
from napari_dprior.networks import weight_files
from napari_dprior.networks.refiner import Refiner
from napari_dprior.training.blender import restored_case, train_blender
from napari_dprior.training.corpus import Corpus
from napari_dprior.training.judge import train_judge
from napari_dprior.training.loop import checkpoint_path
from napari_dprior.training.refiner import solved_case, train_refiner
from napari_dprior.training.restorer import train_restorer

PHANTOMS = 600
STACKS = 420
CASES, HELD_OUT = 1660, 60


def restorer(training: Corpus, validation: Corpus, output: Path) -> Mapping[str, float]:
    """Train through the stages of the restoration."""
    resume = checkpoint_path(output).exists()
    return train_restorer(training, validation, output, steps=28000, resume=resume)


def judge(training: Corpus, validation: Corpus, output: Path) -> Mapping[str, float]:
    """Train to pick true kernels."""
    resume = checkpoint_path(output).exists()
    return train_judge(training, validation, output, steps=14000, resume=resume)


def blender(folder: Path, output: Path) -> Mapping[str, float]:
    """Train on stacks simulated from the volumes in a folder, and from phantoms."""
    volumes = [tifffile.imread(path).astype(np.float32) for path in sorted(folder.glob("*.tif"))]
    cases = [restored_case(np.random.default_rng([1, n]), volumes) for n in trange(STACKS)]
    resume = checkpoint_path(output).exists()
    return train_blender(cases[24:], cases[:24], output, steps=3000, resume=resume)


def refiner(training: Corpus, validation: Corpus, output: Path) -> Mapping[str, float]:
    """Train on the pyramid's kernels, then also on the refiner's own."""
    prior = Prior(weight_files.load_classifier("narrow", torch.device("cpu")), 1.0)
    cases = [
        solved_case(np.random.default_rng([0, n]), validation if n < HELD_OUT else training, prior)
        for n in trange(CASES)
    ]
    torch.manual_seed(0)
    network = Refiner()
    network.out.weight.data *= 0.1
    network.get_parameter("out.bias").data.zero_()
    train_refiner(network, cases[HELD_OUT:], cases[:HELD_OUT], output, steps=1500)
    for number, case in enumerate(cases):
        for _ in range(2 if number < HELD_OUT or number % 2 else 1):
            case.add_round(network, prior)
    return train_refiner(network, cases[HELD_OUT:], cases[:HELD_OUT], output, steps=4500, seed=1)


if __name__ == "__main__":
    recipes = {recipe.__name__: recipe for recipe in (restorer, judge, refiner)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", choices=[*recipes, "blender"])
    parser.add_argument(
        "folder", type=Path, help="sharp images, with micrographs in micro/; or volumes"
    )
    parser.add_argument("output", type=Path)
    arguments = parser.parse_args()
    if arguments.network == "blender":
        print(blender(arguments.folder, arguments.output))
    else:
        corpora = Corpus.split(training_planes(arguments.folder), PHANTOMS)
        print(recipes[arguments.network](*corpora, arguments.output))
