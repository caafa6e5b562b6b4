"""Train the noise meter on simulated images, many of which were processed after the detector."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from scipy import ndimage, signal
from torch import Tensor
from torch.nn import functional

from napari_dprior.networks.noise_meter import (
    BINS,
    BLOCK,
    NoiseMeter,
    block_spectra,
    describe_blocks,
)
from napari_dprior.simulation import detectors
from napari_dprior.simulation.corpus import Corpus
from napari_dprior.simulation.kernels import Array, log_uniform
from napari_dprior.training.loop import Run, fit
from recipes import planes, processing
from recipes.scenarios import any_kernel, scenario

_SCENES, _EXPOSURES, _BATCH = 100, 4, 256
# Noise under this share of its own level no longer matters.
_NEGLIGIBLE = 0.004


def noise_examples(rng: np.random.Generator, corpus: Corpus) -> Tensor:
    """Return rows of features, the logarithm of the noise's spectrum, and a flag for processing."""
    rows = []
    for _ in range(_SCENES):
        light, is_bright = _light(rng, corpus)
        for _ in range(_EXPOSURES):
            is_processed = rng.random() < (0.25 if is_bright else 0.55)
            seen, clean = _exposed(rng, light, is_bright, is_processed)
            # Either way round, since the transposed image is as likely.
            for plane, noise in ((seen, seen - clean), (seen.T, (seen - clean).T)):
                if (features := describe_blocks(plane)) is not None:
                    label = features.new_tensor([is_processed])
                    rows.append(torch.cat([features, _log_spectrum(noise).flatten(), label]))
    return torch.stack(rows).half()


def _light(rng: np.random.Generator, corpus: Corpus) -> tuple[Array, bool]:
    """Return a blurred scene, and whether it should be exposed well.

    Blurred print and grain look like filtered noise, if little real noise lies over them.
    """
    side, kernel = int(rng.choice([64, 96, 128, 160, 224])), any_kernel(rng, 0.1)[1]
    if (draw := rng.random()) < 0.16:
        problem = planes.clear_shake if draw < 0.1 else planes.small_print
        return problem(rng, corpus, max(side, 128)).image.clean.clip(0), True
    light = scenario(rng, corpus, kernel, side, processed=0).clean
    if draw < 0.24:
        grain = rng.standard_normal(light.shape, np.float32) * log_uniform(rng, 0.01, 0.15)
        light = light + signal.fftconvolve(grain, kernel, "same")
    elif draw < 0.28:
        grain = rng.random(light.shape, np.float32) ** log_uniform(rng, 1, 100)
        light = ndimage.gaussian_filter(grain, log_uniform(rng, 0.7, 5))
        light = (light - light.min()) / np.ptp(light)
    elif draw < 0.48:  # A plane of a stack is hazy.
        haze = ndimage.gaussian_filter(light, log_uniform(rng, 3, 15))
        light = light + (haze - light) * rng.uniform(0.3, 0.95)
    return np.asarray(light.clip(0), np.float32), draw < 0.26 or draw > 0.9


def _exposed(
    rng: np.random.Generator, light: Array, is_bright: bool, is_processed: bool
) -> tuple[Tensor, Tensor]:
    """Return an image at unit contrast, and the same without its noise."""
    if not is_bright or rng.random() < 0.25:
        photons = log_uniform(rng, 1000 if is_bright else 4, 20000 if is_bright else 8000)
        seen = detectors.counted(rng, light, photons).values
    elif is_processed or rng.random() < 0.6:
        seen = detectors.bright(rng, light).values
    else:
        seen = light + log_uniform(rng, 1e-6, 2e-3) * rng.standard_normal(light.shape, np.float32)
    if is_bright and rng.random() < 0.5:
        seen = (255 * seen.clip(0, max(1, light.max()))).round() / 255
    seen, clean = processing.process(rng, seen, light) if is_processed else (seen, light)
    if rng.random() < 0.1:  # Saturated, or with the background cut off.
        shares = max(0, rng.uniform(-30, 50)), 100 - log_uniform(rng, 0.01, 5)
        seen, clean = (plane.clip(*np.percentile(seen, shares)) for plane in (seen, clean))
    low, high = np.percentile(seen, [0.1, 99.9])
    pair = torch.tensor((np.stack([seen, clean]) - low) / max(high - low, 1e-6)).float()
    return pair[0], pair[1]


def _log_spectrum(noise: Tensor) -> Tensor:
    spectrum = block_spectra(noise, BLOCK).mean(0)
    # Each block lost its mean, so the lowest frequencies are taken from the next.
    spectrum[:2, :2] = torch.cat([spectrum[2, :2], spectrum[:2, 2]]).mean()
    return (spectrum + 1e-13).log()


def train_noise_meter(
    training: Sequence[Tensor],
    validation: Sequence[Tensor],
    run: Run,
) -> Mapping[str, float]:
    """Train from scratch on `noise_examples`, and return the errors on held-out ones."""
    torch.manual_seed(run.seed)
    network, bank, held_out = NoiseMeter(), torch.cat(list(training)), torch.cat(list(validation))
    # A restoration passes the low frequencies, so their noise matters most.
    emphasis = 1 / (3 + torch.arange(BINS * 1.0).hypot(torch.arange(BINS * 1.0)[:, None])) ** 1.5

    def errors(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        features, true, flags = rows.float().tensor_split([-1 - BINS**2, -1], 1)
        true, (found, logits) = true.unflatten(1, (BINS, BINS)), network(features)
        floor = true[:, :1, :1] + math.log(_NEGLIGIBLE)
        misfits = (found.logaddexp(floor) - true.logaddexp(floor)).abs()
        return (misfits * emphasis).sum((1, 2)) / emphasis.sum(), logits, flags[:, 0]

    def loss(rng: np.random.Generator) -> Tensor:
        misfits, logits, flags = errors(
            bank[torch.from_numpy(rng.integers(len(bank), size=_BATCH))]
        )
        surprise = functional.binary_cross_entropy_with_logits(logits, flags)
        return (misfits * (0.3 + flags)).mean() + 0.3 * surprise

    @torch.no_grad()
    def validate() -> dict[str, float]:
        misfits, logits, flags = errors(held_out)
        return {
            "error_db": 10 / math.log(10) * misfits[flags > 0].mean().item(),
            "accuracy": ((logits > 0) == (flags > 0)).float().mean().item(),
        }

    return fit(network, [loss], validate, run, 1e-3)
