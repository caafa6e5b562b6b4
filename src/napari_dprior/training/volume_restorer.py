"""Train the 3D restorer on both stages of simulated restorations."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from napari_dprior.networks.execution import half_precision
from napari_dprior.networks.volume_restorer import VolumeRestorer
from napari_dprior.training.loop import Run, fit
from napari_dprior.training.trials import STACK, Example, patches

_PATCH, _BATCH = (20, 40, 40), 6
# The share of the loss that is taken on square roots, which lets faint structure count.
_FAINT_SHARE = 0.3
_CPU = torch.device("cpu")


def train_volume_restorer(
    network: VolumeRestorer,
    training: Sequence[Sequence[Example]],
    validation: Sequence[Sequence[Example]],
    run: Run,
) -> Mapping[str, float]:
    """Train on the stages of each stack, and return the decibels won over the best iterate."""
    # Each stack's own error is its unit, so that the mean is nearly one of decibels.
    units = [_least_errors(stages[0].volumes.float()) for stages in training]

    # The cases of the first round have no second stage.
    validation = [stages for stages in validation if len(stages) == len(validation[-1])]

    def loss(rng: np.random.Generator) -> Tensor:
        chosen = rng.integers(len(training), size=_BATCH)
        cuts = [patches(rng, [training[n][-(rng.random() < 0.65)]], _PATCH) for n in chosen]
        volumes, traits, truth = map(torch.cat, zip(*cuts, strict=True))
        with half_precision(_CPU):
            estimates = network(volumes, traits)
        relative = _errors(estimates, truth) / torch.stack([units[n] for n in chosen])
        linear, faint = (relative + 0.25).log().mean(0)
        return linear.lerp(faint, _FAINT_SHARE)

    @torch.no_grad()
    def validate() -> dict[str, float]:
        gains = []
        for stages in validation:
            volumes, traits, truth = patches(np.random.default_rng(0), stages, STACK)
            with half_precision(_CPU):
                errors = _errors(network(volumes, traits), truth)[:, 0]
            gains.append(10 * (_least_errors(stages[0].volumes.float())[0] / errors).log10())
        means = torch.stack(gains).mean(0).tolist()
        return {f"stage_{number}_db": gain for number, gain in enumerate(means, 1)}

    return fit(network, [loss], validate, run, 4e-3)


def _least_errors(volumes: Tensor) -> Tensor:
    return _errors(volumes[:3], volumes[-1:]).amin(0)


def _errors(estimates: Tensor, truth: Tensor) -> Tensor:
    """Return ``(batch, 2)``, for the values and for their roots, without the very rim."""
    roots = [
        (values.clamp(min=0) + 2).sqrt() + values.clamp(max=0) / 3 for values in (estimates, truth)
    ]
    errors = torch.stack([estimates - truth, roots[0] - roots[1]], 1)
    return errors[..., 1:-1, 2:-2, 2:-2].square().mean((2, 3, 4)) + 1e-4
