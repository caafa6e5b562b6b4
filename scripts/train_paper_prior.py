"""Train the paper's classifier on the kernel's error, through one latent and one kernel step.

This is an experiment, and no bundled weights come from it: see docs/benchmarks.md. Try the result
with ``deblur(image, method="paper", model=output)``.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from napari_dprior.cli.training_images import training_planes
from napari_dprior.estimation.planes import paper
from napari_dprior.estimation.planes.kernel import solve
from napari_dprior.estimation.planes.latent import latent_step
from napari_dprior.estimation.planes.pyramid import Level, coarsest_level, scale_of, size_at
from napari_dprior.estimation.planes.reduction import resampled
from napari_dprior.networks import weight_files
from napari_dprior.networks.classifier import Classifier
from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import (
    frequencies,
    irfft,
    laplacian,
    power,
    rfft,
    transfer,
)
from napari_dprior.operators.uniform import UniformModel
from napari_dprior.sensor.model import Sensor, contrast_range
from napari_dprior.simulation import planes
from napari_dprior.simulation.corpus import Corpus
from napari_dprior.training.kernel_error import Truth
from napari_dprior.training.loop import fit

SIDE, RUNS, BATCH, VALIDATION_RUNS = 192, 10, 3, 12


def iteration(
    network: Classifier, level: Level, kernel: Tensor, latent: Tensor, sparsity: float
) -> tuple[Tensor, Tensor]:
    """Return the paper's next kernel and latent image, in a form that can be differentiated."""
    observed = level.observed.periodic(len(kernel))
    shape, otf = observed.shape, transfer(kernel, observed.shape)
    smoothness = laplacian(shape, kernel.device)
    slopes = torch.stack(
        [(1j * f).exp().expand_as(otf) - 1 for f in frequencies(shape, otf.device)]
    )
    blur = UniformModel(kernel).operator(shape)
    latent = latent_step(observed, blur, latent, sparsity, lambda: None).clamp(*level.limits)
    blurred = blur.forward(latent)
    seen = rfft(blurred + observed.residual(blurred))
    with torch.enable_grad():
        start = latent.clone().requires_grad_()
        (slope,) = torch.autograd.grad(network.activation(start).sum(), start, create_graph=True)
    sharpened = latent - paper.DISTANCE * slope / (slope.square().mean() + 1e-20).sqrt()
    above = seen * otf.conj() + paper.COUPLING * rfft(sharpened.clamp(*level.limits))
    below = power(otf) + paper.COUPLING
    penalty = 2 * sparsity
    spectrum = above / (below + penalty * smoothness)
    while (penalty := 2 * penalty) < 6:
        edges = irfft(spectrum * slopes, shape)
        edges = edges * (edges.detach().square().sum(1, keepdim=True) > sparsity / penalty)
        pull = (rfft(edges) * slopes.conj()).sum(1, keepdim=True)
        spectrum = (above + penalty * pull) / (below + penalty * smoothness)
    latent = irfft(spectrum, shape).clamp(*level.limits)
    edges = rfft(irfft(rfft(latent) * slopes, shape) * observed.measured)
    left = rfft(observed.residual(irfft(rfft(latent) * otf, shape))) * slopes
    energy = power(edges).sum((0, 1))
    pull = (edges.conj() * left).sum((0, 1)) + energy * otf
    guess = solve(UniformModel(kernel), energy + paper.RIDGE, pull, shape)
    return guess / (guess.sum() + 1e-9), latent.detach()


def losses(rng: np.random.Generator, corpus: Corpus, network: Classifier) -> Iterator[Tensor]:
    """Run the paper's pyramid on one image, and yield the kernel's error at each iteration."""
    if rng.random() < 0.75:
        drawn = planes.clear_shake(rng, corpus, SIDE)
    else:
        drawn = planes.problem(rng, corpus, SIDE, str(rng.choice(["shake", "drift", "drift"])))
    true, seen = torch.from_numpy(drawn.kernel), torch.from_numpy(drawn.image.seen)[None, None]
    low, high = contrast_range(seen)
    seen, sharp = ((p - low) / (high - low + 1e-9) for p in (seen, drawn.image.sharp[None, None]))
    sensor, size = Sensor.measure(seen), kernels.extent(true) + 3 | 1
    finest, top = Level.of(sensor.observe(seen), sensor), coarsest_level(size, paper.FIRST_SIZE)
    kernel = paper.first_kernel(true.device)
    for number in range(top, paper.LAST_LEVEL - 1, -1):
        level, scale = finest.coarser(number), scale_of(number)
        factor = 1 if number == top else kernels.LEVEL_RATIO
        kernel = kernels.magnified(kernel, factor, size_at(size, number))
        target = resampled(torch.as_tensor(sharp).float(), scale)
        truth = Truth.of(true, scale, target, level.noise, 2 * len(kernel) + 2)
        latent = level.observed.periodic(len(kernel)).values
        for sparsity in paper.sparsities(top - number):
            guess, latent = iteration(network, level, kernel, latent, sparsity)
            yield truth.errors((guess + 1e-4 * kernel)[None, None]).loss[0]
            kernel = paper.pruned(guess.detach())
        kernel = kernels.balanced(kernel)


def main() -> None:
    """Train on from the bundled classifier, with no other loss."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="sharp images")
    parser.add_argument("output", type=Path, help="a .safetensors file")
    parser.add_argument("--steps", type=int, default=2500)
    given = parser.parse_args()
    torch.set_flush_denormal(True)
    training, validation = Corpus.split(training_planes(given.images), 200)
    network = weight_files.load(Classifier, weight_files.classifier_path("wide")).requires_grad_()
    runs: dict[int, Iterator[Tensor]] = {}

    def next_loss(slot: int, rng: np.random.Generator) -> Tensor:
        while (found := next(runs.get(slot, iter(())), None)) is None:
            runs[slot] = losses(rng.spawn(1)[0], training, network)
        return found

    def loss(rng: np.random.Generator) -> Tensor:
        total = sum(next_loss(slot, rng) for slot in rng.choice(RUNS, BATCH, replace=False))
        # The optimiser wants a gradient for every layer, and E9 has no part in this.
        return total + 0 * sum(parameter.sum() for parameter in network.parameters())

    @torch.no_grad()
    def validate() -> dict[str, float]:
        rngs = (np.random.default_rng([1, n]) for n in range(VALIDATION_RUNS))
        return {"loss": np.mean([[*losses(rng, validation, network)][-1].item() for rng in rngs])}

    print("before", validate(), flush=True)
    steps = given.steps
    print(fit(network, loss, validate, given.output, steps=steps, rate=3e-4, seed=0, resume=False))


if __name__ == "__main__":
    main()
