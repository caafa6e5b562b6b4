"""Train the restorer through the stages that use it."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from napari_dprior.networks.execution import half_precision
from napari_dprior.networks.restorer import Restorer
from napari_dprior.operators.fourier import shape_of, transfer
from napari_dprior.operators.planes import UniformBlur
from napari_dprior.restoration.stages import (
    classical_start,
    first_guess,
    learned_stages,
    unclip_highlights,
)
from napari_dprior.sensor import filters
from napari_dprior.sensor.noise import NOISE_FLOOR, Noise, NoiseField, colour_of
from napari_dprior.sensor.observation import Observation
from napari_dprior.simulation.bank import Bank
from napari_dprior.simulation.exposure import Dice, Exposure, expose
from napari_dprior.training.loop import Run, fit
from recipes.kernel_error import mistaken_pair, shift_onto

_RATE = 1.5e-3
_STAGE_WEIGHTS = (0.04, 0.04, 0.08, 1.0)
_BORDER = 3
_VALIDATION_BATCHES = 4
# An error in the light of a neighbourhood counts this many times more, since users measure sums.
_FLUX_WEIGHT = 2.0
_CUT = 0.08


class _Shape(NamedTuple):
    batch: int
    side: int
    kernel: int
    is_cut: bool = False
    """Whether a background was subtracted."""
    has_lamps: bool = False
    """Whether saturated places start from Richardson-Lucy's estimate."""


_SMALL, _LARGE = _Shape(96, 80, 33), _Shape(40, 128, 65)
_SHAPES = (_SMALL, _LARGE, _SMALL._replace(is_cut=True), _SMALL, _LARGE._replace(has_lamps=True))


def train_restorer(bank: Bank, held_out: Bank, run: Run, scale: float = 1) -> Mapping[str, float]:
    """Train from scratch, on batches that are `scale` times the usual size."""
    torch.manual_seed(run.seed)
    network = Restorer()
    for stage in network.stages:
        stage.get_parameter("out.weight").data *= 0.1
    for parameter in network.schedule[-1].parameters():
        parameter.data *= 0.1
    shapes = [shape._replace(batch=max(2, round(scale * shape.batch))) for shape in _SHAPES]
    weights, checked = (
        torch.tensor(_STAGE_WEIGHTS, device=run.device),
        held_out.fitting(_LARGE.kernel),
    )

    def loss(bank: Bank, shape: _Shape, _: np.random.Generator) -> Tensor:
        # Nearly decibels, but patches that are already clean do not crowd out the rest.
        return 12 * (_errors(network, bank, shape)[1:] + 3e-5).pow(0.1).mean(1) @ weights

    @torch.no_grad()
    def validate() -> dict[str, float]:
        batches = [_errors(network, checked, shapes[1]) for _ in range(_VALIDATION_BATCHES)]
        errors = torch.cat(batches, 1) + 3e-5
        return {"gain_over_tv_db": (10 * (errors[0] / errors[-1]).log10()).mean().item()}

    losses = [functools.partial(loss, bank.fitting(shape.kernel), shape) for shape in shapes]
    return fit(network, losses, validate, run, _RATE)


def _errors(network: Restorer, bank: Bank, shape: _Shape) -> Tensor:
    """Return ``(1 + stages, batch)`` mean squared errors; total variation's come first."""
    drawn = bank.draw(shape.batch, shape.side)
    dice, periods = Dice(drawn.scene), shape_of(drawn.scene)
    kernel_error = dice.uniform(-0.12, 1).clamp(min=0)
    true, guess = mistaken_pair(drawn.kernel, kernel_error)
    taken = _as_part_of_an_image(expose(drawn._replace(kernel=true), for_estimate=False))
    otf = transfer(guess, periods)
    # A blind result has no origin, so a shift is no mistake.
    otf = otf * torch.exp(-1j * torch.add(*shift_onto(transfer(true, periods), otf)))
    observed = Observation(taken.seen, taken.unsaturated, torch.ones_like(taken.seen))
    blur, noise, least = UniformBlur(otf, periods), reported_noise(taken), -torch.inf
    if shape.is_cut:
        values, least = taken.seen.clamp(min=_CUT), _CUT
        observed = replace(observed, values=values, floor=_CUT, noise=Noise(0.03**2))
    start = first_guess(observed, blur)
    if shape.has_lamps:
        near = filters.box_maximum(observed.saturated, shape.kernel // 2) > 0
        start = torch.where(near, unclip_highlights(observed, blur, lambda: None), start)
    start = classical_start(observed, blur, start, noise, kernel_error.flatten())
    with half_precision(start.device):
        later = learned_stages(network, observed, blur, start, noise, kernel_error.flatten())
        stages = torch.stack([start, *later])
    error = stages.minimum(taken.white).clamp(min=least) - taken.sharp.clamp(min=least)
    error = (error * taken.emphasis)[..., _BORDER:-_BORDER, _BORDER:-_BORDER]
    flux = error.unfold(-2, 12, 6).mean(-1).unfold(-1, 12, 6).mean(-1)
    return error.square().mean((2, 3, 4)) + _FLUX_WEIGHT * flux.square().mean((2, 3, 4))


def _as_part_of_an_image(taken: Exposure) -> Exposure:
    """Give patches less than the whole image's contrast. Pages are inverted, as they are in use."""
    dice = Dice(taken.seen)
    is_whole = taken.unsaturated.amin((2, 3), True) > 0
    gain = dice.log_uniform(0.25, 1.3).where(is_whole & dice.chance(0.6), 1)
    offset = (1 - gain).clamp(min=0) * dice.uniform() * dice.chance(0.4)
    inverted = is_whole & (taken.seen.mean((2, 3), True) > 0.6) & dice.chance(0.7)
    signed, offset = gain.where(~inverted, -gain), offset + gain * inverted
    return taken._replace(
        seen=signed * taken.seen + offset,
        sharp=signed * taken.sharp + offset,
        noise=signed * taken.noise,
        deviation=gain * taken.deviation,
        white=(gain * taken.white + offset).where(~inverted, 1e3),
    )


def reported_noise(taken: Exposure) -> NoiseField:
    """Return the noise as a `Sensor` might measure it: a little wrong, at times in its colour."""
    dice = Dice(taken.seen)
    deviation = (taken.deviation * dice.normal(0.07).exp()).clamp(min=NOISE_FLOOR)
    # The solver knows one typical level for the whole image, not for the patch.
    typical = (deviation * dice.normal(0.15).exp()).square().mean((1, 2, 3)).sqrt()
    grain = taken.noise / deviation
    products = [(grain * grain.roll(1, axis)).mean((1, 2, 3)) for axis in (2, 3)]
    correlation = torch.stack(products, 1) / (grain.square().mean((1, 2, 3))[:, None] + 1e-9)
    # Noise that is correlated along both axes looks like the scene, and mostly goes unseen.
    seen = (correlation.amin(1) < 0.1) | dice.chance(0.25).flatten()
    return NoiseField(deviation, typical, colour_of(correlation.clamp(0, 0.6)) * seen[:, None])
