"""Whether a result deserves to be returned."""

from dataclasses import dataclass

DEBLURRED, SHARP, UNRELIABLE = "deblurred", "already sharp", "unreliable"


@dataclass(frozen=True)
class Verdict:
    label: str
    reason: str


BLANK = Verdict(UNRELIABLE, "The image is blank, so there is no blur to measure.")
