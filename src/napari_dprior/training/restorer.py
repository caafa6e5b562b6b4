"""Train the restorer through the stages that use it."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from napari_dprior.blur.fourier import transfer
from napari_dprior.blur.uniform import UniformBlur
from napari_dprior.networks.execution import half_precision
from napari_dprior.networks.restorer import Restorer
from napari_dprior.restoration.stages import learned_stages, total_variation, variation_weight
from napari_dprior.sensor.canvas import Canvas
from napari_dprior.training.drawings import drawing
from napari_dprior.training.kernels import Array, random_kernel
from napari_dprior.training.loop import fit
from napari_dprior.training.mistakes import aligned, mistaken_pair
from napari_dprior.training.patches import SharpImages

_STAGE_WEIGHTS = (0.15, 0.15, 1.0)
_BORDER = 3
_KERNELS = 8000


class _Problems:
    """Periodically blurred, noisy patches, each with a more or less mistaken kernel."""

    def __init__(self, images: SharpImages, seed: int, kernels: int) -> None:
        rng = np.random.default_rng(seed)
        self._images = images
        self._drawings = SharpImages([drawing(rng) for _ in range(40)], [1.0] * 40)
        self._kernels = []
        for _ in range(kernels):
            doubt = max(0.0, rng.uniform(-0.12, 1))
            size = int(rng.uniform(3, 29) if rng.random() < 0.85 else rng.uniform(29, 55)) | 1
            pair = mistaken_pair(rng, random_kernel(rng, size), doubt)
            self._kernels.append((*map(torch.from_numpy, pair), doubt))

    def errors(self, network: Restorer, rng: np.random.Generator) -> Tensor:
        """Return ``(1 + stages, batch)`` mean squared errors; total variation's come first."""
        side, count = (64, 6) if rng.random() < 0.7 else (96, 3)
        shape = (side, side)
        drawn = (self._kernels[i] for i in rng.integers(len(self._kernels), size=200))
        chosen = [entry for entry in drawn if len(entry[0]) < 0.75 * side][:count]
        true, guess = (
            torch.stack([transfer(e[i], shape) for e in chosen])[:, None] for i in (0, 1)
        )
        doubt = torch.tensor([entry[2] for entry in chosen])
        sharp = torch.from_numpy(np.stack([self._patch(rng, side) for _ in chosen]))[:, None]
        clean = UniformBlur(true, shape).forward(sharp)
        noisy = np.stack([_add_noise(rng, plane[0].numpy()) for plane in clean], 1)
        blurred, noise_map = torch.from_numpy(noisy)[:, :, None]
        # The solver knows one noise level for the whole image, not for the patch.
        noise = noise_map.mean((1, 2, 3)) * float(np.exp(rng.normal(0, 0.15)))
        known = torch.ones_like(blurred)
        canvas = Canvas(blurred, known, known)
        blur = UniformBlur(aligned(guess, true, side), shape)
        weight = variation_weight(noise, doubt).view(-1, 1, 1, 1) * rng.uniform(0.7, 1.4)
        start = total_variation(canvas, blur, blurred, weight, int(rng.integers(5, 14)))
        with half_precision(blurred.device):
            stages = list(learned_stages(network, canvas, blur, start, noise_map, noise, doubt))
        error = torch.stack([start, *stages]) - sharp
        return error[..., _BORDER:-_BORDER, _BORDER:-_BORDER].square().mean((2, 3, 4))

    def _patch(self, rng: np.random.Generator, side: int) -> Array:
        source = self._drawings if rng.random() < 0.1 else self._images
        patch = source.crop(rng, rng.choice(3, p=(0.7, 0.2, 0.1)), side) * rng.uniform(0.7, 1.4)
        if rng.random() < 0.04:  # Lamps, far brighter than the rest of the scene.
            lamps = (rng.random(patch.shape) < 6e-4) * rng.uniform(5, 30)
            patch = patch + ndimage.gaussian_filter(lamps, rng.uniform(0.7, 2))
        return np.asarray(-patch if rng.random() < 0.15 else patch, np.float32)


def _add_noise(rng: np.random.Generator, clean: Array) -> Array:
    """Return the noisy patch, and a rough map of its noise."""
    level = np.exp(rng.uniform(np.log(0.001), np.log(0.05 if rng.random() < 0.5 else 0.02)))
    deviation = np.full(clean.shape, level)
    if rng.random() < 0.4:  # Shot noise.
        deviation *= np.sqrt(rng.uniform(0.1, 0.8) + rng.uniform(0.5, 3) * (clean - clean.min()))
    grain = rng.standard_normal(clean.shape)
    if rng.random() < 0.15:  # Demosaicing and compression correlate noise.
        grain = 0.6 * grain + 2 * ndimage.gaussian_filter(grain[::-1], rng.uniform(0.6, 1.2))
    guess = deviation * np.exp(rng.normal(0, 0.1))
    return np.stack([clean + deviation * grain, guess]).astype(np.float32)


def train_restorer(
    training: SharpImages,
    validation: SharpImages,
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
    problems, held_out = _Problems(training, seed, _KERNELS), _Problems(validation, seed + 1, 200)

    def loss(rng: np.random.Generator) -> Tensor:
        errors = problems.errors(network, rng)[1:]
        return 30 * (errors + 1e-6).sqrt().mean(1) @ torch.tensor(_STAGE_WEIGHTS)

    @torch.no_grad()
    def validate() -> dict[str, float]:
        rng = np.random.default_rng(seed)
        errors = torch.cat([held_out.errors(network, rng) for _ in range(20)], 1)
        return {"validation_gain_db": (10 * (errors[0] / errors[-1]).log10()).mean().item()}

    return fit(network, loss, validate, output, steps=steps, rate=1.5e-3, seed=seed, resume=resume)
