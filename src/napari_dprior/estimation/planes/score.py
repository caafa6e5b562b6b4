"""The one score that ranks kernels: the likelihood, a prior, and the classifier's opinion.

The power spectrum cannot tell a kernel from its half turn, nor a soft specimen from a wide blur.
The classifier sees the image restored with each kernel, and so sees both.
"""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray

from napari_dprior.estimation.planes.candidate import Candidate, Source
from napari_dprior.estimation.planes.clues import Clues
from napari_dprior.estimation.planes.constants import Constants
from napari_dprior.estimation.planes.pyramid import kernel_at, size_at
from napari_dprior.estimation.planes.trial import Trials, spread_of_edges
from napari_dprior.operators import kernels
from napari_dprior.sensor import filters

_LOG = logging.getLogger(__name__)
OF_CLASSIFIER = (
    "seeming error",
    "seeming error, over the least",
    "seeming error, if sparse",
    "logit restored",
    "logit before, if no blur",
)
"""The terms that `prior_weight` scales."""
_OF_ANY_SHAPE = (Source.FREE, Source.POINTS, Source.STREAKS)
_REFINED = {Source.FREE: "refined, if free", Source.STREAKS: "refined, if streaks"}
# How much a soft or hooked trail at most, and a ring, resemble their own quarter turns.
_TRAIL_AND_RING = (0.5, 0.9)
_AT_ONCE = 3
_LONGEST, _LARGEST_AREA = 64, 400
# Real blur varies a little, which fills the zeros of its spectrum. So each kernel is also tried
# with this share of its energy misplaced.
_KERNEL_ERROR = 0.03
# A lens in focus covers this many pixels, over its cut-off squared.
_FOCUS_AREA = 2.8
_OPTICS_WEIGHT = 0.7
_LEAST_UNIT = 10
# The deviation in pixels of an unresolved object, and a small share of an image's signal.
_POINT_WIDTH, _LITTLE_BESIDES = 0.7, 0.1


@dataclass(frozen=True, eq=False)
class Trial:
    """How a candidate fared."""

    candidate: Candidate
    misfit: float
    """The spectrum's negative log-likelihood, beyond what noise alone would leave."""
    terms: dict[str, float]
    """The score's terms that do not depend on the other candidates."""


def levels_to_shrink(kernel: torch.Tensor) -> int:
    """Return by how many levels a kernel is larger than those that the score was fitted on."""
    excess = max(kernels.extent(kernel) / _LONGEST, (kernels.area(kernel) / _LARGEST_AREA) ** 0.5)
    return max(0, math.ceil(math.log(excess, kernels.LEVEL_RATIO)))


class Scorer:
    """Scores kernels of up to about `size` for one level, after shrinking both by `levels`."""

    def __init__(self, clues: Clues, size: int, check: Callable[[], None], levels: int = 0) -> None:
        self._noise = clues.level.noise
        if levels:
            clues, size = replace(clues, level=clues.level.coarser(levels)), size_at(size, levels)
        self._clues, self._check, self._levels = clues, check, levels
        self._likelihood, self._trials = clues.likelihood(size), Trials(clues.level, size)

    def tried(self, candidates: Sequence[Candidate]) -> list[Trial]:
        """Measure each candidate's terms."""
        if not candidates:
            return []
        shapes = [kernel_at(candidate.kernel, self._levels) for candidate in candidates]
        stack = torch.stack([kernels.framed(shape, max(map(len, shapes))) for shape in shapes])
        spectrum = self._likelihood.spectrum
        misfits = spectrum.misfits(stack).minimum(spectrum.misfits(stack, _KERNEL_ERROR))
        misfits -= spectrum.misfit_of_noise
        seen = torch.cat(
            [self._seen(shapes[n : n + _AT_ONCE]) for n in range(0, len(shapes), _AT_ONCE)]
        )
        seen = torch.cat([seen, self._likelihood.judged(stack).T], 1)
        rows = zip(candidates, shapes, misfits.tolist(), seen.tolist(), strict=True)
        return [
            Trial(candidate, misfit, self._terms(candidate, kernels.area(shape), *of_image))
            for candidate, shape, misfit, of_image in rows
        ]

    def scores(self, trials: Sequence[Trial]) -> NDArray[np.float64]:
        """Return log-probabilities that each gives the best result, up to a shared constant."""
        found = scores(trials, self._clues.constants, self._clues.prior_weight)
        for trial, score in zip(trials, found, strict=True):
            _LOG.debug("%s: %.2f from %s", trial.candidate.source.value, score, trial.terms)
        return found

    def _seen(self, shapes: Sequence[torch.Tensor]) -> torch.Tensor:
        self._check()
        restored = self._trials.restored(shapes)
        opinions = restored.new_zeros(len(shapes), 2)
        if self._clues.prior_weight:
            opinions = self._trials.opinions(restored, self._clues.networks.ranking_classifier)
        return torch.cat([opinions, spread_of_edges(restored)[:, None]], 1)

    def _terms(
        self,
        candidate: Candidate,
        area: float,
        error: float,
        logit: float,
        spread: float,
        profile: float,
        shape: float,
    ) -> dict[str, float]:
        source = candidate.source
        looks, noise = math.asinh(self._clues.blur_logit), math.log(self._noise / 0.01)
        return {
            "seeming error": error,
            "logit restored": logit,
            "logit before, if no blur": looks * (source is Source.NONE),
            "spread of edges": 10 * spread,
            "log area": math.log(area),
            "log area squared": math.log(area) ** 2 / 4,
            _REFINED.get(source, "refined, if neither"): math.log1p(candidate.steps),
            "L0 passes": math.log1p(candidate.l0_passes),
            "L0 passes, by noise": math.log1p(candidate.l0_passes) * noise,
            "judged profile": profile,
            "judged shape": shape,
            "judged by noise, if no blur": self._noise / 0.02 * (source is Source.NONE),
            "copies of streaks": math.log(candidate.copies),
            "copies of streaks, in a JPEG": math.log(candidate.copies) * self._clues.compressed,
            "ring": _ring_likeness(candidate.kernel) if source in _OF_ANY_SHAPE else 0,
            "optics": self._against_optics(candidate),
            source.value: 1.0,
        }

    def _against_optics(self, candidate: Candidate) -> float:
        """Return the penalty for another cut-off, or for being narrower than the lens allows."""
        if (lens := self._clues.lens) is None:
            return 0.0
        if candidate.cutoff:
            return lens.penalties(torch.tensor([[math.log(candidate.cutoff)]])).item()
        implied = max(
            math.log(_FOCUS_AREA / kernels.area(candidate.kernel)) / 2, lens.mean[0].item()
        )
        return 2 + 2 * lens.penalties(torch.tensor([[implied]])).item()


