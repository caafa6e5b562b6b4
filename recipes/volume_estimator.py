"""Train the 3D estimator on the spectra of simulated stacks."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.estimation.volumes import spectra
from napari_dprior.networks.execution import half_precision
from napari_dprior.networks.volume_estimator import DIRECTIONS, VolumeEstimator, stated_input
from napari_dprior.optics import MODALITIES
from napari_dprior.psf import parameters
from napari_dprior.psf.microscope import Microscope
from napari_dprior.simulation.kernels import Array
from napari_dprior.training.loop import Run, fit
from recipes import microscopes, specimens, stacks

_MICROSCOPES, _STACKS_EACH = 25, 4
_UNBLURRED, _UNBLURRED_CLOUDS, _MISMATCHED = 0.07, 0.7, 0.25
# In depths of focus: a haze that has no end.
_ENDLESS = 40.0
_BATCH = 96


class Examples(NamedTuple):
    """A row for each stack."""

    maps: Tensor
    levels: Tensor
    otf: Tensor
    parameters: Tensor
    classes: Tensor
    """Whether it is blurred, and the numbers of its modality and its direction."""


@torch.no_grad()
def examples(
    rng: np.random.Generator, bank: Sequence[Array], unblurred: float = _UNBLURRED
) -> Examples:
    """Simulate stacks under a few microscopes. A share of them has no blur."""
    rows = []
    for _ in range(_MICROSCOPES):
        lens, depth = microscopes.random_microscope(rng, _MISMATCHED), _depth(rng)
        is_blurred = rng.random() > unblurred
        psfs = _psfs(rng, lens, depth) if is_blurred else torch.ones(1, 1, 1, 1)
        held = replace(lens, thickness=min(lens.thickness, _ENDLESS))
        labels = (
            spectra.round_otf(psfs[len(psfs) // 2]),
            torch.tensor([one.apart(held, parameters.ORIGIN) for one in parameters.ROUND]),
            torch.tensor(
                [
                    is_blurred,
                    MODALITIES.index(lens.modality),
                    DIRECTIONS.index(lens.direction * lens.varies_with_depth),
                ]
            ),
        )
        for _ in range(_STACKS_EACH):
            some = [bank[n] for n in rng.integers(len(bank), size=1 if is_blurred else 2)]
            sharp = max(some, key=specimens.detail) if some[1:] else some[0]
            side = spectra.TILE[1] if rng.random() < 0.8 else int(rng.integers(32, 80))
            stack = stacks.exposed(rng, specimens.varied(rng, sharp), psfs, (depth, side, side))
            maps, levels = spectra.spectra_of(stack.observed)
            rows.append((maps.half(), levels, *labels))
    return Examples(*map(torch.stack, zip(*rows, strict=True)))


def look_alikes(rng: np.random.Generator) -> Examples:
    """Simulate clouds, most with no blur. They teach that softness alone shows no PSF."""
    bank = [specimens.look_alike(rng, stacks.SPECIMEN_SHAPE) for _ in range(_MICROSCOPES)]
    return examples(rng, bank, _UNBLURRED_CLOUDS)


def _depth(rng: np.random.Generator) -> int:
    return int(rng.integers(36, 49) if rng.random() < 0.6 else rng.integers(5, 36))


def _psfs(rng: np.random.Generator, lens: Microscope, depth: int) -> Tensor:
    offsets = (-depth / 2, 0, depth / 2) if lens.varies_with_depth else (0,)
    frame = lens.frame((48, 80, 80) if rng.random() < 0.7 else (36, 56, 56))
    return torch.stack([lens.deeper(offset).psf(frame) for offset in offsets])


def train_volume_estimator(
    training: Sequence[Examples], validation: Sequence[Examples], run: Run
) -> Mapping[str, float]:
    """Train from scratch, and return the parts of the loss on the held-out stacks."""
    torch.manual_seed(run.seed)
    network = VolumeEstimator()
    taught, checked = (
        Examples(*map(torch.cat, zip(*part, strict=True))) for part in (training, validation)
    )

    def loss(rng: np.random.Generator) -> Tensor:
        rows = torch.from_numpy(rng.integers(len(taught.maps), size=_BATCH))
        batch = Examples(*(part[rows] for part in taught))
        parts = _losses(network.train(), _turned_over(batch) if rng.random() < 0.5 else batch)
        return parts["otf"] + parts["parameters"] + parts["blur"] + 0.2 * parts["classes"]

    @torch.no_grad()
    def validate() -> dict[str, float]:
        return {name: part.item() for name, part in _losses(network.eval(), checked).items()}

    return fit(network, [loss], validate, run, 2e-3)


def _losses(network: VolumeEstimator, batch: Examples) -> dict[str, Tensor]:
    is_blurred, modality, direction = batch.classes.T
    maps, blurred = batch.maps.float(), is_blurred > 0
    with half_precision(maps.device):
        reading = network(maps, batch.levels, _stated(batch), spectra.band_frequencies())
    mean, spread = reading.parameters(modality, direction)
    misfit = ((batch.parameters - mean) / spread.exp()).square()
    # Student's t, since a few microscopes are far from the rest.
    nats = (3 * (misfit / 5).log1p() + spread)[blurred].mean(0)
    sizes = [parameters.ROUND.index(one) for one in (parameters.CUTOFF, parameters.AXIAL)]
    classes = functional.cross_entropy(reading.modalities[blurred], modality[blurred])
    classes += functional.cross_entropy(reading.directions[blurred], direction[blurred])
    return {
        "otf": _otf_error(reading.otf, batch.otf, spectra.otf_weights(maps))[blurred].mean(),
        "parameters": 0.5 * nats.mean() + 0.1 * nats[sizes].mean(),
        "blur": functional.binary_cross_entropy_with_logits(reading.blur_logit, is_blurred.float()),
        "classes": classes,
    }


def _otf_error(found: Tensor, true: Tensor, weights: Tensor) -> Tensor:
    """Return the logarithm of a restoration's relative error, which is worse for too wide a PSF.

    No stack tells a gain of the PSF, or a shift along z, from one of the specimen.
    """
    weights = spectra.relative_weights(found, weights)
    shifts = torch.linspace(-3, 3, 25)[:, None] * spectra.band_frequencies()[1, :, 0]
    rows = (weights * true * found.conj()).sum(2)
    match = (rows @ torch.exp(2j * math.pi * shifts).T).real.amax(1).clamp(min=1e-6)
    own, other = ((weights * otf.abs().square()).sum((1, 2)) for otf in (found, true))
    gain = (match / own).detach().clamp(0.5, 2)
    error = other / gain**2 - 2 * match / gain + own
    return (error.clamp(min=0) + 0.02).log() + 0.3 * (match / own).log().square()


def _stated(batch: Examples) -> Tensor:
    """Return what a user might say of each microscope: its size, roughly or not at all."""
    count, sizes = len(batch.maps), (parameters.CUTOFF, parameters.AXIAL)
    logs = [
        math.log(one.of(parameters.ORIGIN))
        + one.spread * batch.parameters[:, parameters.ROUND.index(one)]
        for one in sizes
    ]
    is_known = (torch.rand(count, 1) < 0.45) & (torch.rand(count, 2) < 0.9)
    spreads = torch.where(torch.rand(count, 1) < 0.8, 0.05, 0.25).where(is_known, 1)
    modality = functional.one_hot(batch.classes[:, 1], len(MODALITIES))
    return stated_input(
        torch.stack(logs, 1) + spreads * torch.randn(count, 2),
        spreads,
        modality * (torch.rand(count, 1) < 0.35),
    )


def _turned_over(batch: Examples) -> Examples:
    classes, signs = batch.classes.clone(), torch.tensor(parameters.SIGNS_TURNED_OVER)
    classes[:, 2] = -classes[:, 2] % len(DIRECTIONS)
    maps = spectra.turned_over(batch.maps)
    return Examples(maps, batch.levels, batch.otf.conj(), batch.parameters * signs, classes)
