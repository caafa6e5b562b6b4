"""The constants of the score and the verdict, as scripts/fit_plane_constants.py fitted them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

_TERMS = {
    "seeming error": (-0.091, 0.0),
    "logit restored": (-0.11, 0.0),
    "logit before, if no blur": (-0.398, 0.0),
    "spread of edges": (-0.298, -0.351),
    "log area": (0.161, 0.356),
    "log area squared": (-0.186, -0.33),
    "refined, if free": (0.155, 0.234),
    "refined, if not": (-1.157, -1.184),
    "L0 passes": (-0.086, -0.032),
    "L0 passes, by noise": (0.063, -0.147),
    "judged profile": (-0.753, -1.128),
    "judged shape": (0.217, 0.24),
    "no blur": (1.96, 2.507),
    "copies of streaks": (1.103, 1.235),
    "copies of streaks, in a JPEG": (0.879, 0.79),
    "judged by noise, if no blur": (-0.828, -1.015),
    "roundness of streaks": (-1.406, -1.385),
    "misfit": (-1.119, -1.252),
    "seeming error, over the least": (-0.685, 0.0),
    "seeming error, if sparse": (0.085, 0.0),
    "spots, if no blur": (-1.011, -0.83),
    "unexplained, if free": (0.344, 0.349),
    "object width": (-0.041, -0.071),
    "log area, if only spots": (0.335, 0.19),
    "judged profile, if only spots": (0.421, 0.747),
    "point sources, if only spots": (0.767, 0.667),
    "object width, if only spots": (-0.854, -0.754),
    "lens in focus": (-0.102, -0.145),
    "defocused lens": (-0.848, -0.916),
    "aberrated lens": (-1.102, -1.281),
    "disc": (-0.365, -0.255),
    "Gaussian": (-0.861, -0.9),
    "straight drift": (0.521, 0.439),
    "point sources": (-0.24, -0.435),
    "free form": (-1.39, -1.34),
    "streaks of lights": (2.428, 2.325),
}
_FREE_FORM = {
    "elongation": -0.26,
    "logit before": 0.33,
    "least misfit": 0.88,
    "misfit of drift": 0.05,
    "score of drift": 0.81,
    "margin": 0.02,
    "noise": -0.28,
    "log area": -0.06,
    "need not be round": 1.0,
    "constant": 0.26,
}
_KINDS = (
    (-0.64, 0.01, -0.61, 0.03, -0.07, -0.35, 0.03, -0.25, 0.51, -0.14, -0.04, -0.27, -0.13, 0.2),
    (0.2, 0.05, -0.85, -0.21, 0.09, -0.17, 0.22, 0.01, 0.23, 0.43, 0.07, 0.21, 0.5, -0.44),
    (-0.36, 0.02, -0.07, 0.06, -0.28, -0.42, 0.04, -0.04, 0.31, -0.23, 0.05, -0.14, 0.12, -0.15),
    (0.49, -0.16, 0.26, -0.04, -0.06, -0.41, -0.85, -0.04, 0.04, 0.16, -0.08, -0.06, -0.08, -0.72),
    (0.31, -0.0, 0.46, 0.03, 0.59, 0.76, 0.54, 0.16, -1.26, -0.25, -0.11, -0.1, -0.62, -0.21),
    (-0.0, 0.08, 0.82, 0.12, -0.28, 0.58, 0.03, 0.16, 0.18, 0.03, 0.11, 0.36, 0.21, 1.31),
)


@dataclass(frozen=True)
class Constants:
    """Margins are differences of scores."""

    terms: Mapping[str, tuple[float, float]] = field(default_factory=lambda: _TERMS)
    """Each term's weight with the classifier, and without it."""
    temperature: float = 0.8
    """Scores divided by this are the log-probabilities of being the true kernel."""
    sharp_margin: float = -2.95
    """Under this lead of the best blur over no blur, the image is already sharp."""
    blurred_margin: float = -0.35
    """Over this lead, the blur is removed."""
    free_form: Mapping[str, float] = field(default_factory=lambda: _FREE_FORM)
    """The weights of `search.signs_of_free_form`. It is sought if their sum is positive."""
    kinds: tuple[tuple[float, ...], ...] = _KINDS
    """For each of `findings.KINDS`, the weights of `findings.signs`."""
    sure_kind: float = 0.69
    """The probability above which a kind is named."""
