"""What a ranking means: the verdict, and the kind of blur."""

import math
from dataclasses import replace

import numpy as np
from scipy import special
from torch import Tensor

from napari_dprior.estimation import description, verdict
from napari_dprior.estimation.description import MOTIONS, Description
from napari_dprior.estimation.planes.candidate import Source
from napari_dprior.estimation.planes.constants import Constants
from napari_dprior.estimation.planes.pyramid import Level
from napari_dprior.estimation.planes.ranking import Ranking
from napari_dprior.estimation.verdict import SHARP, UNRELIABLE, Verdict
from napari_dprior.operators import kernels

KINDS = {
    "diffraction": (Source.FOCUS,),
    "defocus": (Source.DEFOCUS, Source.DISC),
    "aberration": (Source.ABERRATION,),
    "Gaussian": (Source.GAUSSIAN,),
    "drift": (Source.DRIFT,),
    "irregular": (Source.FREE,),
}
"""The proposers whose kernels stand for each kind of blur."""
_SEEN_IN = {Source.POINTS: ", seen in its point sources", Source.STREAKS: ", seen in its lights"}
_MOST_NOISE_SHARE = 0.97


def objection(level: Level) -> Verdict | None:
    """Return a reason not to estimate at all."""
    if level.noise > _MOST_NOISE_SHARE * level.observed.values.std((-2, -1)).mean():
        return verdict.NOISE
    return None


def of_margin(margin: float, blur: Description, constants: Constants) -> Verdict:
    """Judge a blur by how far its score leads that of no blur."""
    if margin < constants.sharp_margin:
        return Verdict(
            SHARP, "The image is as sharp as its pixels allow: no blur explains it best."
        )
    if margin < constants.blurred_margin:
        return Verdict(
            UNRELIABLE,
            f"The image may have {blur.phrase}, but that cannot be told from a sharp image of "
            "a soft or faint specimen.",
        )
    return verdict.deblurred(blur)


def of_streaks(length: float, alike: bool) -> Verdict:
    """Refuse a photograph whose lights show a blur that no kernel was found for."""
    start = f"Lights are drawn out into streaks about {length:.0f} px long, but "
    if alike:
        return Verdict(UNRELIABLE, start + "the rest of the image does not confirm their shape.")
    advice = "try non-uniform mode, or a region."
    return Verdict(UNRELIABLE, f"{start}they differ, so the blur varies; {advice}")


def unjudged(blur: Description) -> Verdict:
    """Say that the paper's method removed a blur, as it does from any image."""
    reason = f"The paper's method, which checks nothing, found {blur.phrase}."
    return Verdict(verdict.DEBLURRED, reason)


def signs(ranking: Ranking, kernel: Tensor) -> np.ndarray:
    """Return, for each kind, how well its likeliest kernel fits the spectrum and `kernel`."""
    least = min(trial.misfit for trial in ranking.trials)
    signs = []
    for sources in KINDS.values():
        own = [t for t in ranking.trials if t.candidate.source in sources]
        own = [t for t in own if not t.candidate.steps] or [ranking.trials[0]]
        likeliest = min(own, key=lambda trial: trial.misfit)
        unlike = 1.01 - kernels.likeness(likeliest.candidate.kernel, kernel) ** 2
        signs += [math.log1p((likeliest.misfit - least) / 3), math.log(unlike)]
    return np.array([*signs, math.log(kernels.area(kernel)), 1.0])


def kind_of(signs: np.ndarray, constants: Constants) -> str:
    """Name the kind if it is likely enough, and else say only whether it was a lens."""
    chances = dict(zip(KINDS, special.softmax(np.array(constants.kinds) @ signs), strict=True))
    likeliest = max(chances, key=chances.__getitem__)
    if chances[likeliest] > constants.sure_kind:
        return likeliest
    return "irregular" if sum(chances[kind] for kind in MOTIONS) > constants.sure_kind else "lens"


def described(ranking: Ranking, kernel: Tensor, constants: Constants) -> Description:
    """Describe the kernel that a ranking led to."""
    source = ranking.best.candidate.source
    # Only slender trails are proposed as streaks, so those need no guess.
    kind = "irregular" if source is Source.STREAKS else kind_of(signs(ranking, kernel), constants)
    blur = description.of_kernel(kind, kernel)
    return replace(blur, phrase=blur.phrase + _SEEN_IN.get(source, ""))