def _ring_likeness(kernel: torch.Tensor) -> float:
    """Return up to 8 for a shape that is both round and hollow, and about 0 for any other.

    Few blurs look like that, and many vesicles do.
    """
    centred = kernels.centred(kernels.framed(kernel, len(kernel) + 8))
    smooth = filters.box_mean(centred[None, None], 1)[0, 0]
    hollowness = 1 - (smooth[len(smooth) // 2, len(smooth) // 2] / smooth.max()).item()
    turned = ((centred * centred.rot90()).sum() / centred.square().sum()).item()
    return 8 * hollowness**2 * float(np.interp(turned, _TRAIL_AND_RING, (0, 1)))


def misfit_unit(trials: Sequence[Trial]) -> float:
    """Return a telling difference in misfit. It grows with what no kernel explains."""
    return _LEAST_UNIT + max(0.0, min(trial.misfit for trial in trials)) / 6


def terms(trials: Sequence[Trial]) -> list[dict[str, float]]:
    """Return all the terms of each trial. The likelihoods count from the best of them."""
    least, unit = min(trial.misfit for trial in trials), misfit_unit(trials)
    misfits = [(trial.misfit - least) / unit for trial in trials]
    # This is large where the scene's spectrum is unlike the model's, as that of print is.
    unexplained = math.log(unit / _LEAST_UNIT)
    sources = [trial.candidate.source for trial in trials]
    # No lens shows spots unblurred, so spots that explain the spectrum speak against "no blur".
    of_spots = (m for m, source in zip(misfits, sources, strict=True) if source is Source.POINTS)
    spots = math.exp(-min(of_spots, default=math.inf) / 2)
    # If the image holds nothing else, they are likely to be pictures of the blur, unless hollow.
    rest = min(trial.candidate.besides_spots for trial in trials)
    cut_out = (t for t in trials if t.candidate.source is Source.POINTS and not t.candidate.steps)
    ring = max((trial.terms["ring"] for trial in cut_out), default=0)
    only_spots = 3 * spots * math.exp(-rest / _LITTLE_BESIDES - ring)
    # The classifier learned on full patches, and tells less of a few spots on an empty field.
    sparseness = -1 - min(trial.terms["spread of edges"] for trial in trials) / 4
    cleanest = min(trial.terms["seeming error"] for trial in trials)
    likeliest = max(trial.terms["judged profile"] for trial in trials)
    rows = []
    for trial, misfit, source in zip(trials, misfits, sources, strict=True):
        own, width = trial.terms, trial.candidate.object_width
        unlikely = math.log1p(likeliest - own["judged profile"])
        as_points = only_spots * (source is Source.POINTS)
        relative = {
            "misfit": math.log1p(misfit),
            "judged profile": unlikely,
            # In heavy noise, the judge is nearly the only witness of a blur.
            "judged by noise, if no blur": unlikely * own["judged by noise, if no blur"],
            "seeming error, over the least": math.log1p(own["seeming error"] - cleanest),
            "seeming error, if sparse": sparseness * own["seeming error"],
            "spots, if no blur": spots * (source is Source.NONE),
            "unexplained, if free": unexplained * (source is Source.FREE),
            "L0 passes, if unexplained": unexplained * own["L0 passes"],
            "misfit, if unexplained": unexplained * math.log1p(misfit),
            "object width": 3 * math.log(width) ** 2,
            "log area, if only spots": only_spots * own["log area"],
            "judged profile, if only spots": only_spots * unlikely,
            "point sources, if only spots": as_points,
            "object width, if only spots": as_points * 3 * math.log(width / _POINT_WIDTH) ** 2,
        }
        rows.append(own | relative)
    return rows


def scores(
    trials: Sequence[Trial], constants: Constants, prior_weight: float
) -> NDArray[np.float64]:
    """Return the weighted sums of the trials' terms."""
    weights = {"optics": -_OPTICS_WEIGHT}
    for name, (full, plain) in constants.terms.items():
        share = prior_weight if name in OF_CLASSIFIER else min(1.0, prior_weight)
        weights[name] = plain + share * (full - plain)
    return np.array([sum(weights.get(n, 0) * v for n, v in row.items()) for row in terms(trials)])
