"""Train the restorer through the stages that use it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from napari_dprior.networks.execution import half_precision
from napari_dprior.networks.restorer import Restorer
from napari_dprior.operators.fourier import transfer
from napari_dprior.operators.uniform import UniformBlur
from napari_dprior.restoration.highlights import unclipped
from napari_dprior.restoration.stages import classical_start, first_guess, learned_stages
from napari_dprior.sensor.noise import NoiseField, colour_of, local_level
from napari_dprior.sensor.observation import Observation
from napari_dprior.simulation import detectors, processing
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
from napari_dprior.training.loop import fit

_STAGE_WEIGHTS = (0.04, 0.04, 0.08, 1.0)
_BORDER = 3
_KERNELS = 6000
_VALIDATION_BATCHES = 20
_PROCESSED_SHARE, _CUT_SHARE = 0.2, 0.06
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


class _Problems:
    def __init__(self, corpus: Corpus, seed: int, kernels: int) -> None:
        rng = np.random.default_rng(seed)
        self._corpus = corpus
        self._shakes: list[_Kernels] = []
        self._optics: list[_Kernels] = []
        for _ in range(kernels):
            kernel_error = max(0.0, rng.uniform(-0.12, 1))
            size = int(rng.uniform(3, 29) if rng.random() < 0.85 else rng.uniform(29, 55)) | 1
            shake = (line_kernel if rng.random() < 0.06 else random_kernel)(rng, size)
            self._shakes.append((*mistaken_pair(rng, shake, kernel_error), kernel_error))
            drifted = rng.random() < 0.25
            pair = mistaken_pair(rng, drift_kernel(rng), kernel_error) if drifted else None
            self._optics.append((*(pair or mistaken_lens(rng, kernel_error)), kernel_error))

    def errors(self, network: Restorer, rng: np.random.Generator) -> Tensor:
        """Return ``(1 + stages, batch)`` mean squared errors; total variation's come first."""
        side, count = (64, 8) if rng.random() < 0.75 else (96, 4)
        lamps = rng.random() < _LAMP_SHARE
        kinds = [self._picture, self._micrograph, self._photograph]
        problems = [
            self._photograph(rng, side, lamps=True) if lamps else kinds[kind](rng, side)
            for kind in rng.choice(3, count, p=(0.48, 0.45, 0.07))
        ]
        sharp = _batch([p.sharp for p in problems])
        blurred = _batch([p.exposure.values for p in problems])
        true, guess = (
            torch.stack([transfer(torch.from_numpy(p.kernels[i]), (side, side)) for p in problems])
            for i in (0, 1)
        )
        kernel_error = torch.tensor([p.kernels[2] for p in problems])
        known = torch.ones_like(blurred)
        observed = Observation(blurred, (blurred < 0.94).float() if lamps else known, known)
        blur = UniformBlur(aligned(guess[:, None], true[:, None], side), (side, side))
        noise = _reported_noise(rng, problems, blurred)
        if not lamps and rng.random() < _CUT_SHARE:  # A background was subtracted.
            cut = rng.uniform(0, 0.2)
            observed = replace(observed, values=blurred.clamp(min=cut), floor=cut)
        start = unclipped(observed, blur, lambda: None) if lamps else first_guess(observed, blur)
        start = classical_start(observed, blur, start, noise, kernel_error)
        with half_precision(blurred.device):
            stages = torch.stack(
                [start, *learned_stages(network, observed, blur, start, noise, kernel_error)]
            )
        error = stages.clamp(max=1) - sharp.clamp(max=1) if lamps else stages - sharp
        error = error * _batch([np.broadcast_to(p.emphasis, p.sharp.shape) for p in problems])
        return error[..., _BORDER:-_BORDER, _BORDER:-_BORDER].square().mean((2, 3, 4))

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
        photons = log_uniform(rng, 12, 8000) if rng.random() < 0.88 else log_uniform(rng, 1.5, 12)
        seen = detectors.counted(rng, clean / top, photons)
        if rng.random() < _PROCESSED_SHARE:
            values = processing.process_and_observe(
                rng, seen.values, clean / top, for_estimate=False
            )
            seen = replace(seen, values=values)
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


def _choose(rng: np.random.Generator, pool: list[_Kernels], side: int) -> _Kernels:
    while len((kernels := pool[rng.integers(len(pool))])[0]) > 0.75 * side:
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
) -> Mapping[str, float]:
    """Train from scratch, and return the validation gain in dB over total variation."""
    torch.manual_seed(seed)
    network = Restorer()
    for stage in network.stages:
        stage.get_parameter("out.weight").data *= 0.1
    for parameter in network.schedule[-1].parameters():
        parameter.data *= 0.1
    problems, held_out = _Problems(training, seed, _KERNELS), _Problems(validation, seed + 1, 200)

    def loss(rng: np.random.Generator) -> Tensor:
        errors = problems.errors(network, rng)[1:]
        # Nearly decibels, but patches that are already clean do not crowd out the rest.
        return 12 * (errors + 3e-5).pow(0.1).mean(1) @ torch.tensor(_STAGE_WEIGHTS)

    @torch.no_grad()
    def validate() -> dict[str, float]:
        rng = np.random.default_rng(seed)
        errors = torch.cat([held_out.errors(network, rng) for _ in range(_VALIDATION_BATCHES)], 1)
        return {"validation_gain_db": (10 * (errors[0] / errors[-1]).log10()).mean().item()}

    return fit(network, loss, validate, output, steps=steps, rate=1.5e-3, seed=seed, resume=resume)
