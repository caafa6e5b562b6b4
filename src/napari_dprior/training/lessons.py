"""What the classifier is shown: images as taken, and the solver's estimates, right and wrong."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from napari_dprior.estimation.pyramid import MOST_NOISE
from napari_dprior.networks.classifier import STRIDE
from napari_dprior.operators import kernels as kernel_tools
from napari_dprior.operators.fourier import transfer
from napari_dprior.operators.uniform import UniformBlur
from napari_dprior.sensor import filters
from napari_dprior.simulation.corpus import Corpus
from napari_dprior.simulation.kernels import Array, log_uniform
from napari_dprior.simulation.mistakes import aligned, mistaken_pair
from napari_dprior.simulation.patches import PATCH
from napari_dprior.simulation.scenarios import Scenario, any_kernel, empty_field, scenario
from napari_dprior.training.previews import previews, signal_gain

RIVALS = 4
_SIDE = 96
_MIDDLE = slice((_SIDE - PATCH) // 2, (_SIDE + PATCH) // 2)
_INNER = ..., _MIDDLE, _MIDDLE
# The area, in pixels, at which each kind is as much blurred as sharp. A lens in focus is sharp.
_BORDERLINE = {"none": 6, "lens": 45, "Gaussian": 28, "disc": 16, "drift": 3.5, "shake": 3.5}
_MICROGRAPHS = {"shake": 0.25, "none": 0.4}
_EMPTY = 0.08
# A scene that varies by this share of the noise, or by this much of unit contrast, half shows.
_HALF_SEEN, _FLAT = 0.4, 0.004
_NO_BLUR = np.ones((1, 1), np.float32)


@dataclass(frozen=True)
class _Blur:
    kind: str
    kernel: Array
    area: float

    @property
    def blurriness(self) -> float:
        """A soft label, so that the logit goes on rising with the blur."""
        return float(1 / (1 + (_BORDERLINE[self.kind] / self.area) ** 3))


def _visibility(seen: Scenario) -> Tensor:
    """Return, from 0 to 1, how far the scene about each cell of the C9 map shows in the noise."""
    clean = torch.tensor(seen.clean, dtype=torch.float32)[None, None]
    detail = functional.avg_pool2d((clean - filters.box_mean(clean, STRIDE)).square(), STRIDE)
    signal = filters.box_mean(detail, 1)
    return signal / (signal + (_HALF_SEEN * seen.noise) ** 2 + _FLAT**2)


class Lessons:
    """Draws ``(..., 1, PATCH, PATCH)`` batches."""

    def __init__(self, corpus: Corpus, seed: int, kernels: int) -> None:
        rng = np.random.default_rng(seed)
        self._corpus = corpus
        drawn = (any_kernel(rng, shaken=0.2) for _ in range(kernels))
        blurs = [_Blur(kind, k, 1 / float((k * k).sum())) for kind, k in drawn if len(k) < 64]
        self._blurs = sorted(blurs, key=lambda blur: blur.area)
        self._sharp = [blur for blur in blurs if blur.blurriness < 0.5]
        self._blurred = [blur for blur in blurs if blur.blurriness >= 0.5]

    def images(self, rng: np.random.Generator, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return images, their blurriness, and that of each cell, which is ½ if it is empty."""
        patches, labels, cells = [], [], []
        for number in range(count):
            pool = self._blurred if number % 2 else self._sharp
            blur = pool[rng.integers(len(pool))]
            # In a photograph, the softness that a microscope has in focus is a fault.
            soft = blur.blurriness < 0.5 and blur.area > _BORDERLINE["none"]
            share = 1 if soft else _MICROGRAPHS.get(blur.kind, 0.6)
            if rng.random() < _EMPTY:
                seen, label = empty_field(rng, PATCH), 0.5
            else:
                seen = scenario(rng, self._corpus, blur.kernel, PATCH, micrographs=share)
                label = blur.blurriness
            gain = min(1, MOST_NOISE / (seen.noise + 1e-6)) * log_uniform(rng, 0.4, 1.5)
            patch = gain * seen.seen * (-1 if rng.random() < 0.1 else 1)
            if rng.random() < 0.1:  # Hot pixels are no sign of sharpness.
                patch[tuple(rng.integers(PATCH, size=(2, 3)))] += rng.normal(0, 0.3, 3)
            patches.append(torch.from_numpy(patch - patch.mean()).float())
            labels.append(label)
            cells.append(0.5 + (label - 0.5) * _visibility(seen))
        return torch.stack(patches)[:, None], torch.tensor(labels), torch.cat(cells)

    def estimates(self, rng: np.random.Generator, count: int) -> tuple[Tensor, Tensor]:
        """Return ``(count, RIVALS, ...)`` estimates, and ``(count, 1, ...)`` truths."""
        estimates, truths = zip(*(self._contest(rng) for _ in range(count)), strict=True)
        return torch.stack(estimates), torch.stack(truths)

    def _contest(self, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        place = int(rng.integers(len(self._blurs)))
        blur, shape = self._blurs[place], (_SIDE, _SIDE)
        share = _MICROGRAPHS.get(blur.kind, 0.75)
        seen = scenario(rng, self._corpus, blur.kernel, _SIDE, micrographs=share, periodic=True)
        guesses = [blur.kernel, *(self._rival(rng, place) for _ in range(RIVALS - 1))]
        otfs = torch.stack([transfer(torch.from_numpy(k), shape) for k in guesses])[:, None]
        values, sharp = (torch.from_numpy(plane)[None, None] for plane in (seen.seen, seen.sharp))
        gain, mean = signal_gain(values[_INNER], seen.noise), values[_INNER].mean()
        noise = gain * seen.noise * log_uniform(rng, 0.55, 1.3)
        blurs = UniformBlur(aligned(otfs, otfs[:1], _SIDE), shape)
        found = previews(gain * (values - mean), blurs, noise)
        contrast = log_uniform(rng, 0.4, 1.8)
        return contrast * found[_INNER], (contrast * gain * (sharp - mean))[_INNER]

    def _rival(self, rng: np.random.Generator, place: int) -> Array:
        """Return none, a mistaken or rescaled copy, or another kernel of about the same area."""
        true, draw = self._blurs[place].kernel, rng.random()
        if draw < 0.15 and len(true) > 1:
            return _NO_BLUR
        if draw > 0.55 or len(true) == 1:
            near = rng.normal(place, 0.17 * len(self._blurs), 24).astype(int)
            others = (self._blurs[n].kernel for n in near if 0 <= n < len(self._blurs))
            return next((k for k in others if len(k) > 1), self._blurs[-1].kernel)
        if draw < 0.28:
            return mistaken_pair(rng, true, rng.uniform(0.7, 1.5))[1]
        if draw < 0.38:  # The scene's own softness was taken for blur.
            guess = ndimage.gaussian_filter(np.pad(true, 5), log_uniform(rng, 0.7, 2.5))
            return np.asarray(guess / guess.sum(), np.float32)
        factor = log_uniform(rng, 0.5, 1.6)
        size = min(_SIDE - 1, int(factor * len(true)) + 2) | 1
        return kernel_tools.magnified(torch.from_numpy(true), factor, size).numpy()
