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
    "elongation": -0.11,
    "logit before": 0.32,
    "least misfit": 0.89,
    "misfit of drift": 0.09,
    "score of drift": 0.5,
    "margin": 0.0,
    "noise": -0.19,
    "log area": 0.08,
    "need not be round": 0.71,
    "constant": 0.06,
}
_KINDS = (
    (-0.69, -0.0, -0.41, 0.1, -0.12, -0.4, -0.1, -0.35, 0.6, -0.1, 0.07, -0.23, -0.18, -0.04),
    (0.21, 0.07, -0.95, -0.06, -0.1, -0.05, 0.24, -0.09, 0.49, 0.41, 0.06, 0.38, 0.59, -0.31),
    (-0.23, 0.02, -0.03, 0.07, -0.57, -0.26, 0.03, -0.09, 0.43, -0.14, -0.03, -0.26, 0.11, -0.01),
    (0.27, 0.18, 0.49, -0.18, 0.17, -0.47, -0.95, -0.05, -0.3, 0.06, 0.12, -0.18, 0.05, -0.84),
    (0.26, -0.34, 0.25, -0.13, 0.73, 0.75, 0.79, 0.56, -1.41, -0.2, -0.17, 0.02, -0.57, -0.07),
    (0.18, 0.08, 0.64, 0.19, -0.1, 0.43, -0.01, 0.02, 0.18, -0.04, -0.05, 0.27, 0.0, 1.27),
)


@dataclass(frozen=True)
class Constants:
    """Everything that was fitted."""

    terms: Mapping[str, tuple[float, float]] = field(default_factory=lambda: _TERMS)
    """Each term's weight with the classifier, and without it."""
    temperature: float = 1.1
    """Scores divided by this are the log-probabilities of being the true kernel."""
    sharp_margin: float = -2.1
    """Under this `Ranking.margin`, the image is already sharp."""
    blurred_lead: float = 1.35
    """Over this `Decision.lead`, the blur is removed."""
    free_form: Mapping[str, float] = field(default_factory=lambda: _FREE_FORM)
    """The weights of `search.signs_of_free_form`. It is sought if their sum is positive."""
    kinds: tuple[tuple[float, ...], ...] = _KINDS
    """For each of `findings.KINDS`, the weights of `findings.signs`."""
    sure_kind: float = 0.66
    """The probability above which a kind is named."""
