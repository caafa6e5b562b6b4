"""The constants of the score and the verdict, as scripts/fit_plane_constants.py fitted them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

_TERMS = {
    "seeming error": (0.075, 0.0),
    "logit restored": (-0.082, 0.0),
    "logit before, if no blur": (-0.534, 0.0),
    "spread of edges": (-0.269, -0.431),
    "log area": (-0.199, 0.123),
    "log area squared": (0.029, -0.174),
    "refined, if free": (0.177, 0.314),
    "refined, if not": (-0.545, -0.331),
    "L0 passes": (0.3, 0.3),
    "judged profile": (-0.772, -1.209),
    "judged shape": (0.182, 0.17),
    "noise, if no blur": (-1.022, -0.763),
    "no blur": (1.023, 1.787),
    "misfit": (-1.31, -1.341),
    "seeming error, over the least": (-1.14, 0.0),
    "seeming error, if sparse": (0.053, 0.0),
    "spots, if no blur": (-1.626, -1.421),
    "unexplained, if free": (0.488, 0.556),
    "object width": (-0.395, -0.341),
    "lens in focus": (-0.168, -0.249),
    "defocused lens": (-0.775, -0.899),
    "aberrated lens": (-1.038, -1.198),
    "disc": (-0.154, -0.043),
    "Gaussian": (-0.811, -0.871),
    "straight drift": (0.384, 0.238),
    "point sources": (0.013, -0.163),
    "free form": (-1.432, -1.42),
    "streaks of lights": (2.958, 2.818),
}
_FREE_FORM = {
    "elongation": -0.36,
    "logit before": 0.25,
    "least misfit": 1.03,
    "misfit of drift": 0.14,
    "score of drift": 0.79,
    "margin": -0.08,
    "noise": -0.07,
    "log area": 0.25,
    "need not be round": 0.49,
    "constant": 0.21,
}
_KINDS = (
    (-0.67, 0.0, -0.43, 0.06, -0.15, -0.4, -0.11, -0.3, 0.61, -0.05, 0.09, -0.27, -0.21, 0.1),
    (0.27, 0.02, -1.0, -0.02, 0.01, 0.06, 0.28, -0.12, 0.31, 0.53, 0.04, 0.15, 0.48, -0.09),
    (-0.37, 0.2, -0.02, 0.03, -0.51, -0.36, 0.03, -0.27, 0.42, -0.16, 0.06, -0.22, 0.07, -0.12),
    (0.22, 0.21, 0.48, -0.19, 0.16, -0.37, -0.95, -0.06, -0.2, -0.12, 0.15, -0.12, 0.11, -1.0),
    (0.32, -0.46, 0.37, 0.07, 0.59, 0.72, 0.78, 0.51, -1.29, -0.18, -0.3, 0.1, -0.56, -0.07),
    (0.23, 0.02, 0.6, 0.05, -0.1, 0.34, -0.03, 0.24, 0.16, -0.02, -0.03, 0.35, 0.11, 1.18),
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
    blurred_margin: float = -0.1
    """Over this lead, the blur is removed."""
    free_form: Mapping[str, float] = field(default_factory=lambda: _FREE_FORM)
    """The weights of `search.signs_of_free_form`. It is sought if their sum is positive."""
    kinds: tuple[tuple[float, ...], ...] = _KINDS
    """For each of `findings.KINDS`, the weights of `findings.signs`."""
    sure_kind: float = 0.73
    """The probability above which a kind is named."""
