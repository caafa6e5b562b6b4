"""Whether a result deserves to be returned."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from torch import Tensor

from napari_dprior.estimation.contest import Choice
from napari_dprior.estimation.description import Description

DEBLURRED, SHARP, UNRELIABLE = "deblurred", "already sharp", "unreliable"

# Probabilities that there is no blur. Between the two, neither verdict is given.
SURELY_BLURRED = 0.15
SURELY_SHARP = 0.6
_LEAST_GAIN = 0.1
_MOST_NOISE_SHARE = 0.97
_ADVICE = "try non-uniform mode, or a region."


@dataclass(frozen=True)
class Verdict:
    """One of the three labels, and its grounds in a sentence."""

    label: str
    reason: str
    varies: bool = False
    """Whether the reason says that the blur differs from place to place."""

    def forced(self, blur: Description) -> "Verdict":
        """Say that the image was restored in spite of this."""
        if self.label == DEBLURRED:
            return self
        return replace(self, reason=f"{self.reason[:-1]}; you forced the removal of {blur.phrase}.")

    def with_notices(self, notices: Iterable[str]) -> "Verdict":
        """Add sentences to the reason, each once."""
        return replace(self, reason=" ".join([self.reason, *dict.fromkeys(notices)]))

    def varying(self) -> "Verdict":
        """Add that the blur is not the same everywhere."""
        reason = f"{self.reason} The blur varies across the image; {_ADVICE}"
        return Verdict(self.label, reason, varies=True)


BLANK = Verdict(UNRELIABLE, "The image is blank, so there is no blur to measure.")
NOISE = Verdict(UNRELIABLE, "The image is nearly all noise, so no blur can be measured.")
_IN_FOCUS = Verdict(SHARP, "The image is as sharp as its pixels allow: no blur explains it best.")


def of_image(planes: Tensor, noise: float) -> Verdict | None:
    """Return a reason not to estimate at all."""
    if noise > _MOST_NOISE_SHARE * planes.std((-2, -1)).mean():
        return NOISE
    return None


def of_choice(choice: Choice, blur: Description) -> Verdict:
    """Judge the winner of the contest."""
    if choice.sharp > SURELY_SHARP:
        return _IN_FOCUS
    if choice.sharp > SURELY_BLURRED:
        return Verdict(
            UNRELIABLE,
            f"The image may have {blur.phrase}, but that cannot be told from a sharp image of "
            "a soft or faint specimen.",
        )
    if choice.gain < _LEAST_GAIN:
        return Verdict(
            UNRELIABLE,
            f"The image may have {blur.phrase}, but other blurs fit as well, and removing the "
            "wrong one would do harm.",
        )
    return deblurred(blur)


def of_streaks(length: float, alike: bool) -> Verdict:
    """Refuse a photograph whose lights show a blur that no kernel was found for."""
    start = f"Lights are drawn out into streaks about {length:.0f} px long, but "
    if alike:
        return Verdict(UNRELIABLE, start + "the rest of the image does not confirm their shape.")
    return Verdict(UNRELIABLE, f"{start}they differ, so the blur varies; {_ADVICE}", varies=True)


def of_choices(choices: list[Choice], blur: Description) -> Verdict:
    """Judge local kernels by the contests in several places, of which half must agree."""
    verdicts = [of_choice(choice, blur) for choice in choices]
    verdicts.sort(key=lambda verdict: (DEBLURRED, UNRELIABLE, SHARP).index(verdict.label))
    return verdicts[(len(verdicts) - 1) // 2]


def unjudged(blur: Description) -> Verdict:
    """Say that the paper's method removed a blur, as it does from any image."""
    return Verdict(DEBLURRED, f"The paper's method, which checks nothing, found {blur.phrase}.")


def deblurred(blur: Description, noun: str = "image") -> Verdict:
    """Say which blur was removed."""
    return Verdict(DEBLURRED, f"The {noun} shows {blur.phrase}.")
