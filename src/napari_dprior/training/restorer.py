"""Train the restorer through the stages that use it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from napari_dprior.networks.restorer import Restorer
from napari_dprior.operators.fourier import around_origin, irfft, rfft, transfer
from napari_dprior.operators.uniform import UniformBlur
from napari_dprior.restoration.highlights import unclipped
from napari_dprior.restoration.stages import classical_start, first_guess, learned_stages
from napari_dprior.sensor.noise import NoiseField, colour_of, local_level
from napari_dprior.sensor.observation import Observation
from napari_dprior.simulation import detectors
from napari_dprior.simulation.corpus import Corpus
from napari_dprior.simulation.kernels import (
    Array,
    drift_kernel,
    line_kernel,
    log_uniform,
    random_kernel,
)
from napari_dprior.simulation.mistakes import aligned, mistaken_lens, mistaken_pair
from napari_dprior.simulation.variations import with_lamps
from napari_dprior.training.feeding import ONE_CPU, SMALL_BATCHES, Batching, Hardware
from napari_dprior.training.loop import fit

_STAGE_WEIGHTS = (0.04, 0.04, 0.08, 1.0)
_BORDER = 3
_KERNELS = 10000
_SIDES_AND_BATCHES = ((64, 8), (64, 8), (96, 4))
_VALIDATION_BATCHES = 12
_WHITE = 0.94
_LAMP_SHARE = 0.06
_Kernels = tuple[Array, Array, float]


@dataclass(frozen=True)
class _Problem:
    """A periodically blurred, noisy patch, with a more or less mistaken kernel."""

    sharp: Array
    clean: Array
    exposure: detectors.NoisyImage
    kernels: _Kernels
    """The true kernel, the guess and its error."""
    emphasis: Array | float = 1.0
    """How much an error counts; gamma coding shows those in the shadows most."""


class _Batch(NamedTuple):
    planes: Tensor
    """``(batch, 6, h, w)``: sharp, blurred, unsaturated, the start, the noise and the emphasis."""
    guesses: Tensor
    """``(batch, 1, h + 1, w + 1)`` kernels."""
    traits: Tensor
    """``(batch, 5)``: the kernel's error, the clipping level, the typical noise and its colours."""


