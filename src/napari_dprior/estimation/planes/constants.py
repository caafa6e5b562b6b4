"""The constants of the score and the verdict, as scripts/fit_plane_constants.py fitted them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

_TERMS = {
    "seeming error": (-0.066, 0.0),
    "logit restored": (-0.152, 0.0),
    "logit before, if no blur": (-0.457, 0.0),
    "spread of edges": (-0.399, -0.39),
    "log area": (0.373, 0.602),
    "log area squared": (-0.31, -0.47),
    "refined, if free": (0.157, 0.253),
    "refined, if not": (-1.253, -1.411),
    "L0 passes": (-0.078, -0.056),
    "L0 passes, by noise": (0.062, -0.159),
    "judged profile": (-0.788, -1.162),
    "judged shape": (0.306, 0.337),
    "no blur": (2.3, 2.885),
    "copies of streaks": (0.739, 0.868),
    "copies of streaks, in a JPEG": (0.977, 0.857),
    "judged by noise, if no blur": (-0.769, -0.926),
    "ring": (-0.583, -0.838),
    "misfit": (-0.911, -1.039),
    "seeming error, over the least": (-0.73, 0.0),
    "seeming error, if sparse": (0.042, 0.0),
    "spots, if no blur": (-1.198, -0.89),
    "unexplained, if free": (0.41, 0.422),
    "object width": (-0.024, -0.076),
    "log area, if only spots": (0.368, 0.219),
    "judged profile, if only spots": (0.533, 0.789),
    "point sources, if only spots": (0.824, 0.738),
    "object width, if only spots": (-0.815, -0.672),
    "lens in focus": (0.05, -0.04),
    "defocused lens": (-0.817, -0.954),
    "aberrated lens": (-1.075, -1.269),
    "disc": (-0.395, -0.302),
    "Gaussian": (-0.837, -0.871),
    "straight drift": (0.408, 0.406),
    "point sources": (-0.35, -0.562),
    "free form": (-1.258, -1.165),
    "streaks of lights": (1.974, 1.873),
}
_FREE_FORM = {
    "elongation": -0.14,
    "logit before": 0.21,
    "least misfit": 0.87,
    "misfit of drift": 0.11,
    "score of drift": 0.89,
    "margin": 0.01,
    "noise": -0.4,
    "log area": 0.11,
    "need not be round": 1.16,
    "constant": 0.19,
}
_KINDS = (
    (-0.6, -0.04, -0.64, 0.05, -0.04, -0.34, 0.05, -0.18, 0.52, -0.22, -0.04, -0.3, -0.17, 0.19),
    (0.2, -0.01, -0.86, -0.13, 0.02, -0.15, 0.2, 0.01, 0.33, 0.34, 0.06, 0.21, 0.49, -0.52),
    (-0.25, 0.01, -0.25, 0.09, -0.18, -0.39, 0.07, -0.07, 0.38, -0.31, 0.07, -0.06, 0.09, -0.19),
    (0.45, -0.19, 0.26, 0.0, -0.13, -0.1, -0.84, -0.08, 0.05, 0.13, -0.07, -0.23, -0.08, -0.61),
    (0.31, 0.06, 0.54, -0.01, 0.58, 0.56, 0.5, 0.13, -1.37, -0.08, -0.11, -0.02, -0.55, -0.22),
    (-0.12, 0.18, 0.96, -0.0, -0.25, 0.42, 0.02, 0.19, 0.09, 0.14, 0.09, 0.4, 0.22, 1.36),
)


@dataclass(frozen=True)
class Constants:
    """Margins are differences of scores."""

    terms: Mapping[str, tuple[float, float]] = field(default_factory=lambda: _TERMS)
    """Each term's weight with the classifier, and without it."""
    temperature: float = 0.8
    """Scores divided by this are the log-probabilities of being the true kernel."""
    sharp_margin: float = -3.05
    """Under this lead of the best blur over no blur, the image is already sharp."""
    blurred_margin: float = -0.45
    """Over this lead, the blur is removed."""
    free_form: Mapping[str, float] = field(default_factory=lambda: _FREE_FORM)
    """The weights of `search.signs_of_free_form`. It is sought if their sum is positive."""
    kinds: tuple[tuple[float, ...], ...] = _KINDS
    """For each of `findings.KINDS`, the weights of `findings.signs`."""
    sure_kind: float = 0.73
    """The probability above which a kind is named."""
