"""The classifier's first lesson: images as taken, sharp and blurred."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.estimation.planes.pyramid import MOST_NOISE
from napari_dprior.networks.classifier import STRIDE
from napari_dprior.sensor import filters
from napari_dprior.simulation.corpus import Corpus
from napari_dprior.simulation.kernels import Array, log_uniform
from napari_dprior.simulation.patches import PATCH
from napari_dprior.simulation.scenarios import Scenario, any_kernel, empty_field, scenario

# The area, in pixels, at which each kind is as much blurred as sharp. A lens in focus is sharp.
_BORDERLINE = {"none": 6, "lens": 45, "Gaussian": 28, "disc": 16, "drift": 3.5, "shake": 3.5}
_MICROGRAPHS = {"shake": 0.25, "none": 0.4}
_EMPTY = 0.08
# A scene that varies by this share of the noise, or by this much of unit contrast, half shows.
_HALF_SEEN, _FLAT = 0.4, 0.004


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