class _Problems:
    def __init__(self, corpus: Corpus, pairs: Iterable[tuple[_Kernels, _Kernels]]) -> None:
        self._corpus = corpus
        self._shakes, self._optics = zip(*pairs, strict=True)

    def batch(self, draws: int, rng: np.random.Generator) -> _Batch:
        """Draw patches of one size."""
        side, count = _SIDES_AND_BATCHES[rng.integers(len(_SIDES_AND_BATCHES))]
        parts = [self._small_batch(rng, side, count) for _ in range(draws)]
        return _Batch(*map(torch.cat, zip(*parts, strict=True)))

    def _small_batch(self, rng: np.random.Generator, side: int, count: int) -> _Batch:
        lamps, shape = rng.random() < _LAMP_SHARE, (side, side)
        kinds = [self._picture, self._micrograph, self._photograph]
        problems = [
            self._photograph(rng, side, lamps=True) if lamps else kinds[kind](rng, side)
            for kind in rng.choice(3, count, p=(0.48, 0.45, 0.07))
        ]
        sharp = _batch([p.sharp for p in problems])
        blurred = _batch([p.exposure.values for p in problems])
        true, guess = (
            torch.stack([transfer(torch.from_numpy(p.kernels[i]), shape) for p in problems])
            for i in (0, 1)
        )
        known = torch.ones_like(blurred)
        observed = Observation(blurred, (blurred < _WHITE).float() if lamps else known, known)
        blur = UniformBlur(aligned(guess[:, None], true[:, None], side), shape)
        noise = _reported_noise(rng, problems, blurred)
        start = unclipped(observed, blur, lambda: None) if lamps else first_guess(observed, blur)
        emphasis = _batch([np.broadcast_to(p.emphasis, shape) for p in problems])
        planes = sharp, blurred, observed.unsaturated, start, noise.deviation, emphasis
        others = torch.tensor([(p.kernels[2], 1 if lamps else np.inf) for p in problems])
        return _Batch(
            torch.cat(planes, 1),
            around_origin(irfft(blur.otf, shape), side // 2),
            torch.cat([others.float(), noise.typical[:, None], noise.colour], 1),
        )

    def _picture(self, rng: np.random.Generator, side: int) -> _Problem:
        sharp = self._corpus.anything(rng, side)
        sharp = (1 - sharp if rng.random() < 0.15 else sharp) * rng.uniform(0.7, 1.4)
        sharp = sharp - rng.uniform(0, 0.12)  # Black is the darkest value of the blurred image.
        kernels = _choose(rng, self._shakes, side)
        clean = _blurred(sharp, kernels[0])
        return _Problem(sharp, clean, detectors.bright(rng, clean), kernels)

    def _micrograph(self, rng: np.random.Generator, side: int) -> _Problem:
        sharp = self._corpus.specimen(rng, side).clip(0)
        kernels = _choose(rng, self._optics, side)
        clean = _blurred(sharp, kernels[0])
        top = max(clean.max(), 0.05) * log_uniform(rng, 0.5, 2)
        photons = log_uniform(rng, 12, 8000) if rng.random() < 0.82 else log_uniform(rng, 1.5, 12)
        seen = detectors.counted(rng, clean / top, photons)
        # The solver's unit contrast runs between the extremes of the median-filtered image.
        darkest = max(0, clean.min()) / top * (1 if rng.random() < 0.5 else rng.random())
        black = darkest - rng.uniform(0, 1.5) * (seen.read + seen.shot * darkest) ** 0.5
        span = max(1 + (seen.read + seen.shot) ** 0.5 - black, 0.2)
        exposure = detectors.NoisyImage(
            (seen.values - black) / span,
            (seen.read + seen.shot * black) / span**2,
            seen.shot / span,
        )
        sharp, clean = ((plane / top - black) / span for plane in (sharp, clean))
        return _Problem(sharp, clean, exposure, kernels)

    def _photograph(self, rng: np.random.Generator, side: int, lamps: bool = False) -> _Problem:
        sharp = self._corpus.pictures.crop(rng, rng.choice(2), side).clip(0, 1)
        linear = not lamps or rng.random() < 0.6
        sharp = sharp ** (detectors.GAMMA if linear else 1) * rng.uniform(0.2 if lamps else 0.6, 1)
        sharp = with_lamps(rng, sharp) if lamps else sharp
        kernels = _choose(rng, self._shakes, side)
        clean = _blurred(sharp, kernels[0])
        if not linear:
            seen = detectors.bright(rng, clean)
            exposure = detectors.NoisyImage(seen.values.clip(max=1), seen.read, seen.shot)
            return _Problem(sharp, clean.clip(max=1), exposure, kernels)
        slope = (ndimage.uniform_filter(sharp.clip(0, 1), 3) + 0.02) ** -0.55 / detectors.GAMMA
        return _Problem(
            sharp, clean.clip(max=1), detectors.photographed(rng, clean), kernels, slope
        )


def _shake_and_optics(rng: np.random.Generator) -> tuple[_Kernels, _Kernels]:
    """Return a blur of a photograph and one of a micrograph, with equally wrong guesses."""
    kernel_error = max(0.0, rng.uniform(-0.12, 1))
    size = int(rng.uniform(3, 29) if rng.random() < 0.85 else rng.uniform(29, 55)) | 1
    shake = (line_kernel if rng.random() < 0.06 else random_kernel)(rng, size)
    drifted = rng.random() < 0.25
    pair = mistaken_pair(rng, drift_kernel(rng), kernel_error) if drifted else None
    return (
        (*mistaken_pair(rng, shake, kernel_error), kernel_error),
        (*(pair or mistaken_lens(rng, kernel_error)), kernel_error),
    )


def _errors(network: Restorer, batch: _Batch, batching: Batching, hardware: Hardware) -> Tensor:
    """Return ``(1 + stages, batch)`` mean squared errors; total variation's come first."""
    planes, guesses, traits = (part.to(hardware.device) for part in batch)
    sharp, blurred, unsaturated, start, deviation, emphasis = batching.turned(planes).split(1, 1)
    kernel_error, white, typical = batching.repeated(traits[:, :3]).T
    colours = [traits[:, 3:].roll(view, 1) for view in range(batching.views)]
    noise = NoiseField(deviation, typical, torch.cat(colours))
    observed = Observation(blurred, unsaturated, torch.ones_like(blurred))
    # The last row and column of a periodic kernel repeat its first.
    otf = rfft(torch.fft.ifftshift(batching.turned(guesses)[..., :-1, :-1], (-2, -1)))
    blur = UniformBlur(otf, observed.shape)
    start = classical_start(observed, blur, start, noise, kernel_error)
    with hardware.half_precision():
        learned = learned_stages(network, observed, blur, start, noise, kernel_error)
        stages, white = torch.stack([start, *learned]), white.view(-1, 1, 1, 1)
    error = (stages.minimum(white) - sharp.minimum(white)) * emphasis
    return error[..., _BORDER:-_BORDER, _BORDER:-_BORDER].square().mean((2, 3, 4))


def _choose(rng: np.random.Generator, pool: Sequence[_Kernels], side: int) -> _Kernels:
    while len((kernels := pool[int(rng.integers(len(pool)))])[0]) > 0.75 * side:
        pass
    return kernels


def _blurred(sharp: Array, kernel: Array) -> Array:
    shape = sharp.shape[0], sharp.shape[1]
    blur = UniformBlur(transfer(torch.from_numpy(kernel), shape), shape)
    return blur.forward(_batch([sharp]))[0, 0].numpy()


def _batch(planes: list[Array]) -> Tensor:
    return torch.from_numpy(np.stack(planes).astype(np.float32))[:, None]


def _reported_noise(
    rng: np.random.Generator, problems: list[_Problem], blurred: Tensor
) -> NoiseField:
    """Return the noise as a `Sensor` might measure it: a little wrong, at times in its colour."""

    def column(values: object) -> Tensor:
        return torch.tensor(np.array(values), dtype=torch.float32).view(-1, 1, 1, 1)

    count = len(problems)
    read, shot = (column([getattr(p.exposure, n) for p in problems]) for n in ("read", "shot"))
    variance = read + shot * local_level(blurred).clamp(min=0)
    variance = variance.maximum(0.02 * variance.mean((2, 3), keepdim=True)).clamp(min=1e-6)
    deviation = variance.sqrt() * column(np.exp(rng.normal(0, 0.07, count)))
    # The solver knows one typical level for the whole image, not for the patch.
    typical = (deviation * column(np.exp(rng.normal(0, 0.15, count)))).square().mean((1, 2, 3))
    grain = (blurred - _batch([p.clean for p in problems])) / deviation
    products = [(grain * grain.roll(1, axis)).mean((1, 2, 3)) for axis in (2, 3)]
    correlation = torch.stack(products, 1) / (grain.square().mean((1, 2, 3))[:, None] + 1e-9)
    # Noise that is correlated along both axes looks like the scene, and often goes unseen.
    seen = (correlation.amin(1) < 0.1) | torch.from_numpy(rng.random(count) < 0.4)
    return NoiseField(
        deviation, typical.sqrt(), colour_of(correlation.clamp(0, 0.6)) * seen[:, None]
    )


def train_restorer(
    training: Corpus,
    validation: Corpus,
    output: Path,
    *,
    steps: int,
    seed: int = 0,
    resume: bool = False,
    batching: Batching = SMALL_BATCHES,
    hardware: Hardware = ONE_CPU,
) -> Mapping[str, float]:
    """Train from scratch, and return the validation gain in dB over total variation."""
    torch.manual_seed(seed)
    network = Restorer()
    for stage in network.stages:
        stage.get_parameter("out.weight").data *= 0.1
    for parameter in network.schedule[-1].parameters():
        parameter.data *= 0.1
    network.to(hardware.device)
    problems, held_out = (
        _Problems(corpus, hardware.drawn(_shake_and_optics, (seed, part), range(count)))
        for corpus, part, count in ((training, 1, _KERNELS), (validation, 2, _KERNELS // 20))
    )
    checks = list(hardware.drawn(partial(held_out.batch, 4), (seed, 3), range(_VALIDATION_BATCHES)))
    weights = torch.tensor(_STAGE_WEIGHTS, device=hardware.device)

    def loss(batch: _Batch) -> Tensor:
        errors = _errors(network, batch, batching, hardware)[1:]
        # Nearly decibels, but patches that are already clean do not crowd out the rest.
        return 12 * (errors + 3e-5).pow(0.1).mean(1) @ weights

    @torch.no_grad()
    def validate() -> dict[str, float]:
        errors = torch.cat([_errors(network, one, SMALL_BATCHES, hardware) for one in checks], 1)
        return {"validation_gain_db": (10 * (errors[0] / errors[-1]).log10()).mean().item()}

    batches = partial(hardware.drawn, partial(problems.batch, batching.draws), (seed,))
    return fit(
        network, batches, loss, validate, output, steps=steps, rate=1.5e-3, seed=seed, resume=resume
    )
