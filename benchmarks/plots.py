"""Draw the error-ratio curve, accuracy against scale, and convergence."""

import argparse
import csv
from pathlib import Path

import cases
import matplotlib.pyplot as plt
import numpy as np
import torch
from metrics import grey, kernel_similarity

from napari_dprior import blur_map
from napari_dprior.arrays.devices import CPU
from napari_dprior.estimation.planes import levels, search
from napari_dprior.estimation.planes.levels import finest_level
from napari_dprior.io.stack import MIN_SIDE
from napari_dprior.networks import weight_files
from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import gradient, squared_length
from napari_dprior.operators.planes import UniformModel
from napari_dprior.sensor.calibration import Calibration
from napari_dprior.simulation.corpus import rescale

SCALES = (1, 2, 4, 8, 16)


def error_ratios(axes: plt.Axes, saved: Path) -> None:
    """Plot the share of cases under each ratio, from the files of `quality.py --save`."""
    for path in sorted(saved.glob("*.csv")):
        with path.open(newline="") as file:
            ratios = np.array([float(row["ratio"]) for row in csv.DictReader(file) if row["ratio"]])
        if len(ratios):
            limits = np.linspace(1, 5, 41)
            axes.plot(limits, (ratios[:, None] <= limits).mean(0), label=path.stem)
    axes.set(xlabel="error ratio", ylabel="share of cases", ylim=(0, 1.02))
    axes.legend()


def accuracy(axes: plt.Axes, folder: Path) -> None:
    """Plot and print how often each classifier is right about shrunken images."""
    images = [
        (np.float32(grey(image)), blurred)
        for case in cases.load(folder)
        for image, blurred in ((case.blurred, True), (case.sharp, False))
    ]
    scales = [n for n in SCALES if min(min(x.shape) for x, _ in images) >= n * MIN_SIDE]
    for model in weight_files.BUNDLED_CLASSIFIERS:
        shares = [
            np.mean([(blur_map(rescale(x, 1 / n), model=model).score > 0) == y for x, y in images])
            for n in scales
        ]
        print(model, *(f"1/{n}: {share:.1%}" for n, share in zip(scales, shares, strict=True)))
        axes.plot([f"1/{n}" if n > 1 else "1" for n in scales], shares, "o-", label=model)
    axes.set(xlabel="scale", ylabel="classifier accuracy", ylim=(0.45, 1.02))
    axes.legend()


def trace(case: cases.Case) -> list[tuple[float, float]]:
    """Return the energy for each pixel, and the kernel similarity, through one pyramid."""
    pixels = grey(case.blurred)[None]
    finest = finest_level(Calibration.measure(pixels, False, CPU), pixels, CPU)
    model, steps = UniformModel(kernels.identity(3, CPU)), []
    for number in range(levels.coarsest_level(case.kernel_size, 3.5), -1, -1):
        level, start = (
            finest.coarser(number),
            model.finer(levels.size_at(case.kernel_size, number)),
        )
        for model, latent in search.alternate(level, start, lambda: None):
            inner = (..., *[slice(model.size // 2, -(model.size // 2))] * 2)
            reblurred = model.operator(level.observed.shape).forward(latent)
            misfit = (reblurred - level.observed.values)[inner]
            # Splitting leaves flat gradients near zero, not at it.
            edges = squared_length(gradient(latent))[inner] > 1e-4
            rest = level.ridge * model.weights.square().sum()
            energy = (misfit.square().sum() + level.sparsity * edges.sum() + rest) / edges.numel()
            similarity = kernel_similarity(
                model.weights.numpy(), case.kernel, levels.scale_of(number)
            )
            steps.append((energy.item(), similarity))
    return steps


def convergence(axes: plt.Axes, folder: Path) -> None:
    """Plot the mean trace of one case in 3. All must have one kernel_size."""
    energy, similarity = np.mean([trace(case) for case in cases.load(folder, 3)], 0).T
    axes.semilogy(energy, "C0")
    axes.set_xlabel("iteration, five to a level")
    axes.set_ylabel("energy for each pixel", color="C0")
    twin = axes.twinx()
    twin.plot(similarity, "C1")
    twin.set_ylabel("kernel similarity", color="C1")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("saved", type=Path, help="the folder from quality.py --save")
    parser.add_argument("accuracy", type=Path, help="cases for the classifier's accuracy")
    parser.add_argument("convergence", type=Path, help="cases with true kernels")
    parser.add_argument("-o", "--output", type=Path, default=Path("docs/images/benchmarks.png"))
    arguments = parser.parse_args()
    figure, panels = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
    with torch.no_grad():
        error_ratios(panels[0], arguments.saved)
        accuracy(panels[1], arguments.accuracy)
        convergence(panels[2], arguments.convergence)
    figure.savefig(arguments.output, dpi=90)
