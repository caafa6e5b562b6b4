"""Train the gain predictor on the estimator's own kernels, through the real restorer."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.estimation.planes.inference import coarser, rescaled
from napari_dprior.estimation.planes.looks import Finding, Looks
from napari_dprior.networks.estimator import KINDS, SOFTNESSES, GainPredictor, predictor_inputs
from napari_dprior.networks.weight_files import Networks
from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import irfft, rfft, shape_of, transfer
from napari_dprior.operators.planes import UniformBlur
from napari_dprior.restoration import stages
from napari_dprior.restoration.plane import ESTIMATED_ERROR
from napari_dprior.sensor.observation import Observation
from napari_dprior.simulation.bank import Bank, Draw
from napari_dprior.simulation.exposure import Dice, Exposure, expose, smoothed
from napari_dprior.training.classifier import dimmed
from napari_dprior.training.loop import Run, fit
from recipes.estimator import HARM_DB, Shape, helped, stated_optics
from recipes.kernel_error import shift_onto
from recipes.restorer import reported_noise

_SMALL = Shape(12, 144, 128, 29, (0, 0, 0), helped=True)
_LARGE = Shape(5, 240, 216, 45, (2, 2, 1, 1, 0, 0, 0))
SHAPES = (_SMALL, _SMALL._replace(levels=(1, 1, 0, 0, 0), helped=False), _SMALL, _LARGE)
# Objects on a dark field have no fine detail that would show their own softness. They fill under
# this share of the field. So many of them are soft, and so many under an oversampled lens.
_SPARSE, _SOFT_SHARE, _FINE_SHARE = 0.25, 0.35, 0.9
# Of the scenes that get no blur, beside those that have none in the bank.
_SHARP_SHARE = 0.08
# In cycles a pixel.
_OVERSAMPLED = 0.22
# No restoration gets its error under this share of the scene's variance.
_MIN_ERROR = 1e-3
_BATCH, _RATE = 256, 1.4e-3


class Trials(NamedTuple):
    """A row for each simulated image."""

    inputs: Tensor
    gains: Tensor
    is_sharp: Tensor


@torch.no_grad()
def trials(networks: Networks, bank: Bank, shape: Shape) -> Trials:
    """Estimate the blurs of a batch, and restore it with each of the `SOFTNESSES` left in."""
    drawn = bank.draw(shape.batch, shape.scene, _SHARP_SHARE)
    dice = Dice(drawn.scene)
    light = drawn.scene - drawn.scene.amin((2, 3), True)
    is_sparse = light.mean((2, 3), True).square() < _SPARSE * light.square().mean((2, 3), True)
    softness = dice.uniform(0.4, 1.7) * dice.chance(_SOFT_SHARE)
    # Where the pixels are fine for the lens, they are fine for a bead too.
    cutoff = drawn.cutoff.view(-1, 1, 1, 1)
    is_fine = (cutoff > 0) & (cutoff < _OVERSAMPLED) & dice.chance(_FINE_SHARE)
    softness = torch.where(is_fine, dice.uniform(0.15, 0.4) / cutoff, softness)
    softness = softness * (drawn.is_specimen & is_sparse)
    drawn = drawn._replace(scene=smoothed(drawn.scene, softness).clamp(min=0))
    taken = expose(drawn, for_estimate=True)
    found = _searched(networks, drawn, dimmed(taken), shape)
    true = transfer(drawn.kernel, shape_of(taken.seen))
    moved = torch.exp(-1j * torch.add(*shift_onto(true, torch.ones_like(true))))
    errors = [_error(irfft(rfft(taken.seen) * moved.conj(), shape_of(taken.seen)), taken)]
    observed = Observation(taken.seen, taken.unsaturated, torch.ones_like(taken.seen))
    noise = reported_noise(taken)
    for width in SOFTNESSES:
        otf = transfer(kernels.narrowed(found.cautious, width)[:, None], observed.shape)
        blur = UniformBlur(otf * torch.exp(-1j * torch.add(*shift_onto(true, otf))), observed.shape)
        start = stages.first_guess(observed, blur)
        latent = stages.restore_plane(
            networks.restorer, observed, blur, start, noise, ESTIMATED_ERROR, lambda: None
        )
        errors.append(_error(latent, taken))
    gains = 10 * (errors[0] / torch.stack(errors[1:])).log10().T
    return Trials(predictor_inputs(found.opinion, found.cautious), gains, drawn.kind == 0)


def _searched(networks: Networks, drawn: Draw, taken: Exposure, shape: Shape) -> Finding:
    margin, optics = (shape.scene - shape.image) // 2, stated_optics(drawn)
    whole = Observation(taken.seen, taken.unsaturated, torch.ones_like(taken.seen))
    pyramid = [whole.cropped(lambda planes: planes[..., margin:-margin, margin:-margin])]
    for _ in range(level := shape.levels[0]):
        pyramid.append(coarser(pyramid[-1]))
    looks = [
        Looks(networks.estimator, observed, number, optics, lambda: None, shape.batch)
        for number, observed in enumerate(pyramid)
    ]
    kernel, found = looks[level].first(shape.kernel >> level | 1), []
    if shape.helped:
        is_motion = drawn.kind >= KINDS.index("drift")
        kernel = helped(kernel[:, None], drawn.kernel, is_motion)[:, 0]
    for number in shape.levels:
        if number < level:
            kernel, level = rescaled(kernel[:, None], 2, shape.kernel >> number | 1)[:, 0], number
        found.append(looks[level].again(kernel))
        kernel = found[-1].likeliest
    return Finding.mean(found[-2:])


def _error(image: Tensor, taken: Exposure) -> Tensor:
    error = (image.minimum(taken.white) - taken.sharp) * taken.emphasis
    inner = ..., slice(12, -12), slice(12, -12)
    least = _MIN_ERROR * taken.sharp[inner].var((1, 2, 3)) + 1e-7
    return error[inner].square().mean((1, 2, 3)) + least


def train_gain_predictor(
    training: Sequence[Trials], held_out: Sequence[Trials], run: Run
) -> Mapping[str, float]:
    """Train from scratch."""
    torch.manual_seed(run.seed)
    network = GainPredictor()
    taught, checked = (
        Trials(*map(torch.cat, zip(*part, strict=True))) for part in (training, held_out)
    )

    def loss(rng: np.random.Generator) -> Tensor:
        rows = torch.from_numpy(rng.integers(len(taught.gains), size=_BATCH))
        forecast, gains = network.train()(taught.inputs[rows]), taught.gains[rows].clamp(-8, 20)
        error = forecast.gains - gains
        # The choice among the softnesses needs only their differences, which are easier to learn.
        level = functional.smooth_l1_loss(error.mean(1), error.new_zeros(len(error)))
        harmed, is_sharp = (gains < -HARM_DB).float(), taught.is_sharp[rows].float()
        return (
            0.3 * (level + error.var(1, correction=0).mean())
            + 3 * functional.binary_cross_entropy_with_logits(forecast.harms, harmed)
            + functional.binary_cross_entropy_with_logits(forecast.sharp, is_sharp)
        )

    @torch.no_grad()
    def validate() -> dict[str, float]:
        gains = (network.eval()(checked.inputs).choice() * checked.gains).sum(1)[~checked.is_sharp]
        plain = checked.gains[~checked.is_sharp, 0]
        return {"gain_db": gains.mean().item(), "gain_without_db": plain.mean().item()}

    return fit(network, [loss], validate, run, _RATE)
