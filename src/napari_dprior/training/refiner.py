"""Train the refiner on the mistakes that the solver really makes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage, signal
from torch import Tensor
from torch.nn import functional

from napari_dprior.estimation.latent import Prior
from napari_dprior.estimation.pyramid import Level, scale_of
from napari_dprior.estimation.refine import alternated, clues, decided
from napari_dprior.estimation.search import search
from napari_dprior.monitor import Monitor
from napari_dprior.networks.refiner import Refiner
from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import gradient, irfft, laplacian, power, transfer
from napari_dprior.sensor.model import Sensor, contrast_range
from napari_dprior.simulation import detectors
from napari_dprior.simulation.corpus import Corpus
from napari_dprior.simulation.kernels import Array, drift_kernel, random_kernel
from napari_dprior.simulation.lenses import lens_kernel, lens_size, random_lens
from napari_dprior.simulation.mistakes import aligned
from napari_dprior.simulation.scenarios import Scenario, scenario
from napari_dprior.training.loop import fit

_GRID = 80
_SHAPE = (_GRID, _GRID)
_BATCH = 12
_PICTURES = 0.6


@dataclass
class Case:
    """A synthetic blur, and the clues that each round of the solver gathered about it."""

    level: Level
    otf: Tensor
    scene_power: Tensor
    rounds: list[Tensor]

    @torch.no_grad()
    def add_round(self, network: Refiner, prior: Prior, handed_back: bool = False) -> None:
        """Refine the last round's kernel, and gather the clues about the result."""
        kernel = decided(network, self.rounds[-1])
        if handed_back:
            kernel = alternated(self.level, kernels.trimmed(kernel), prior, lambda: None)
        self.rounds.append(clues(self.level, kernel, prior, lambda: None))


