"""Whether a result deserves to be returned."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from napari_dprior.estimation.description import Description

DEBLURRED, SHARP, UNRELIABLE = "deblurred", "already sharp", "unreliable"
LEFT_ALONE = "left alone"
"""For what is no fluorescence volume, and for a channel that was not chosen."""


@dataclass(frozen=True)
class Verdict:
    """One of the labels, and its grounds in a sentence."""

    label: str
    reason: str

    def forced(self, blur: Description) -> "Verdict":
        """Say that the image was restored in spite of this."""
        if self.label == DEBLURRED:
            return self
        return replace(self, reason=f"{self.reason[:-1]}; you forced the removal of {blur.phrase}.")

    def with_notices(self, notices: Iterable[str]) -> "Verdict":
        """Add sentences to the reason, each once."""
        return replace(self, reason=" ".join([self.reason, *dict.fromkeys(notices)]))


BLANK = Verdict(UNRELIABLE, "The image is blank, so there is no blur to measure.")
NOISE = Verdict(UNRELIABLE, "The image is nearly all noise, so no blur can be measured.")


def deblurred(blur: Description, noun: str = "image") -> Verdict:
    """Say which blur was removed."""
    return Verdict(DEBLURRED, f"The {noun} shows {blur.phrase}.")
