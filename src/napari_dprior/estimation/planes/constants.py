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
    "elongation": -0.16,
    "logit before": 0.35,
    "least misfit": 0.96,
    "misfit of drift": 0.12,
    "score of drift": 0.64,
    "margin": -0.03,
    "noise": -0.09,
    "log area": 0.08,
    "need not be round": 0.58,
    "constant": 0.23,
}
_KINDS = (
    (-0.68, 0.03, -0.43, 0.01, -0.12, -0.44, -0.07, -0.26, 0.64, 0.03, 0.08, -0.22, -0.23, 0.24),
    (0.2, 0.04, -0.92, -0.09, -0.11, -0.01, 0.24, -0.03, 0.48, 0.38, 0.03, 0.32, 0.57, -0.3),
    (-0.24, 0.04, -0.06, 0.07, -0.54, -0.29, 0.03, -0.14, 0.47, -0.12, -0.0, -0.16, 0.13, -0.11),
    (0.22, 0.27, 0.49, -0.2, 0.22, -0.42, -0.96, -0.11, -0.25, -0.11, 0.14, -0.1, 0.07, -0.96),
    (0.3, -0.46, 0.34, -0.01, 0.65, 0.7, 0.76, 0.55, -1.46, -0.13, -0.19, -0.09, -0.62, -0.04),
    (0.2, 0.07, 0.59, 0.22, -0.11, 0.47, 0.01, -0.0, 0.13, -0.05, -0.06, 0.26, 0.08, 1.18),
)


@dataclass(frozen=True)
class Constants:
    """Everything that was fitted."""

    terms: Mapping[str, tuple[float, float]] = field(default_factory=lambda: _TERMS)
    """Each term's weight with the classifier, and without it."""
    temperature: float = 0.8
    """Scores divided by this are the log-probabilities of being the true kernel."""
    sharp_lead: float = -0.6
    """Under this `Decision.lead`, the image is already sharp."""
    blurred_lead: float = 1.55
    """Over this lead, the blur is removed."""
    free_form: Mapping[str, float] = field(default_factory=lambda: _FREE_FORM)
    """The weights of `search.signs_of_free_form`. It is sought if their sum is positive."""
    kinds: tuple[tuple[float, ...], ...] = _KINDS
    """For each of `findings.KINDS`, the weights of `findings.signs`."""
    sure_kind: float = 0.68
    """The probability above which a kind is named."""
