"""The constants of the score and the verdict, as scripts/fit_plane_constants.py fitted them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

_TERMS = {
    "seeming error": (-0.031, 0.0),
    "logit restored": (-0.112, 0.0),
    "logit before, if no blur": (-0.388, 0.0),
    "spread of edges": (-0.329, -0.396),
    "log area": (0.262, 0.383),
    "log area squared": (-0.234, -0.357),
    "L0 passes": (-0.502, -0.497),
    "L0 passes, by noise": (0.242, 0.094),
    "judged profile": (-0.708, -1.087),
    "judged shape": (0.221, 0.254),
    "no blur": (2.157, 2.636),
    "copies of streaks": (1.059, 1.031),
    "copies of streaks, in a JPEG": (0.672, 0.744),
    "judged by noise, if no blur": (-0.835, -1.068),
    "ring": (-0.798, -1.062),
    "refined, if neither": (-0.43, -0.349),
    "misfit": (-0.869, -0.966),
    "seeming error, over the least": (-0.792, 0.0),
    "seeming error, if sparse": (0.034, 0.0),
    "spots, if no blur": (-0.981, -0.881),
    "unexplained, if free": (0.169, 0.132),
    "L0 passes, if unexplained": (0.3, 0.327),
    "misfit, if unexplained": (-0.164, -0.189),
    "object width": (0.018, 0.018),
    "log area, if only spots": (0.339, 0.164),
    "judged profile, if only spots": (0.349, 0.683),
    "point sources, if only spots": (0.816, 0.688),
    "object width, if only spots": (-0.869, -0.751),
    "lens in focus": (-0.047, -0.118),
    "defocused lens": (-0.772, -0.856),
    "aberrated lens": (-1.028, -1.164),
    "disc": (-0.377, -0.33),
    "Gaussian": (-0.795, -0.85),
    "straight drift": (0.296, 0.23),
    "point sources": (-0.296, -0.447),
    "free form": (-1.014, -0.886),
    "refined, if free": (0.168, 0.247),
    "streaks of lights": (1.877, 1.785),
    "refined, if streaks": (-2.459, -2.359),
}
_FREE_FORM = {
    "elongation": -0.34,
    "logit before": 0.22,
    "least misfit": 0.91,
    "misfit of drift": 0.12,
    "score of drift": 0.93,
    "margin": -0.09,
    "noise": -0.34,
    "log area": 0.09,
    "need not be round": 0.94,
    "constant": 0.37,
}
_KINDS = (
    (-0.63, -0.02, -0.62, -0.06, -0.06, -0.36, 0.07, -0.17, 0.62, -0.16, -0.13, -0.2, -0.19, 0.28),
    (0.21, 0.06, -0.91, -0.23, 0.01, -0.24, 0.28, 0.03, 0.32, 0.4, 0.04, 0.24, 0.44, -0.33),
    (-0.17, -0.03, -0.29, 0.06, -0.27, -0.37, 0.11, -0.08, 0.37, -0.29, 0.05, -0.05, 0.13, -0.39),
    (0.34, -0.12, 0.35, -0.04, -0.09, -0.04, -0.83, -0.14, -0.08, -0.03, 0.04, -0.23, -0.06, -0.63),
    (0.33, 0.01, 0.54, 0.21, 0.6, 0.58, 0.42, 0.19, -1.33, -0.06, -0.05, -0.13, -0.54, -0.21),
    (-0.08, 0.11, 0.93, 0.05, -0.18, 0.43, -0.05, 0.17, 0.1, 0.14, 0.05, 0.36, 0.22, 1.28),
)


@dataclass(frozen=True)
class Constants:
    """Margins are differences of scores."""

    terms: Mapping[str, tuple[float, float]] = field(default_factory=lambda: _TERMS)
    """Each term's weight with the classifier, and without it."""
    temperature: float = 0.67
    """Scores divided by this are the log-probabilities of being the true kernel."""
    sharp_margin: float = -3.1
    """Under this lead of the best blur over no blur, the image is already sharp."""
    blurred_margin: float = -0.5
    """Over this lead, the blur is removed."""
    free_form: Mapping[str, float] = field(default_factory=lambda: _FREE_FORM)
    """The weights of `search.signs_of_free_form`. It is sought if their sum is positive."""
    kinds: tuple[tuple[float, ...], ...] = _KINDS
    """For each of `findings.KINDS`, the weights of `findings.signs`."""
    sure_kind: float = 0.72
    """The probability above which a kind is named."""
