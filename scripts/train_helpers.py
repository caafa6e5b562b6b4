"""Train the two helper networks again: first the restorer, then the refiner, which uses it."""

import argparse
from pathlib import Path

import numpy as np
import torch
from tqdm import trange

from napari_dprior.cli.training_images import training_images
from napari_dprior.estimation.latent import Prior
from napari_dprior.networks import weight_files
from napari_dprior.networks.refiner import Refiner
from napari_dprior.training.drawings import drawing
from napari_dprior.training.patches import SharpImages
from napari_dprior.training.refiner import solved_case, train_refiner
from napari_dprior.training.restorer import train_restorer

CASES, HELD_OUT = 1260, 60


def refiner(training: SharpImages, validation: SharpImages, output: Path) -> None:
    """Train on the pyramid's kernels, then also on the refiner's own."""
    prior = Prior(weight_files.load_classifier("narrow", torch.device("cpu")), 1.0)
    rng = np.random.default_rng(0)
    drawings = SharpImages([drawing(rng) for _ in range(40)], [1.0] * 40)
    cases = []
    for number in trange(CASES):
        images = validation if number < HELD_OUT else training if number % 12 else drawings
        cases.append(solved_case(np.random.default_rng([0, number]), images, prior))
    torch.manual_seed(0)
    network = Refiner()
    network.out.weight.data *= 0.1
    network.get_parameter("out.bias").data.zero_()
    train_refiner(network, cases[HELD_OUT:], cases[:HELD_OUT], output, steps=1500)
    for number, case in enumerate(cases):
        for _ in range(2 if number < HELD_OUT or number % 2 else 1):
            case.add_round(network, prior)
    print(train_refiner(network, cases[HELD_OUT:], cases[:HELD_OUT], output, steps=4500, seed=1))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", choices=["restorer", "refiner"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("output", type=Path)
    arguments = parser.parse_args()
    images = training_images(arguments.folder, seed=0)
    if arguments.network == "restorer":
        print(train_restorer(*images, arguments.output, steps=28000))
    else:
        refiner(*images, arguments.output)
