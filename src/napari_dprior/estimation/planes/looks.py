"""Show the estimator network some planes, and say what its opinion means."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from napari_dprior import notices
from napari_dprior.estimation import description
from napari_dprior.estimation.description import MOTIONS, Description
from napari_dprior.estimation.planes.inference import Opinion, View, first_look, look_again
from napari_dprior.estimation.planes.levels import Level
from napari_dprior.networks.estimator import (
    KINDS,
    SOFTNESSES,
    Estimator,
    GainPredictor,
    predictor_inputs,
)
from napari_dprior.networks.weight_files import Networks
from napari_dprior.notices import SHARP, UNRELIABLE, Verdict
from napari_dprior.operators import kernels
from napari_dprior.sensor.observation import Observation

ORIENTATIONS = 8


class Finding(NamedTuple):
    """The network's `Answer` for some groups of planes, with ``(groups, n, n)`` kernels."""

    likeliest: Tensor
    cautious: Tensor
    opinion: Opinion
    latent: Tensor

    @classmethod
    def mean(cls, findings: Sequence["Finding"], weights: Tensor | None = None) -> "Finding":
        """Average findings, each moved to where it best matches the last, and in its frame."""
        last, count = findings[-1], len(findings)
        shares = last.likeliest.new_full((count,), 1 / count) if weights is None else weights
        pairs = [
            torch.stack(list(map(_laid_on, one.likeliest, one.cautious, last.likeliest)), 1)
            for one in findings
        ]
        opinions = zip(*(one.opinion for one in findings), strict=True)
        opinion = Opinion(*(torch.tensordot(shares, torch.stack(rows), 1) for rows in opinions))
        likeliest, cautious = torch.tensordot(shares, torch.stack(pairs), 1)
        return cls(likeliest, cautious, opinion, last.latent)


