"""Try a blur out: restore with it, and see how sharp and clean the image comes out."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from napari_dprior import parallel
from napari_dprior.estimation.assess import activation_map, blur_scores
from napari_dprior.estimation.latent import Prior
from napari_dprior.estimation.pyramid import Level
from napari_dprior.operators.fourier import gradient, squared_length
from napari_dprior.operators.protocol import BlurModel, PlaneOperator
from napari_dprior.restoration.stages import first_guess, restored
from napari_dprior.sensor.model import is_dark_on_bright
from napari_dprior.sensor.noise import NoiseField
from napari_dprior.sensor.observation import Observation

_KERNEL_ERROR = 0.6
# One per cent of edges' spread weighs about as much as a unit of the classifier's logit.
_SPREAD_WEIGHT = 100
# A kernel with a pixel for every few hundred of the image's can explain any scene away.
_CLUTTER_WEIGHT = 600
EVIDENCE_WEIGHT = 25
"""The flaws that a nat for each pixel of the spectrum outweighs."""


def flaws(level: Level, model: BlurModel, prior: Prior, check: Callable[[], None]) -> float:
    """Return how blurred and ringing the restoration is; only differences have a meaning.

    The classifier says so, and so does the ratio of the gradients' first and second norms. The
    spectrum and the latent step's own cost both favour a kernel that lost its faint parts.
    """
    observed, (height, width) = level.observed.periodic(model.size), level.observed.shape
    blur = model.operator(observed.shape)
    image = restoration(level, observed, blur, first_guess(observed, blur), prior, check)
    image = image[..., :height, :width] / level.contrast
    edges = squared_length(gradient(image))[..., :-1, :-1]
    total = _SPREAD_WEIGHT * edges.sqrt().mean() / (edges.mean() + 1e-12).sqrt()
    areas = 1 / model.spread(model.weights).square().sum((-2, -1))
    total += _CLUTTER_WEIGHT * areas.mean() / image.numel()
    if prior.weight:
        logits = blur_scores(activation_map(prior.networks.classifier, image, check), image)
        total += min(1.0, prior.weight) * logits.mean()
    return total.item()


def flaws_of_each(
    level: Level, models: Sequence[BlurModel], prior: Prior, check: Callable[[], None]
) -> list[float]:
    """Try several blurs side by side."""
    return parallel.each(
        lambda model, check: flaws(level, model, prior, check), models, level.observed.values, check
    )


def restoration(
    level: Level,
    observed: Observation,
    blur: PlaneOperator,
    start: Tensor,
    prior: Prior,
    check: Callable[[], None],
) -> Tensor:
    """Restore at unit contrast, which the restorer expects."""
    gain = 1 / level.contrast
    deviation = torch.full_like(start, gain * level.noise)
    colour = start.new_tensor(level.colour).expand(len(start), -1)
    noise = NoiseField(deviation, deviation[:, 0, 0, 0], colour)
    observed = observed.scaled(gain)
    negative = is_dark_on_bright(gain * level.observed.values) and not observed.saturated.any()
    restorer = prior.networks.restorer
    latent = restored(restorer, observed, blur, gain * start, noise, _KERNEL_ERROR, check, negative)
    return latent / gain
