"""What the network's opinion means: the verdict, and the kind of blur."""

from typing import NamedTuple

import torch
from torch import Tensor

from napari_dprior import wording
from napari_dprior.estimation import description
from napari_dprior.estimation.description import MOTIONS, Description
from napari_dprior.estimation.planes.inference import Opinion
from napari_dprior.estimation.planes.levels import Level
from napari_dprior.estimation.planes.looks import Finding
from napari_dprior.networks.estimator import KINDS
from napari_dprior.networks.gain_predictor import SOFTNESSES, GainPredictor, predictor_inputs
from napari_dprior.operators import kernels
from napari_dprior.wording import SHARP, UNRELIABLE, Verdict

_MOST_NOISE_SHARE = 0.97
_TRAIL_DB = 0.2
# Probabilities: of no blur, for "already sharp"; of harm; of a kind that is named.
_SURELY_SHARP, _MOST_HARM, _SURE_KIND = 0.6, 0.3, 0.7


class Advice(NamedTuple):
    """What the gain predictor makes of a finding, with a row for each of its kernels."""

    kernels: Tensor
    """``(rows, n, n)``, without the softness that is probably the specimen's own."""
    gain: Tensor
    harm: Tensor
    sharp: Tensor
    """The last two are probabilities: of a loss, and that there is no blur."""


def advice_on(found: Finding, predictor: GainPredictor) -> Advice:
    """Narrow a finding's kernels as far as promises the best restoration."""
    forecast = predictor(predictor_inputs(found.opinion, found.cautious))
    options = torch.stack([kernels.narrowed(found.cautious, width) for width in SOFTNESSES], 1)
    # Narrowing a trail changes its length too, which leaves ghosts that the gain hardly shows.
    weights = forecast.choice(_TRAIL_DB * chance_of_motion(found.opinion))
    return Advice(
        (weights[..., None, None] * options).sum(1),
        (weights * forecast.gains).sum(1),
        (weights * forecast.harms.sigmoid()).sum(1),
        forecast.sharp.sigmoid(),
    )


def objection(level: Level) -> Verdict | None:
    """Return a reason not to estimate at all."""
    if level.noise > _MOST_NOISE_SHARE * level.observed.values.std((-2, -1)).mean():
        return wording.NOISE
    return None


def chances(opinion: Opinion) -> dict[str, float]:
    """Return the probability of each kind of blur, as a mean over the opinion's rows."""
    return dict(zip(KINDS, opinion.kinds.softmax(1).mean(0).tolist(), strict=True))


def chance_of_motion(opinion: Opinion) -> float:
    """Return the probability that the blur is a trail."""
    return sum(chances(opinion)[kind] for kind in MOTIONS)


def is_sharp(advice: Advice) -> bool:
    """Tell whether the planes probably have no blur."""
    return bool(advice.sharp.mean() > _SURELY_SHARP)


def judged(advice: Advice, blur: Description) -> Verdict:
    """Say whether to remove a blur."""
    if is_sharp(advice):
        return Verdict.of(SHARP, "sharp", noun="image", elements="pixels")
    if advice.harm.mean() > _MOST_HARM:
        return Verdict.of(UNRELIABLE, "doubtful", blur=blur.phrase)
    return blur.removed()


def described(opinion: Opinion, kernel: Tensor) -> Description:
    """Name the kind if it is likely enough, and else the likelier motion, or just a lens."""
    found = chances(opinion)
    del found["none"]
    kind = max(found, key=found.__getitem__)
    if found[kind] < _SURE_KIND:
        is_motion = chance_of_motion(opinion) > _SURE_KIND
        kind = max(MOTIONS, key=found.__getitem__) if is_motion else "lens"
    return description.of_kernel(kind, kernel)