class Looks:
    """Looks at planes that were halved `level` times. Each takes the next orientation.

    Successive planes form so many equal `groups`, each of which shares a blur.
    """

    def __init__(
        self,
        network: Estimator,
        observed: Observation,
        level: int,
        optics: Tensor,
        check: Callable[[], None],
        groups: int = 1,
    ) -> None:
        self._network, self._observed, self._check = network, observed, check
        self._settings, self._turn = (groups, level, optics), 0
        self._mirrors = False

    def first(self, size: int, count: int = 1) -> Tensor:
        """Return the mean kernels of `count` first looks."""
        found = []
        for _ in range(count):
            view, _, upright = self._next()
            found.append(upright(first_look(self._network, view, size)[0]))
        return torch.cat(found, 1).mean(1)

    def again(self, given: Tensor) -> Finding:
        """Improve ``(groups, n, n)`` kernels."""
        view, turned, upright = self._next()
        answer = look_again(self._network, view, turned(given[:, None]))
        likeliest, cautious = (upright(k)[:, 0] for k in (answer.likeliest, answer.cautious))
        return Finding(likeliest, cautious, answer.opinion, upright(answer.latent))

    def repeated(self, given: Tensor, count: int, mirrors: bool = False) -> list[Finding]:
        """Look so many times, each time with the kernels of the last.

        With `mirrors`, every other look is at a mirror image.
        """
        self._mirrors = mirrors
        found = [self.again(given)]
        while len(found) < count:
            found.append(self.again(found[-1].likeliest))
        return found

    def _next(self) -> tuple[View, Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        self._check()
        # Half turns come first, since a lopsided error is the likeliest bias.
        is_mirrored = self._turn % 2 if self._mirrors else self._turn % ORIENTATIONS > 3
        turns, flips = (0, 2, 1, 3)[self._turn % 4], [-1] * is_mirrored
        self._turn += 1

        def turned(images: Tensor) -> Tensor:
            return images.rot90(turns, (2, 3)).flip(flips).contiguous()

        def upright(images: Tensor) -> Tensor:
            return images.flip(flips).rot90(-turns, (2, 3))

        return View.of(self._observed.cropped(turned), *self._settings), turned, upright


def _laid_on(likeliest: Tensor, cautious: Tensor, target: Tensor) -> Tensor:
    both = kernels.framed(torch.stack([likeliest, cautious]), len(target))
    return both.roll(kernels.best_shift(both[0], target), (1, 2))


@dataclass(frozen=True)
class EstimationInputs:
    """The blurred planes, and what else is known."""

    level: Level
    max_size: int
    """The side of the largest kernel allowed."""
    networks: Networks
    prior_weight: float = 1.0
    """The classifier's weight in the choice among kernels, the paper's λ."""
    log_cutoff: float | None = None
    """That of the lens's cut-off in cycles a pixel, if the user's optics tell it."""
    streak: torch.Tensor | None = None
    """The shape that the image's lights share, if they were drawn out."""

    def looks(
        self, observed: Observation, halvings: int, check: Callable[[], None], groups: int = 1
    ) -> Looks:
        """Return the network's looks at some part of the planes."""
        optics = [0.0, 0.0] if self.log_cutoff is None else [1.0, self.log_cutoff]
        stated = torch.tensor(optics, device=self.networks.device)
        return Looks(self.networks.estimator, observed, halvings, stated, check, groups)


_MAX_NOISE_SHARE = 0.97
_TRAIL_DB = 0.2
# Probabilities: of no blur, for "already sharp"; of harm; of a kind that is named.
_SURELY_SHARP, _MAX_HARM, _SURE_KIND = 0.6, 0.3, 0.7


class Advice(NamedTuple):
    """What the gain predictor makes of a finding, with a row for each of its kernels."""

    kernels: Tensor
    """``(rows, n, n)``, without the softness that is probably the specimen's own."""
    gain: Tensor
    harm: Tensor
    sharp: Tensor
    """The last two are probabilities: of a loss, and that there is no blur."""


def predict_gain(found: Finding, predictor: GainPredictor) -> Advice:
    """Narrow a finding's kernels as far as promises the best restoration."""
    forecast = predictor(predictor_inputs(found.opinion, found.cautious))
    options = torch.stack([kernels.narrowed(found.cautious, width) for width in SOFTNESSES], 1)
    # Narrowing a trail changes its length too, which leaves ghosts that the gain hardly shows.
    weights = forecast.choice(_TRAIL_DB * motion_probability(found.opinion))
    return Advice(
        (weights[..., None, None] * options).sum(1),
        (weights * forecast.gains).sum(1),
        (weights * forecast.harms.sigmoid()).sum(1),
        forecast.sharp.sigmoid(),
    )


def rejection_reason(level: Level) -> Verdict | None:
    """Return a reason not to estimate at all."""
    if level.noise > _MAX_NOISE_SHARE * level.observed.values.std((-2, -1)).mean():
        return notices.NOISE
    return None


def kind_probabilities(opinion: Opinion) -> dict[str, float]:
    """Return the probability of each kind of blur, as a mean over the opinion's rows."""
    return dict(zip(KINDS, opinion.kinds.softmax(1).mean(0).tolist(), strict=True))


def motion_probability(opinion: Opinion) -> float:
    """Return the probability that the blur is a trail."""
    return sum(kind_probabilities(opinion)[kind] for kind in MOTIONS)


def is_sharp(advice: Advice) -> bool:
    """Tell whether the planes probably have no blur."""
    return bool(advice.sharp.mean() > _SURELY_SHARP)


def give_verdict(advice: Advice, blur: Description) -> Verdict:
    """Say whether to remove a blur."""
    if is_sharp(advice):
        return Verdict.of(SHARP, "sharp", noun="image", elements="pixels")
    if advice.harm.mean() > _MAX_HARM:
        return Verdict.of(UNRELIABLE, "doubtful", blur=blur.phrase)
    return blur.removed()


def describe_blur(opinion: Opinion, kernel: Tensor) -> Description:
    """Name the kind if it is likely enough, and else the likelier motion, or just a lens."""
    found = kind_probabilities(opinion)
    del found["none"]
    kind = max(found, key=found.__getitem__)
    if found[kind] < _SURE_KIND:
        is_motion = motion_probability(opinion) > _SURE_KIND
        kind = max(MOTIONS, key=found.__getitem__) if is_motion else "lens"
    return description.describe_kernel(kind, kernel)