@torch.no_grad()
def solved_case(rng: np.random.Generator, corpus: Corpus, prior: Prior) -> Case:
    """Simulate a blurred image, and run the pyramid on it."""
    true, size, simulated = (_picture if rng.random() < _PICTURES else _micrograph)(rng, corpus)
    blurred = torch.from_numpy(simulated.seen).float()[None, None]
    low, high = contrast_range(blurred)
    blurred = (blurred - low) / (high - low + 1e-9)
    sensor = Sensor.measure(blurred)
    level = Level.of(sensor.observe(blurred), sensor)
    sharp = simulated.sharp * level.contrast / (high - low + 1e-9)
    kernel, number = search(level, int(size * rng.uniform(1.15, 1.6) + 4) | 1, prior, Monitor())
    kernel = kernels.at_full_scale(kernel, scale_of(number))
    edges = gradient(torch.from_numpy(sharp).float())[:, :-1, :-1]
    spectrum = torch.fft.fftshift(power(torch.fft.fft2(edges, norm="ortho")).sum(0))
    spectrum = torch.fft.ifftshift(functional.adaptive_avg_pool2d(spectrum[None], _GRID)[0])
    scene_power = spectrum[:, : _GRID // 2 + 1] / (laplacian(_SHAPE, edges.device) + 3e-3)
    otf = transfer(torch.from_numpy(true), _SHAPE)
    return Case(level, otf, scene_power, [clues(level, kernel, prior, lambda: None)])


def _picture(rng: np.random.Generator, corpus: Corpus) -> tuple[Array, int, Scenario]:
    """Return a kernel, its size, and a well lit image blurred by it."""
    size = int(rng.uniform(5, 29) if rng.random() < 0.9 else rng.uniform(29, 47)) | 1
    true = random_kernel(rng, size) if rng.random() < 0.97 else np.ones((1, 1), np.float32)
    source = corpus.drawings if rng.random() < 0.09 else corpus.pictures
    sharp = source.crop(rng, int(rng.random() < 0.1), 168 + 2 * size + len(true) - 1)
    if rng.random() < 0.4:  # Optics leave every real image a little soft.
        sharp = ndimage.gaussian_filter(sharp, rng.uniform(0.4, 0.9))
    clean = signal.fftconvolve(sharp, true, "valid")
    clean, sharp = ((plane - clean.min()) / (np.ptp(clean) + 1e-6) for plane in (clean, sharp))
    seen = detectors.bright(rng, clean)
    return true, size, Scenario(seen.values, sharp, clean, seen.read**0.5)


def _micrograph(rng: np.random.Generator, corpus: Corpus) -> tuple[Array, int, Scenario]:
    """Return a drift or a PSF, its size, and a specimen seen through it by any detector."""
    if rng.random() < 0.65:
        true = drift_kernel(rng)
    else:
        lens = random_lens(rng)
        true = lens_kernel(lens, lens_size(lens, 47))
    return true, min(len(true), 25), scenario(rng, corpus, true, 200)


def restoration_errors(guesses: Tensor, cases: Sequence[Case]) -> Tensor:
    """Return the expected squared error of a Wiener filter that uses each guess, in dB."""
    true = torch.stack([case.otf for case in cases])[:, None]
    scene = torch.stack([case.scene_power for case in cases])[:, None]
    noise = torch.tensor([case.level.noise**2 for case in cases]).view(-1, 1, 1, 1)
    smoothness = laplacian(_SHAPE, guesses.device)
    guess = transfer(guesses, _SHAPE)
    peaks = irfft(true * guess.detach().conj(), _SHAPE).flatten(1).argmax(1)
    shifts = functional.one_hot(peaks, _GRID**2).view(-1, 1, *_SHAPE).float()
    guess = aligned(guess * torch.fft.rfft2(shifts), true, _GRID)
    detail = (scene * smoothness).mean((2, 3), keepdim=True)
    wiener = guess.conj() / (power(guess) + (noise + 2e-5) * smoothness / (1.5 * detail + 1e-4))
    error = (scene * power(1 - wiener * true) + noise * power(wiener)).mean((1, 2, 3))
    # The filter is blind to fine detail of the kernel, which users also look at.
    unlike = power(guess - true).sum((1, 2, 3)) / power(true).sum((1, 2, 3))
    return 10 * (error + 2e-5).log10() + (unlike + 0.05).log()


def train_refiner(
    network: Refiner,
    training: Sequence[Case],
    validation: Sequence[Case],
    output: Path,
    *,
    steps: int,
    seed: int = 0,
    resume: bool = False,
) -> Mapping[str, float]:
    """Train on every round gathered so far, and return the validation gain of each."""
    examples = [(found, case) for case in training for found in case.rounds]
    examples = sorted((e for e in examples if e[0].shape[-1] < _GRID), key=lambda e: e[0].shape)

    def loss(rng: np.random.Generator) -> Tensor:
        # Neighbours in size need little padding.
        around = rng.integers(len(examples)) + rng.integers(-60, 60, _BATCH)
        chosen = [examples[index] for index in around.clip(0, len(examples) - 1)]
        size = max(found.shape[-1] for found, _ in chosen)
        batch = torch.stack([kernels.framed(found, size) for found, _ in chosen])
        turns, flips = int(rng.integers(4)), [-1] * int(rng.integers(2))
        # No bfloat16 here: torch's gradient of a dilated convolution gives NaN with it.
        guesses = network(batch.rot90(turns, (2, 3)).flip(flips))
        guesses = guesses.flip(flips).rot90(-turns, (2, 3))
        return restoration_errors(guesses, [case for _, case in chosen]).mean()

    @torch.no_grad()
    def validate() -> dict[str, float]:
        def error(kernel: Tensor, case: Case) -> float:
            return restoration_errors(kernels.framed(kernel, _GRID - 1), [case]).item()

        gains = [
            [error(c.rounds[0][None, :1], c) - error(network(r[None]), c) for r in c.rounds]
            for c in validation
        ]
        return {f"round_{n}_gain": float(gain) for n, gain in enumerate(np.mean(gains, 0), 1)}

    return fit(network, loss, validate, output, steps=steps, rate=3e-3, seed=seed, resume=resume)
