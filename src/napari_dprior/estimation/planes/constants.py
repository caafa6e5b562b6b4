"""The constants of the score and the verdict, as scripts/fit_plane_constants.py fitted them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

_TERMS = {
    "seeming error": (0.039, 0.0),
    "logit restored": (-0.112, 0.0),
    "logit before, if no blur": (-0.588, 0.0),
    "spread of edges": (-0.148, -0.336),
    "log area": (-0.334, -0.033),
    "log area squared": (0.107, -0.081),
    "refined, if free": (0.291, 0.368),
    "refined, if not": (-0.513, -0.406),
    "judged profile": (-0.817, -1.247),
    "judged shape": (0.217, 0.21),
    "noise, if no blur": (-1.111, -0.773),
    "no blur": (0.777, 1.519),
    "misfit": (-1.17, -1.236),
    "seeming error, over the least": (-1.022, 0.0),
    "seeming error, if sparse": (0.069, 0.0),
    "spots, if no blur": (-1.358, -1.07),
    "unexplained, if free": (0.404, 0.397),
    "object width": (0.104, 0.055),
    "log area, if only spots": (0.212, -0.007),
    "judged profile, if only spots": (0.522, 0.921),
    "point sources, if only spots": (0.895, 0.82),
    "object width, if only spots": (-1.057, -0.96),
    "lens in focus": (-0.197, -0.303),
    "defocused lens": (-0.709, -0.795),
    "aberrated lens": (-0.945, -1.082),
    "disc": (0.005, 0.147),
    "Gaussian": (-0.791, -0.888),
    "straight drift": (0.345, 0.297),
    "point sources": (-0.11, -0.299),
    "free form": (-1.357, -1.263),
    "L0 passes": (-0.2, -0.049),
    "L0 passes, by noise": (0.091, -0.143),
    "streaks of lights": (2.982, 2.666),
}
_FREE_FORM = {
    "elongation": -0.17,
    "logit before": 0.4,
    "least misfit": 1.03,
    "misfit of drift": 0.12,
    "score of drift": 0.65,
    "margin": 0.01,
    "noise": -0.02,
    "log area": 0.08,
    "need not be round": 0.59,
    "constant": -0.18,
}
_KINDS = (
    (-0.64, -0.02, -0.45, -0.03, -0.14, -0.38, -0.07, -0.23, 0.65, -0.02, 0.07, -0.24, -0.24, 0.17),
    (0.2, 0.07, -0.96, -0.1, -0.04, 0.06, 0.3, -0.12, 0.35, 0.4, 0.11, 0.3, 0.57, -0.25),
    (-0.28, 0.03, -0.05, 0.08, -0.53, -0.28, 0.02, -0.11, 0.43, -0.12, 0.06, -0.26, 0.1, -0.09),
    (0.19, 0.23, 0.44, -0.13, 0.17, -0.43, -0.94, -0.05, -0.17, -0.14, 0.13, -0.14, 0.09, -0.99),
    (0.33, -0.34, 0.4, 0.06, 0.67, 0.5, 0.76, 0.39, -1.47, -0.03, -0.3, 0.09, -0.58, -0.08),
    (0.2, 0.04, 0.63, 0.12, -0.13, 0.54, -0.06, 0.12, 0.21, -0.09, -0.07, 0.25, 0.06, 1.23),
)


@dataclass(frozen=True)
class Constants:
    """Margins are differences of scores."""

    terms: Mapping[str, tuple[float, float]] = field(default_factory=lambda: _TERMS)
    """Each term's weight with the classifier, and without it."""
    temperature: float = 0.67
    """Scores divided by this are the log-probabilities of being the true kernel."""
    sharp_margin: float = -2.25
    """Under this lead of the best blur over no blur, the image is already sharp."""
    blurred_margin: float = -0.2
    """Over this lead, the blur is removed."""
    free_form: Mapping[str, float] = field(default_factory=lambda: _FREE_FORM)
    """The weights of `search.signs_of_free_form`. It is sought if their sum is positive."""
    kinds: tuple[tuple[float, ...], ...] = _KINDS
    """For each of `findings.KINDS`, the weights of `findings.signs`."""
    sure_kind: float = 0.69
    """The probability above which a kind is named."""
