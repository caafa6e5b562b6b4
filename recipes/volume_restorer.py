"""Train the unrolled 3D solver and its network together."""

import collections
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.networks.execution import half_precision
from napari_dprior.networks.volume_restorer import VolumeRestorer
from napari_dprior.operators.volume import VolumeBlur, margins
from napari_dprior.progress import Monitor
from napari_dprior.restoration.unrolled import solve_volume
from napari_dprior.simulation.kernels import Array, log_uniform
from napari_dprior.simulation.phantoms import Grid
from napari_dprior.training.loop import Run, fit
from recipes import microscopes, specimens, stacks

_STACK, _MAX_MARGINS = (34, 64, 64), (20, 16, 16)
_PATCH, _BATCH = (20, 40, 40), 6
# A step through the solver is dear, so the network alone takes so many more on recent solutions.
_REPLAYS, _REMEMBERED = 7, 1000
_VALIDATION_STACKS = 24
# The loss is on the values; on their roots, which lets faint structure count; and on local sums.
_SHARES = (0.62, 0.23, 0.15)
# Of the solver's own error, which steadies it while the network is young.
_SOLVER_SHARE = 0.15
# Bright points are the hardest, so this share of the stacks has fresh ones.
_POINTS = 0.15
_CPU = torch.device("cpu")


class _Example(NamedTuple):
    volumes: Tensor
    """Those of a `Solution`, and then the true specimen."""
    traits: Tensor


def train_volume_restorer(
    training: Sequence[Array], validation: Sequence[Array], run: Run
) -> Mapping[str, float]:
    """Train on stacks of these specimens. Return the gains in dB, without and with the network."""
    torch.manual_seed(run.seed)
    network = VolumeRestorer()
    recent: collections.deque[tuple[_Example, Tensor]] = collections.deque(maxlen=_REMEMBERED)

    def errors_of(volumes: Tensor, traits: Tensor) -> Tensor:
        with half_precision(_CPU):
            estimates = network(volumes[:, :-1], traits[:, None].expand(-1, volumes.shape[2], -1))
        return _errors(estimates, volumes[:, -1])

    def end_to_end(rng: np.random.Generator) -> Tensor:
        volumes, traits = _solved(rng, training, network)
        errors = errors_of(volumes[None], traits[None])[0]
        recent.append((_Example(volumes.detach().clamp(-6e4, 6e4).half(), traits), errors.detach()))
        both = errors.log().lerp(_errors(volumes[2:3], volumes[-1:])[0].log(), _SOLVER_SHARE)
        return both @ torch.tensor(_SHARES) / 2

    def replay(rng: np.random.Generator) -> Tensor:
        if not recent:
            return end_to_end(rng)
        examples, units = zip(
            *(recent[n] for n in rng.integers(len(recent), size=_BATCH)), strict=True
        )
        volumes = torch.stack([_patch(rng, example.volumes) for example in examples])
        errors = errors_of(volumes, torch.stack([example.traits for example in examples]))
        # Each stack's own error is its unit, so that the mean is nearly one of decibels.
        return (errors / torch.stack(units) + 0.3).log().mean(0) @ torch.tensor(_SHARES)

    @torch.no_grad()
    def validate() -> dict[str, float]:
        gains = []
        for number in range(_VALIDATION_STACKS):
            volumes, traits = _solved(np.random.default_rng([9, number]), validation, network)
            solver, stack = _errors(volumes[2:4], volumes[-1:])[:, 0]
            gains.append(
                stack / torch.stack([solver, errors_of(volumes[None], traits[None])[0, 0]])
            )
        solver_db, network_db = (10 * torch.stack(gains).log10()).mean(0).tolist()
        return {"solver_db": solver_db, "network_db": network_db}

    return fit(network, [end_to_end, *[replay] * _REPLAYS], validate, run, 3e-3)


def _solved(rng: np.random.Generator, bank: Sequence[Array], network: VolumeRestorer) -> _Example:
    """Simulate a stack, and run the solver on it with the true PSF or a slightly wrong one."""
    true, kernel_error = microscopes.random_microscope(rng), float(rng.random() < 0.3)
    psf = true.psf(true.frame((48, 80, 80) if rng.random() < 0.5 else _STACK))
    sharp = bank[int(rng.integers(len(bank)))]
    if rng.random() < _POINTS:
        sharp = specimens.points(rng, Grid(sharp.shape, rng.uniform(1, 3)))
    sharp = specimens.varied(rng, sharp)
    stack = stacks.exposed(rng, sharp, psf, _STACK)
    if kernel_error:
        psf = microscopes.mistaken(rng, true, log_uniform(rng, 0.15, 0.6)).psf(tuple(psf.shape))
    blur = VolumeBlur(psf, _STACK, tuple(map(min, margins(psf), _MAX_MARGINS)))
    volumes, traits, _, noise = solve_volume(stack.observed, blur, network, Monitor(), kernel_error)
    truth = stack.truth / noise
    # Haze from beyond the stack decides its mean, which is therefore not asked for.
    truth += (volumes[2].detach() - truth)[2:-2, 3:-3, 3:-3].mean()
    return _Example(torch.cat([volumes, truth[None]]), traits[0])


def _patch(rng: np.random.Generator, volumes: Tensor) -> Tensor:
    starts = rng.integers(np.subtract(_STACK, _PATCH) + 1)
    patch = volumes[:, *(slice(at, at + side) for at, side in zip(starts, _PATCH, strict=True))]
    patch = patch.flip([axis for axis in (1, 2, 3) if rng.random() < 0.5])
    return (patch.mT if rng.random() < 0.5 else patch).float()


def _errors(estimates: Tensor, truth: Tensor) -> Tensor:
    """Return ``(batch, 3)``, as `_SHARES` lists them, without the very rim."""
    estimates, truth = (values[..., 1:-1, 2:-2, 2:-2] for values in (estimates, truth))
    roots = [(v.clamp(min=0) + 2).sqrt() + v.clamp(max=0) / 3 for v in (estimates, truth)]
    found, true = (functional.avg_pool3d(v, 4, 4).unsqueeze(1) for v in (estimates, truth))
    found, true = (functional.avg_pool3d(v, 2, 1)[:, 0] for v in (found, true))
    errors = estimates - truth, roots[0] - roots[1], (found - true) / (true.clamp(min=0) + 1).sqrt()
    return torch.stack([error.square().mean((1, 2, 3)) for error in errors], 1) + 1e-4
